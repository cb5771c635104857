"""What the rest of the harness may ask of a backend."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.backends.loopback.wire import Wait
from hil.process.jobs import Impair, Job, Send
from hil.process.progress import Interrupted, Notify
from testbed.errors import InputError, UserCodeError
from testbed.experiment import Experiment
from testbed.experiment.rules import radio_settings, require_capable
from testbed.experiment.sharing import radio_numbers
from testbed.link.sockets import Link, Socket
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.radio.driver import Driver, Info

if TYPE_CHECKING:  # The simulator needs numba, which a node's host must not.
    from hil.sim.air import Medium


@dataclass
class Harness:
    """All that an agent is given, on any backend."""

    open_radio: Callable[[], Any]  # a TxRadio for a node, an RxRadio for the fusion center
    link: Link
    link_of: Callable[[int, Socket], Link]  # for another node on this radio, by its number
    sleep: Callable[[float], None] = time.sleep
    clock: Callable[[], float] = time.monotonic  # in the seconds of `sleep`
    impairment: Callable[[int], Impair | None] = lambda number: None  # what a fault does to a node
    on_open: Callable[[Info], None] = lambda info: None  # hears which radio was opened


@dataclass
class Seat:
    """One agent's place in a run. The first node of a shared radio has the seat for them all."""

    radio: int
    socket: Socket  # its end of the link
    job: Job
    notify: Notify
    interrupted: Interrupted
    wait: Wait | None = None  # lets the other agents of its process work while it waits


class Backend:
    """One experiment on one backend. Agent 0 is the fusion center, and the nodes follow.

    An agent's number also names its radio, so a shared radio has several numbers.
    """

    has_agents = True  # Each agent gets a `harness`. Without agents, `compute` makes the run.
    serves_air = False  # `serve_air` simulates the air in a process of its own.
    side_by_side = False  # A sweep may make several of its runs at once.

    def __init__(self, experiment: Experiment, served: Sequence[str] = ()) -> None:
        """`served` are the URIs of the radios that the air's process serves, once it is up."""
        self.experiment, self.served = experiment, served
        self.labels = ["fusion center", *(f"node {name}" for name in experiment.names)]
        self.gains = [experiment.fc.rx_gain, *(node.tx_gain for node in experiment.nodes)]  # dB
        self.radio_numbers = radio_numbers(experiment)  # the first agent on each agent's radio

    def require_agents(self, lacking: str, remedy: str) -> None:
        if not self.has_agents:
            raise InputError(f"`{self.experiment.backend}` has no {lacking}: use {remedy}")

    def radios(self, *only: int) -> list[Driver]:
        """Each radio that is reached through a driver, once: all, or those of the given agents."""
        return []

    def own_radios(self, number: int) -> list[Driver]:
        """That agent's radio, if it has a driver, as the agent reaches it: never through a host.

        Of a radio that the fusion center shares with nodes, this is the agent's own side.
        """
        return []

    def capabilities(self, number: int) -> Capabilities:
        """What that radio can do, or an InputError if the experiment asks more of it."""
        drivers, label = self.own_radios(number), self.labels[number]
        radio = drivers[0].capabilities if drivers else PLUTO  # The simulated radios are Plutos.
        if not isinstance(radio, Capabilities):
            raise UserCodeError(f"{label}: its driver's `capabilities` is not a Capabilities")
        require_capable(radio, label, radio_settings(self.experiment, number))
        if drivers and drivers[0].antennas > radio.antennas:
            raise InputError(
                f"{label}: fc.antennas is {drivers[0].antennas}, and its driver's "
                f"`capabilities.antennas` allows at most {radio.antennas}"
            )
        return radio

    def hosts(self) -> dict[int, str]:
        """The address of the `testbed host` of each radio on one, by its first node's number."""
        return {}

    def uris_from(self, port: int) -> list[str]:
        """What `served` will be if the air is told to listen from `port` on."""
        return []

    def serve_air(self, air: "Medium", job: Job, send: Send, stop: Interrupted) -> None:
        """Send `Ready`, and let the agents use `air` until `stop`."""
        raise NotImplementedError

    def harness(self, seat: Seat) -> AbstractContextManager[Harness | None]:
        """An agent's radio, link and clock, or None if it is interrupted while waiting for them."""
        raise NotImplementedError

    def compute(self, folder: Path, notify: Notify, stop: Interrupted, feed: bool) -> None:
        """Fill the run directory `folder` from this process."""
        raise NotImplementedError
