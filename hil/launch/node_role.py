"""A node's process. On `loopback` it may play several nodes."""

import gc
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

import zmq

from hil.backends import backend_for
from hil.backends.base import Backend, Seat
from hil.backends.radios import Radios
from hil.launch.node_groups import Turns
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Logged, Notice, Notify, Timing
from hil.process.resources import prompt_interpreter
from sensor_node.agent import NodeAgent, log
from testbed.experiment import loads
from testbed.experiment.lab import as_in_a_lab
from testbed.link import access, sockets
from testbed.link.sockets import Link, Packet
from testbed.recording.format import Event
from testbed.recording.provenance import Host, Origin, Radio


def run(
    job: Job,
    notify: Notify,
    interrupted: Interrupted,
    command_delay: Callable[[], float | None] = lambda: 0.0,
) -> None:
    """Play the job's nodes.

    `command_delay` gives the seconds by which a fault delays commands, or None if it loses them.
    """
    experiment = loads(job.experiment)
    backend = backend_for(experiment, job.served)
    access.require_protection(job.address, experiment.security)
    with ExitStack() as stack:
        if not job.alone:
            log.setLevel(logging.INFO)
            log.addHandler(handler := _ToTheRun(notify))
            stack.callback(log.removeHandler, handler)
        context = zmq.Context()
        stack.callback(context.term)
        turns, agents = Turns() if len(job.nodes) > 1 else None, []
        for name in job.nodes:
            keys = access.client_keys(experiment.security, name)
            socket = stack.enter_context(closing(sockets.connect(job.address, keys, context)))
            socket.on_refusal = partial(_warn, notify, name)
            radio = experiment.names.index(name) + 1
            # The node hears `testbed off` itself, in case its launcher has been suspended.
            should_stop = stack.enter_context(Radios(backend.own_radios(radio))).or_stopped(
                interrupted
            )
            seat = Seat(radio, socket, job, notify, should_stop, turns.wait if turns else None)
            agents.append(partial(_run_node, backend, seat, command_delay))
        with prompt_interpreter():
            if turns:
                turns.run(agents)
            else:
                agents[0]()


def _warn(notify: Notify, name: str, reason: str) -> None:
    text = f"cannot reach the fusion center: {reason}. It keeps trying"
    notify(Notice(Event.warning("no_fusion_center", text, name), once=True))


def _run_node(backend: Backend, seat: Seat, command_delay: Callable[[], float | None]) -> None:
    experiment, name = backend.experiment, backend.experiment.names[seat.radio - 1]
    radio = backend.capabilities(seat.radio)
    with backend.harness(seat) as parts:
        if parts is None:
            return

        def delay() -> float:
            told = command_delay()
            return math.inf if told is None else max(told, parts.command_delay())

        link = parts.link
        if experiment.simulator.faults:
            link = _ImpairedLink(link, delay, experiment.air.block / experiment.air.sample_rate)
        agent = NodeAgent(as_in_a_lab(experiment), name, parts.open_radio, link, parts.sleep, radio)
        agent.introduce(Origin(host := Host.here()))
        parts.on_open = lambda info: agent.introduce(Origin(host, Radio.of(info)))
        began: list[float] = []

        # Lockstep air may outrun the wall clock, but a real sensor cannot.
        has_sensor = experiment.nodes[seat.radio - 1].sensor
        pace = _WallPace() if experiment.in_lockstep and has_sensor else None

        def stop() -> bool:
            if pace:
                pace.wait_for(agent.now)
            if not began and agent.now > 0.3:  # past opening the radio and joining
                began.extend([agent.now, time.monotonic(), time.process_time()])
            return seat.interrupted()

        gc.freeze()  # The garbage collector need not search the agent's objects either.
        agent.run(stop, wait_for_radio=seat.job.returning)
        if began:
            wall, cpu = time.monotonic() - began[1], time.process_time() - began[2]
            seat.notify(Timing(agent.now - began[0], wall, cpu / len(seat.job.nodes), node=name))


class _ToTheRun(logging.Handler):
    """Sends the agents' log to the run directory."""

    def __init__(self, notify: Notify) -> None:
        super().__init__()
        self._notify = notify

    def emit(self, record: logging.LogRecord) -> None:
        self._notify(Logged(record.created, record.getMessage()))


class _ImpairedLink:
    """Makes a node's commands late, or loses them. Its time is the node's turns, a block each."""

    def __init__(self, link: Link, delay: Callable[[], float], turn: float) -> None:
        self.send = link.send
        self._link, self._delay, self._turn = link, delay, turn
        self._now = 0.0
        self._held: deque[tuple[float, Packet]] = deque()

    def receive(self) -> list[Packet]:
        self._now += self._turn
        packets, delay = self._link.receive(), self._delay()
        if delay < math.inf:
            self._held.extend((self._now + delay, packet) for packet in packets)
        due = []
        while self._held and self._held[0][0] <= self._now:
            due.append(self._held.popleft()[1])
        return due


class _WallPace:
    """Keeps a node's air time from running ahead of the wall clock."""

    def __init__(self) -> None:
        self._epoch = time.monotonic()

    def wait_for(self, air_time: float) -> None:
        now = time.monotonic()
        self._epoch = max(self._epoch, now - air_time - 0.02)  # A node never hurries to catch up.
        time.sleep(max(0.0, self._epoch + air_time - now))
