"""Runs the scope with whichever radios are there, and leaves every transmitter off."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.base import Backend
from hil.lab.check.examine import without_user_code
from hil.lab.check.radios import silence_all, visit
from hil.lab.scope.view import View
from hil.launch.launcher import Launcher
from hil.launch.run import prepared
from testbed.errors import RadioError
from testbed.experiment import Experiment
from testbed.radio.drivers import reserved


def backend_of(experiment: Experiment) -> Backend:
    """The bench as the scope uses it. Bad input is found here, and no radio is touched."""
    backend = backend_for(experiment)
    backend.require_agents("signals to look at", "--backend pluto, virtual or loopback")
    backend.experiment = replace(prepared(without_user_code(experiment)), steps=None)
    return backend


def look(backend: Backend, view: View) -> None:
    """Until the view is over. Only the fusion center's radio must be there from the start."""
    drivers = dict(enumerate(backend.radios()))
    with ThreadPoolExecutor() as pool:  # Radios that do not answer then cost one wait together.
        errors = [radio.error for radio in pool.map(visit, drivers.values())]
    there, hosted = {i for i in drivers if not errors[i]}, set(backend.hosts())
    with ExitStack() as stack:
        # A radio that is plugged in here later is claimed by its node.
        stack.enter_context(reserved([drivers[i] for i in there - hosted]))
        stack.enter_context(reserved([drivers[i] for i in hosted], visit=hosted <= there))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="testbed-scope-"))
        try:
            if errors and errors[0]:
                raise RadioError(errors[0])
            for error in filter(None, errors):
                view.warn(f"{error}. The scope waits for it")
            launcher = Launcher(backend, Path(folder), view.listen, view.is_over, patient=True)
            launcher.run(center="hil.lab.scope.role")
        finally:
            names = [None, *backend.experiment.names]
            for i, driver in drivers.items():
                still_on = silence_all([driver])
                # Of one that never came, we know nothing.
                if i in there or names[i] in view.opened:
                    for text in still_on:
                        view.warn(text)
