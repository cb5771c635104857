"""The fusion center's process. It runs the kind of `Session` that its job names, such as
tracking.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Generic

from fc.agent import FcAgent
from fc.center import FrameResult, FusionCenter
from fc.hub import Hub, Result, Tap
from hil.backends import backend_for
from hil.backends.base import AgentContext
from hil.process.jobs import Failure, Job, Send, Stopped
from hil.process.progress import (
    AgentIdentity,
    Compiling,
    Interrupted,
    Notice,
    Notify,
    Ready,
    Timing,
)
from hil.process.threads import prompt_interpreter
from hil.runs.capture.last_second import LastSecond, what_was_heard
from hil.runs.writing.frames import FrameLog
from hil.runs.writing.log import RunLog
from testbed.compiled import load_cached_kernels, on_compiling, start_numba
from testbed.errors import RunError, TestbedError
from testbed.experiment import loads
from testbed.experiment.lab import as_in_a_lab
from testbed.link import access, sockets
from testbed.link.sockets import Link, Socket
from testbed.radio.locks import is_suspended
from testbed.recording.format import Event, EventKind
from testbed.recording.provenance import Agent, Host, Radio

_LOOK_EVERY = 0.2  # s between checks of whether the launcher is suspended
_MOST_AHEAD = 1.0  # s by which the air may run ahead of the wall clock while the nodes start

prepare, prepare_series = start_numba, load_cached_kernels


class Session(ExitStack, ABC, Generic[Result]):
    """The base class for one use of the fusion center, such as tracking or a check. A subclass
    makes the `Hub`, and handles each frame's result.

    A Session is an ExitStack, and whatever a subclass enters on it is closed after the radio has
    been closed.
    """

    real_paths = False  # True turns channel emulation off, whatever the experiment says.

    def __init__(self, job: Job, notify: Notify, interrupted: Interrupted) -> None:
        super().__init__()
        self.job, self.notify, self.interrupted = job, notify, interrupted
        self.experiment, self.folder = loads(job.experiment), Path(job.folder)
        self.backend = backend = backend_for(self.experiment, job.served)
        # `capabilities` says what each local radio can do, by the radio's number. Radios on other
        # machines are left out, because their nodes ask their own drivers.
        here = [0] if job.alone else backend.local_agents()
        self.capabilities = {i: backend.capabilities(i, may_open=i == 0) for i in here}

    @abstractmethod
    def make_hub(self) -> Hub[Result]: ...

    @abstractmethod
    def on_frame(self, result: Result | None) -> None: ...

    def agents_link(self, link: Link, socket: Socket) -> Link:
        """Give the link over which the fusion center talks to the nodes.

        A subclass may wrap `link`, to exchange messages of its own on the same socket.
        """
        return link

    def is_done(self) -> bool:
        """Whether the session has all that it needs, so that the fusion center's loop should
        end.
        """
        return False

    def finish(self) -> None:
        """Work out the session's results, once the loop has ended without an error."""

    def on_event(self, event: Event) -> None:
        self.notify(Notice(event))

    def on_identified(self, agent: Agent) -> None:
        """Tell the launcher which host and which radio an agent has reported."""
        self.notify(AgentIdentity(agent))

    def capture(self) -> Tap | None:
        """Give the Tap that records the received samples, or None if the job asks for no
        capture."""
        if not self.job.capture:
            return None
        from hil.runs.capture.writer import Capture

        capture = Capture(self.experiment, self.folder, self.on_event, self.capabilities[0])
        return self.enter_context(closing(capture))


class Tracking(Session[FrameResult]):
    """The Session of an ordinary run, which tracks theta and logs every step beside the true
    value.
    """

    def make_hub(self) -> FusionCenter:
        log = RunLog(self.experiment, self.folder, self.notify, self.job.feed)
        self._log = self.enter_context(closing(log))
        self._frames = self.enter_context(closing(FrameLog(self.experiment, log)))
        self._hub = FusionCenter(
            as_in_a_lab(self.experiment), self._frames.event, self.capture(), self.capabilities[0]
        )
        self._hub.on_sensed = log.sensed
        return self._hub

    def on_frame(self, result: FrameResult | None) -> None:
        self._frames.add(result, self._hub.receiver.locked)

    def on_identified(self, agent: Agent) -> None:
        super().on_identified(agent)
        self._log.note_radio(agent.radio)


