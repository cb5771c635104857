"""Hands an agent its radio, its link and its clock, whatever the backend."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hil.launch.jobs import Interrupted, Notice, Say
from hil.loopback.client import AirClient
from testbed.experiment import Experiment
from testbed.link.sockets import Link, Packet, Socket
from testbed.recording.format import Event


@dataclass
class Harness:
    open_radio: Callable[[], Any]  # a TxRadio for a node, an RxRadio for the fusion center
    link: Link
    sleep: Callable[[float], None]
    command_delay: Callable[[], float] = lambda: 0.0


@contextmanager
def harness(
    experiment: Experiment,
    radio: int,
    socket: Socket,
    air_port: int,
    say: Say,
    interrupted: Interrupted,
) -> Iterator[Harness | None]:
    """For radio 0, the fusion center's, or node `radio - 1`. None if interrupted while waiting."""
    label = f"node {experiment.names[radio - 1]}" if radio else "fusion center"
    if experiment.backend != "loopback":
        with _plutos(experiment, radio, label, say) as open_radio:
            yield Harness(open_radio, socket, time.sleep)
        return
    client = AirClient(air_port, radio, socket, experiment.in_lockstep, label, interrupted)
    while not (client.attach() or interrupted()):
        time.sleep(0.05)
    try:
        parts = Harness(client.open_radio, client, client.sleep, lambda: client.command_delay)
        yield None if interrupted() else parts
    finally:
        client.close()


@contextmanager
def _plutos(
    experiment: Experiment, radio: int, label: str, say: Say
) -> Iterator[Callable[[], Any]]:
    from testbed.radio.pluto import PlutoRx, PlutoTx

    told: set[str] = set()
    last: list[PlutoRx | PlutoTx] = []

    def warn() -> None:
        for text in [text for pluto in last for text in pluto.warnings if text not in told]:
            told.add(text)
            say(Notice(Event(None, "warning", None, text)))

    def open_radio() -> PlutoRx | PlutoTx:
        air, fc, node = experiment.air, experiment.fc, experiment.nodes[radio - 1]
        if radio:
            last[:] = [PlutoTx(node.radio or "", air, node.tx_gain, label)]
        else:
            last[:] = [PlutoRx(fc.radio or "", air, fc.rx_gain, label)]
        warn()
        return last[0]

    try:
        yield open_radio
    finally:
        warn()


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
