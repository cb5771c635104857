"""Hands an agent its radio, its link and its clock, whatever the backend."""

import gc
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hil.launch.in_step import InStepLink, SharedClocks
from hil.launch.jobs import Job
from hil.loopback.client import AirClient
from hil.loopback.wire import Wait
from hil.progress import Interrupted, Notice, Notify
from testbed.experiment import Experiment
from testbed.link.sockets import Link, Packet, Socket
from testbed.recording.format import Event, EventKind

_SWITCH_INTERVAL = 3e-4  # s that a thread may keep the interpreter; Python's own 5 ms is a block


@dataclass
class Harness:
    open_radio: Callable[[], Any]  # a TxRadio for a node, an RxRadio for the fusion center
    link: Link
    sleep: Callable[[float], None]
    clock: Callable[[], float] = time.monotonic  # in the seconds of `sleep`
    command_delay: Callable[[], float] = lambda: 0.0


@contextmanager
def harness(
    experiment: Experiment,
    radio: int,
    socket: Socket,
    job: Job,
    notify: Notify,
    interrupted: Interrupted,
    wait: Wait | None = None,
) -> Iterator[Harness | None]:
    """For radio 0, the fusion center's, or node `radio - 1`. None if interrupted while waiting."""
    label = f"node {experiment.names[radio - 1]}" if radio else "fusion center"
    if experiment.backend != "loopback":
        clocks = SharedClocks.find(job.folder, len(experiment.nodes) + 1)
        allowance = experiment.simulator.allowance
        link = InStepLink(socket, clocks, radio, allowance) if clocks else socket
        # On an air that waits, work takes no time, and an overlap would only add delay.
        with _plutos(experiment, radio, label, notify, overlap=not clocks) as open_radio:
            yield Harness(open_radio, link, time.sleep)
        return
    client = AirClient(
        job.air_port, radio, socket, experiment.in_lockstep, label, interrupted, wait
    )
    while not (client.attach() or interrupted()):
        time.sleep(0.05)
    try:
        clock = (lambda: client.slept) if experiment.in_lockstep else time.monotonic
        parts = Harness(
            client.open_radio, client, client.sleep, clock, lambda: client.command_delay
        )
        yield None if interrupted() else parts
    finally:
        client.close()


@contextmanager
def prompt_interpreter() -> Iterator[None]:
    """Keep Python's own pauses shorter than a block. Enter it once the agent has been built."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()  # a full collection of all that is imported takes tens of milliseconds
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


@contextmanager
def _plutos(
    experiment: Experiment, radio: int, label: str, notify: Notify, overlap: bool
) -> Iterator[Callable[[], Any]]:
    from testbed.radio.pluto import PlutoRx, PlutoTx, reporting_warnings

    def open_radio() -> PlutoRx | PlutoTx:
        air, fc, node = experiment.air, experiment.fc, experiment.nodes[radio - 1]
        opened: PlutoRx | PlutoTx
        if radio:
            opened = PlutoTx(
                node.radio or "", air, node.tx_gain, label, background=True, overlap=overlap
            )
        else:
            uri = fc.radio or ""
            opened = PlutoRx(uri, air, fc.rx_gain, label, background=True, overlap=overlap)
        gc.freeze()  # the driver has imported more
        return opened

    with reporting_warnings(
        lambda text: notify(Notice(Event(None, EventKind.WARNING, None, text)))
    ):
        yield open_radio


class ImpairedLink:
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