def run(
    job: Job, send: Send, interrupted: Interrupted, has_failed: Callable[[], bool] = lambda: False
) -> None:
    """Run the fusion center for a job. If the run fails, in this process or another, save the last
    second of samples and each node's state.

    Both are also saved if the run is interrupted while it still waits for its nodes to lock.
    """
    session: Session[Any] = resolve_name(job.session)(job, send, interrupted)
    last_second, hub = LastSecond(session.experiment, session.capabilities[0]), None
    try:
        with session:
            with on_compiling(lambda kept: send(Compiling(kept))):
                hub = session.make_hub()
            _serve(session, hub, last_second)
            session.finish()
    except Exception as error:
        if hub:
            send(Stopped(Failure.of(error) if isinstance(error, TestbedError) else None))
            _save_evidence(session.folder, hub, last_second)
        raise
    never_locked = interrupted() and hub.may_start and hub.receiver.ledger.first_frame is None
    if has_failed() or never_locked:
        send(Stopped(None))
        _save_evidence(session.folder, hub, last_second)


def _save_evidence(folder: Path, hub: Hub[Any], last_second: LastSecond) -> None:
    if hub.receiver.frame < 0:  # Nothing is saved if no frame was received.
        return
    with suppress(RunError):  # A full disk must not hide why the run failed.
        what_was_heard(hub.experiment.names, hub.roster, hub.receiver, hub.startup).save(folder)
        last_second.save(folder)


def _serve(session: Session[Result], hub: Hub[Result], last_second: LastSecond) -> None:
    """Open the link for the nodes, tell the launcher its address, and run the fusion center's loop
    to its end.
    """
    experiment, job, notify = session.experiment, session.job, session.notify
    access.require_protection(job.address, experiment.security)
    keys = access.server_keys(experiment.security, experiment.names)
    with ExitStack() as stack:
        socket = stack.enter_context(closing(sockets.listen(job.address, keys)))
        socket.on_refusal = partial(hub.receiver.event, EventKind.REFUSED, None)
        notify(Ready(address=socket.address))
        session.on_identified(Agent(None, host := Host.here(), None))
        context = AgentContext(0, socket, job, notify, session.interrupted)
        parts = stack.enter_context(session.backend.harness(context))
        if parts is None:
            return
        parts.on_open = lambda info: session.on_identified(Agent(None, host, Radio.of(info)))
        if experiment.emulates and not session.real_paths:
            from hil.channels.emulation.emulator import Emulator

            stack.enter_context(closing(Emulator(experiment, hub, session.folder, notify)))
        reporter = _StatusReporter(session, hub)
        with prompt_interpreter():
            link = session.agents_link(parts.link, socket)
            agent = FcAgent(hub, parts.open_radio, link, parts.sleep, parts.clock)
            agent.run(reporter.on_frame, reporter.should_stop, last_second.take)


class _StatusReporter(Generic[Result]):
    """The callbacks of the fusion center's loop.

    They keep simulated air from running far ahead while the nodes start, and tell the launcher of
    the nodes that join and of the loop's timing.
    """

    def __init__(self, session: Session[Result], hub: Hub[Result]) -> None:
        self._session, self._hub = session, hub
        self._opened = time.monotonic()
        self._at_step_0: Timing | None = None  # air, wall and CPU time at step 0
        self._has_reported = False
        # `_next_look` is the air time of the next check of whether the launcher is suspended.
        self._next_look = 0.0 if session.experiment.has_radios else math.inf

    def on_frame(self, result: Result | None) -> None:
        session, hub = self._session, self._hub
        if self._at_step_0 is None:
            if hub.receiver.begun:
                clocks = (time.monotonic(), time.process_time(), time.time())
                self._at_step_0 = Timing(hub.now, *clocks)
            elif not session.experiment.in_lockstep:
                # Before step 0, a virtual radio may run faster than the wall clock. The fusion
                # center would then time out nodes whose processes are still starting, so it is
                # slowed down here.
                time.sleep(max(0.0, hub.now - (time.monotonic() - self._opened) - _MOST_AHEAD))
        while hub.roster.new_origins:
            node, origin = hub.roster.new_origins.popitem()
            session.on_identified(Agent(session.experiment.names[node], origin.host, origin.radio))
        session.on_frame(result)
        if hub.done:
            self._report_timing()

    def should_stop(self) -> bool:
        if self._hub.now >= self._next_look:
            self._next_look = self._hub.now + _LOOK_EVERY
            self._wait_for_launcher()
        if is_over := self._session.is_done() or self._session.interrupted():
            self._report_timing()
        return is_over

    def _wait_for_launcher(self) -> None:
        """Block the fusion center's loop while the launcher is suspended, so that the nodes get no
        commands and power down.

        This is needed because a launcher outside its program's main thread, such as a Bench's,
        cannot catch Ctrl-Z.
        """
        session = self._session
        while is_suspended(session.job.launcher) and not session.interrupted():
            time.sleep(_LOOK_EVERY)

    def _report_timing(self) -> None:
        if (start := self._at_step_0) and not self._has_reported:
            self._has_reported = True
            wall, cpu = time.monotonic() - start.wall, time.process_time() - start.cpu
            self._session.notify(Timing(self._hub.now - start.air, wall, cpu, start.began))
