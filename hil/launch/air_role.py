"""The process that simulates the air. It also logs the true channels and the injected faults."""

from contextlib import closing
from pathlib import Path

from hil.backends import backend_for
from hil.channels.emulation.described import simulated_paths
from hil.process.jobs import Job, Send
from hil.process.progress import Interrupted, Notice
from hil.process.threads import prompt_interpreter
from hil.runs.writing.truth import TruthLog
from hil.sim.air import Medium
from hil.sim.faults import ScheduledFault
from hil.sim.truth import Truth
from testbed.compiled import load_cached_kernels, start_numba
from testbed.errors import RunError
from testbed.experiment import Experiment, loads
from testbed.experiment.sharing import has_shared_radio
from testbed.recording import format as fmt

prepare, prepare_series = start_numba, load_cached_kernels


def run(job: Job, send: Send, interrupted: Interrupted) -> None:
    """Simulate the air for a job until it is interrupted, and log the true channels and the
    faults."""
    experiment = loads(job.experiment)
    with closing(_AirLog(experiment, Path(job.folder), send)) as log:
        air = Medium(experiment, simulated_paths(experiment), log.truth, log.fault)

        def stop() -> bool:
            return interrupted() or log.failure is not None

        with prompt_interpreter():
            backend_for(experiment).serve_air(air, job, send, stop)
        air.probe.flush()
        if log.failure:
            raise log.failure


class _AirLog:
    """Writes the simulated air's true channels to the run directory, and reports injected
    faults.
    """

    def __init__(self, experiment: Experiment, folder: Path, send: Send) -> None:
        self.failure: RunError | None = None  # an error in writing the log, to be raised later
        self._names, self._send = [None, *experiment.names], send
        # No true channels are logged if nodes share a radio, because the simulated air cannot tell
        # those nodes' signals apart.
        self._file = None if has_shared_radio(experiment) else TruthLog(experiment, folder)

    def truth(self, truth: Truth) -> None:
        assert self._file
        try:
            self._file.write(*truth)
        except RunError as error:
            self.failure = error

    def fault(self, fault: ScheduledFault) -> None:
        node = self._names[fault.radio]
        self._send(Notice(fmt.Event.of(fmt.EventKind.FAULT, str(fault), node, fault.start)))

    def close(self) -> None:
        if self._file:
            self._file.close()
