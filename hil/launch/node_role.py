"""A process of nodes. It runs all the nodes of one radio, or on `loopback` of several radios."""

import gc
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import zmq

from hil.backends import backend_for
from hil.backends.base import AgentContext, Backend, Harness
from hil.backends.radios import Radios
from hil.launch.program_link import WithOwnVector, serving_programs
from hil.launch.program_process import ProgramProcess
from hil.launch.turns import Turns
from hil.process.jobs import Failure, Impair, Job
from hil.process.progress import Interrupted, Logged, Notice, Notify, Timing
from hil.process.threads import prompt_interpreter
from sensor_node.agent import NodeAgent, log
from testbed.errors import TestbedError
from testbed.experiment import Experiment, loads
from testbed.experiment.lab import as_in_a_lab
from testbed.experiment.sharing import transmitters
from testbed.link import access, sockets
from testbed.link.sockets import Link, Packet, Socket
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Info
from testbed.recording.format import Event, EventKind
from testbed.recording.provenance import Host, Origin, Radio

if TYPE_CHECKING:
    from hil.launch.shared_radio import Share

Impairments = Callable[[int], Impair | None]


def run(
    job: Job,
    notify: Notify,
    interrupted: Interrupted,
    impairment: Impairments = lambda number: None,
) -> None:
    """Run the job's nodes in this process.

    `impairment` takes a node's number, and gives what the simulated faults are doing to that node,
    if anything.
    """
    experiment = loads(job.experiment)
    backend = backend_for(experiment, job.served)
    access.require_protection(job.address, experiment.security)
    with ExitStack() as stack:
        if not job.alone:
            log.setLevel(logging.INFO)
            log.addHandler(handler := _ToTheRun(notify))
            stack.callback(log.removeHandler, handler)
        zmq_context = zmq.Context()
        stack.callback(zmq_context.term)
        names = experiment.names
        radios = [x for x in transmitters(experiment) if names[x.nodes[0]] in job.nodes]
        turns, plays = Turns() if len(radios) > 1 else None, []
        all_sockets: dict[int, Socket] = {}  # each node's socket, by the node's index
        for radio in radios:
            own_sockets = {}
            for node in radio.nodes:
                keys = access.client_keys(experiment.security, names[node])
                socket = stack.enter_context(
                    closing(sockets.connect(job.address, keys, zmq_context))
                )
                socket.on_refusal = partial(_warn, notify, names[node])
                own_sockets[node + 1] = socket
            all_sockets |= {number - 1: socket for number, socket in own_sockets.items()}
            # The nodes' process listens for `testbed off` itself, in case its launcher has been
            # suspended.
            listening = stack.enter_context(Radios(backend.own_radios(radio.number)))
            should_stop, wait = listening.or_stopped(interrupted), turns.wait if turns else None
            context = AgentContext(
                radio.number, own_sockets[radio.number], job, notify, should_stop, wait
            )
            plays.append(partial(_play_radio, backend, context, own_sockets, impairment))
        # The user's programs are ended after the agents, so that a slow program cannot delay
        # powering a radio down.
        programs = stack.enter_context(serving_programs(experiment, all_sockets, zmq_context))
        with prompt_interpreter():
            if turns:
                turns.run([partial(play, programs) for play in plays])
            else:
                plays[0](programs)


def _warn(notify: Notify, name: str, reason: str) -> None:
    text = f"cannot reach the fusion center: {reason}. It keeps trying"
    notify(Notice(Event.warning("no_fusion_center", text, name), once=True))


def _play_radio(
    backend: Backend,
    context: AgentContext,
    own_sockets: dict[int, Socket],
    impairment: Impairments,
    programs: dict[int, ProgramProcess],
) -> None:
    """Run the agents of all the nodes on one radio until they end.

    `own_sockets` is keyed by the nodes' numbers, and `programs` by their indices, which are one
    less.
    """
    experiment, radio = backend.experiment, backend.capabilities(context.radio)
    # The radio is closed before the agents, because closing an agent may block on a user's sensor
    # or a terminal.
    with backend.harness(context) as parts, ExitStack() as agents:
        if parts is None:
            return
        shared, count = None, len(own_sockets)
        if count > 1:
            # SharedRadio is imported only when needed, because it loads greenlet.
            from hil.launch.shared_radio import SharedRadio

            shared = SharedRadio(
                parts.open_radio, parts.sleep, count, experiment.air, radio.dac_step
            )
        nodes: list[_Node] = []
        for index, (number, socket) in enumerate(own_sockets.items()):
            own = replace(parts, link=parts.link_of(number, socket)) if index else parts
            if program := programs.get(number - 1):
                own = replace(own, link=WithOwnVector(own.link, program))
            share = shared.shares[index] if shared else None
            nodes.append(
                _Node(experiment, replace(context, radio=number), own, radio, share, impairment)
            )
            agents.callback(nodes[-1].agent.close)
        host = Host.here()

        def introduce(info: Info | None) -> None:
            for node in nodes:
                node.agent.introduce(Origin(host, Radio.of(info) if info else None))

        introduce(None)
        parts.on_open = introduce
        gc.freeze()  # The agents' long-lived objects are hidden from the garbage collector.
        if shared:
            shared.run([node.play_beside_others for node in nodes], context.job.returning)
        else:
            nodes[0].play()
        # The nodes' timings are reported only after their radio has been turned off.
        for timing in filter(None, (node.timing for node in nodes)):
            context.notify(timing)
    if context.job.alone and (errors := [node.error for node in nodes if node.error]):
        raise errors[0]


