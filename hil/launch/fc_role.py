"""The fusion center's process: the agent, and beside it the log that scores it."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fc.agent import FcAgent
from fc.center import FrameResult, FusionCenter
from fc.hub import Hub, Result
from hil.backends import backend_for
from hil.backends.base import Seat
from hil.process.jobs import Job
from hil.process.progress import Compiling, Interrupted, Notify, Ready, Seated, Timing
from hil.process.resources import prompt_interpreter
from hil.runs.writing.frames import FrameLog
from hil.runs.writing.log import RunLog
from testbed.compiled import on_compiling, start_numba
from testbed.experiment import Experiment, loads
from testbed.experiment.lab import as_in_a_lab
from testbed.link import access, sockets
from testbed.recording.format import EventKind
from testbed.recording.provenance import Agent, Host, Radio

prepare = start_numba


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    experiment, folder = loads(job.experiment), Path(job.folder)
    with ExitStack() as stack:
        log = stack.enter_context(closing(RunLog(experiment, folder, notify, job.feed)))
        frames = stack.enter_context(closing(FrameLog(experiment, log)))
        tap = None
        if job.capture:
            from hil.runs.capture.writer import Capture

            tap = stack.enter_context(closing(Capture(experiment, folder, log.event)))
        with on_compiling(lambda kept: notify(Compiling(kept))):
            center = FusionCenter(as_in_a_lab(experiment), frames.event, tap)
        center.on_sensed = log.sensed
        attendant = Attendant(center, experiment, notify, log.seat)

        def on_frame(result: FrameResult | None) -> None:
            attendant.after_frame(result is not None)
            frames.add(result, center.receiver.locked)
            if center.done or interrupted():
                attendant.report_timing()

        if agent := stack.enter_context(agent_for(center, experiment, job, notify, interrupted)):
            agent.run(on_frame, interrupted)


class Attendant:
    """Paces a fusion center's start, and tells the launcher of its nodes and its timing."""

    def __init__(
        self,
        center: Hub[Any],
        experiment: Experiment,
        notify: Notify,
        seat: Callable[[Agent], None],
    ) -> None:
        self._center, self._experiment, self._notify, self._seat = center, experiment, notify, seat
        self._began: list[float] = []
        self._opened = time.monotonic()

    def after_frame(self, begun: bool) -> None:
        center = self._center
        if begun and not self._began:
            self._began = [center.now, time.monotonic(), time.process_time(), time.time()]
        if not (self._began or self._experiment.in_lockstep):
            # An emulated radio may outrun the wall clock, and time out nodes that are starting.
            time.sleep(max(0.0, center.now - (time.monotonic() - self._opened) - 1.0))
        while center.roster.new_origins:
            node, origin = center.roster.new_origins.popitem()
            self._seat(Agent(self._experiment.names[node], origin.host, origin.radio))

    def report_timing(self) -> None:
        if began := self._began:
            wall, cpu = time.monotonic() - began[1], time.process_time() - began[2]
            self._notify(Timing(self._center.now - began[0], wall, cpu, began[3]))


@contextmanager
def agent_for(
    center: Hub[Result],
    experiment: Experiment,
    job: Job,
    notify: Notify,
    interrupted: Interrupted,
    real_paths: bool = False,
) -> Iterator[FcAgent[Result] | None]:
    """Listen for nodes, tell the launcher where, and give the agent; None if interrupted.

    With `real_paths`, the nodes emulate no channel, whatever the experiment says.
    """
    access.require_protection(job.address, experiment.security)
    keys = access.server_keys(experiment.security, experiment.names)
    with closing(sockets.listen(job.address, keys)) as socket:
        socket.on_refusal = partial(center.receiver.event, EventKind.REFUSED, None)
        notify(Ready(address=socket.address))
        notify(Seated(Agent(None, host := Host.here(), None)))
        seat = Seat(0, socket, job, notify, interrupted)
        with backend_for(experiment, job.served).harness(seat) as parts, prompt_interpreter():
            if parts is None:
                yield None
                return
            parts.on_open = lambda info: notify(Seated(Agent(None, host, Radio.of(info))))
            with ExitStack() as stack:
                link = parts.link
                if experiment.emulates and not real_paths:
                    from hil.channels.emulation.emulator import Emulator

                    emulator = Emulator(experiment, center, link, Path(job.folder), notify)
                    link = stack.enter_context(closing(emulator))
                yield FcAgent(center, parts.open_radio, link, parts.sleep, parts.clock)
