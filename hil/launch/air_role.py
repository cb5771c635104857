"""The simulated air's process. It also logs the truth and the injected faults."""

import math
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from hil.launch.harness import prompt_interpreter
from hil.launch.in_step import shared_clocks
from hil.launch.jobs import Impair, Job, Lifecycle, Send
from hil.loopback.lockstep import Lockstep
from hil.progress import Interrupted, Notice, Ready
from hil.sim.air import Medium
from hil.sim.faults import ScheduledFault, command_delay
from hil.sim.truth import Truth
from hil.traces.trace import load_trace
from testbed.errors import RunError
from testbed.experiment import Experiment, loads
from testbed.recording import format as fmt
from testbed.recording.writer import Appender, EventLog

_PATIENCE = 5.0  # s that the air waits for an agent of a `virtual` run


def run(job: Job, send: Send, interrupted: Interrupted) -> None:
    experiment = loads(job.experiment)
    with ExitStack() as stack:
        log = stack.enter_context(closing(_AirLog(experiment, Path(job.folder), send)))
        air = Medium(experiment, load_trace(experiment), log.truth, log.fault)
        stack.enter_context(prompt_interpreter())

        def stop() -> bool:
            return interrupted() or log.failure is not None

        if experiment.in_lockstep:
            _run_lockstep(air, job, send, stop, log)
        else:
            _run_live(air, job, send, stop)
        air.probe.flush()
        if log.failure:
            raise log.failure


def _run_lockstep(air: Medium, job: Job, send: Send, stop: Interrupted, log: "_AirLog") -> None:
    def lifecycle(action: str, radio: int) -> None:
        send(Lifecycle(action, radio))

    def gave_up(radio: int, seconds: float) -> None:
        text = f"the simulated air waited {seconds:g} s for its process, and goes on without it"
        log.event(fmt.Event(None, fmt.EventKind.WARNING, air.experiment.names[radio - 1], text))

    if job.alone:
        patience = air.experiment.fc.connect_timeout
        server = Lockstep(air, job.air_port, first_wait=patience, on_give_up=gave_up)
    else:
        server = Lockstep(air, job.air_port, lifecycle, on_give_up=gave_up)
    send(Ready(air_port=server.port))
    server.serve(stop)


def _run_live(air: Medium, job: Job, send: Send, stop: Interrupted) -> None:
    from hil.sim.live import LiveBench
    from hil.sim.pacing import PATIENCE

    # Agents that are started by hand may be stopped by hand, and the others must see that.
    with LiveBench(air.experiment, PATIENCE if job.alone else _PATIENCE, air) as bench:
        if air.experiment.simulator.faults and not job.alone:
            bench.on_tick = _ProcessFaults(air, send)
        if air.experiment.backend == "loopback":
            from hil.loopback.realtime import RealTime

            server = RealTime(bench, job.air_port)
            send(Ready(air_port=server.port))
            server.serve(stop)
            return
        from hil.virtual import VirtualPlutos

        with ExitStack() as stack:
            if not (job.alone or air.experiment.simulator.realtime):
                clocks = shared_clocks(Path(job.folder), len(air.radios))
                bench.clocks = stack.enter_context(clocks).times
            plutos = stack.enter_context(VirtualPlutos(bench, job.air_port))
            send(Ready(uris=plutos.uris))
            while not stop():
                time.sleep(0.02)


class _ProcessFaults:
    """Asks the launcher for the faults that strike a node's process and not its radio."""

    def __init__(self, air: Medium, send: Send) -> None:
        self._air, self._send = air, send
        self._state = dict.fromkeys(range(1, len(air.radios)), (False, 0.0))

    def __call__(self, now: float) -> None:
        for radio, (was_dead, old_delay) in self._state.items():
            dead = self._air.in_force(radio, now, "node-dies") is not None
            delay = command_delay(self._air.faults, radio, now)
            self._state[radio] = (dead, delay)
            if dead != was_dead:
                self._send(Lifecycle("kill" if dead else "start", radio))
            if delay != old_delay:
                self._send(Impair(radio, delay if delay < math.inf else None))


class _AirLog:
    def __init__(self, experiment: Experiment, folder: Path, send: Send) -> None:
        self.failure: RunError | None = None  # kept, since the air may be in another thread
        self._names, self._send = [None, *experiment.names], send
        self._dtype = fmt.truth_dtype(len(experiment.nodes))
        self._file, self._events = Appender(folder / fmt.TRUTH), EventLog(folder)

    def truth(self, truth: Truth) -> None:
        records = np.empty(len(truth.coherence), self._dtype)
        records["arrivals"], records["coherence"] = truth
        try:
            self._file.write(records)
        except RunError as error:
            self.failure = error

    def fault(self, fault: ScheduledFault) -> None:
        self.event(
            fmt.Event(fault.start, fmt.EventKind.FAULT, self._names[fault.radio], str(fault))
        )

    def event(self, event: fmt.Event) -> None:
        self._send(Notice(event))
        try:
            self._events.add(event)
        except RunError as error:
            self.failure = error

    def close(self) -> None:
        self._file.close()
        self._events.close()
