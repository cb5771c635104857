"""Runs the scope with whichever radios are there, and leaves every transmitter off."""

import tempfile
from pathlib import Path

from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.base import Backend
from hil.backends.radios import Radios
from hil.lab.check.examine import without_user_code
from hil.lab.scope.view import View
from hil.launch.default_gain import with_possible_gain
from hil.launch.launcher import Launcher
from hil.launch.run import prepared
from testbed.errors import TestbedError
from testbed.experiment import Experiment
from testbed.recording.format import Event


def backend_of(experiment: Experiment) -> Backend:
    """Give the backend on which the scope runs this experiment. Bad input is found here, and no
    radio is touched."""
    backend = backend_for(experiment)
    backend.require_agents("signals to look at", "--backend radios, virtual or loopback")
    backend.experiment = replace(prepared(without_user_code(experiment)), steps=None)
    return backend


def look(backend: Backend, view: View) -> list[str]:
    """Run the bench until the view is over, and give the notes for the user about its radios.

    Only the fusion center's radio is needed at first.
    """
    with (
        Radios(backend.radios()) as radios,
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
        if changed := with_possible_gain(backend.experiment, radios.drivers):
            backend.experiment, warning = changed
            view.show(warning)
        launcher = Launcher(backend, radios, Path(folder), view.listen, view.is_over, patient=True)
        launcher.run(session="hil.lab.scope.role:Looking")
    return radios.closing_notes()
