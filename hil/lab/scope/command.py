"""Runs the scope with whichever radios are there, and leaves every transmitter off."""

import tempfile
from pathlib import Path

from hil.backends.base import Backend
from hil.backends.radios import Radios
from hil.lab.scope.view import View
from hil.launch.launcher import Launcher
from testbed.errors import TestbedError
from testbed.recording.format import Event


def look(backend: Backend, view: View) -> list[str]:
    """Run the bench until the view is over, and give the notes for the user about its radios.

    Only the fusion center's radio is needed at first.
    """
    with (
        Radios(backend.radios(), view.show) as radios,
        tempfile.TemporaryDirectory(prefix="testbed-scope-") as folder,
    ):
        answers = radios.identify()
        radios.reserve()
        if answers and isinstance(answers[0], TestbedError):
            for event in radios.turn_off():
                view.show(event)
            raise answers[0]
        for error in answers:
            if isinstance(error, TestbedError):
                view.show(Event.warning("radio_away", f"{error}. The scope waits for it"))
        for warning in backend.fit_gain():
            view.show(warning)
        launcher = Launcher(backend, radios, Path(folder), view.listen, view.is_over, patient=True)
        launcher.run(session="hil.lab.scope.session:Looking")
    return radios.closing_notes()