class _Node:
    """Runs one node's agent, applies the simulated faults to it, and measures its timing."""

    def __init__(
        self,
        experiment: Experiment,
        context: AgentContext,
        parts: Harness,
        radio: Capabilities,
        share: "Share | None",
        impairment: Impairments,
    ) -> None:
        """Make the node's agent. With a `share`, the agent transmits through that part of a shared
        radio."""
        self.error: TestbedError | None = None
        self.timing: Timing | None = None
        self._context, self._share, self._name = context, share, experiment.names[context.radio - 1]
        self._impaired: _ImpairedLink | None = None
        if experiment.simulator.faults:
            self._impaired = _ImpairedLink(
                parts.link,
                lambda: parts.impairment(context.radio) or impairment(context.radio),
                experiment.air.block / experiment.air.sample_rate,
            )
        open_radio, sleep = (share.open, share.sleep) if share else (parts.open_radio, parts.sleep)
        link = self._impaired or parts.link
        self.agent = NodeAgent(as_in_a_lab(experiment), self._name, open_radio, link, sleep, radio)
        # A node with a real sensor is slowed to the wall clock, because in lockstep the simulated
        # air could run faster than the sensor delivers readings.
        has_sensor = experiment.nodes[context.radio - 1].sensor
        self._pace = _WallPace() if experiment.in_lockstep and has_sensor else None
        self._began: Timing | None = None  # the air, wall and CPU clocks when timing began

    def play(self) -> None:
        """Run the agent to its end, and note the time that it took in `timing`."""
        job = self._context.job
        self.agent.play(self._should_stop, wait_for_radio=job.returning)
        if began := self._began:
            wall, cpu = time.monotonic() - began.wall, time.process_time() - began.cpu
            air = self.agent.now - began.air
            self.timing = Timing(air, wall, cpu / len(job.nodes), node=self._name)

    def play_beside_others(self) -> None:
        """Run one of the nodes on a shared radio.

        An error is reported and not raised, so that the other nodes go on.
        """
        try:
            self.play()
        except TestbedError as error:
            self.error, failure = error, Failure.of(error)
            event = Event.of(EventKind.KILLED, failure.message, self._name)
            self._context.notify(Notice(event, error=failure.kind))

    def _should_stop(self) -> bool:
        if self._pace:
            self._pace.wait_for(self.agent.now)
        if self._share and self._impaired:
            self._share.is_muted = self._impaired.is_dead
        if not self._began and self.agent.now > 0.3:  # The first 0.3 s of air are not timed.
            self._began = Timing(self.agent.now, time.monotonic(), time.process_time())
        return self._context.interrupted()


class _ToTheRun(logging.Handler):
    """A logging handler that sends the agents' log lines to the run directory."""

    def __init__(self, notify: Notify) -> None:
        super().__init__()
        self._notify = notify

    def emit(self, record: logging.LogRecord) -> None:
        self._notify(Logged(record.created, record.getMessage()))


class _ImpairedLink:
    """Wraps a node's link to simulate faults: commands come late or are lost.

    Each call of `receive` counts as one block of air time. Nothing passes in either direction while
    the node is simulated as dead.
    """

    def __init__(self, link: Link, impairment: Callable[[], Impair | None], turn: float) -> None:
        self.is_dead = False
        self._link, self._impairment, self._turn = link, impairment, turn
        self._now = 0.0
        self._held: deque[tuple[float, Packet]] = deque()

    def send(self, peer: bytes, data: bytes) -> None:
        if not self.is_dead:
            self._link.send(peer, data)

    def receive(self) -> list[Packet]:
        self._now += self._turn
        packets, fault = self._link.receive(), self._impairment() or Impair(0, 0.0)
        self.is_dead = fault.dead
        if fault.delay is not None and not fault.dead:
            self._held.extend((self._now + fault.delay, packet) for packet in packets)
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
        # A node that has fallen behind the wall clock may catch up by 20 ms at most.
        self._epoch = max(self._epoch, now - air_time - 0.02)
        time.sleep(max(0.0, self._epoch + air_time - now))
