"""The interface that every backend gives the rest of the harness."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.backends.default_gain import with_possible_gain
from hil.backends.loopback.wire import Wait
from hil.process.jobs import Impair, Job, Send
from hil.process.progress import Interrupted, Notify
from testbed.errors import InputError, UserCodeError
from testbed.experiment import Experiment
from testbed.experiment.makes import make_of
from testbed.experiment.rules import radio_settings, require_capable
from testbed.experiment.sharing import radio_numbers
from testbed.link.sockets import Link, Socket
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Driver, Info
from testbed.recording.format import Event

if TYPE_CHECKING:  # The simulator imports numba, which a node's host does not have.
    from hil.sim.air import Medium


@dataclass
class Harness:
    """What a backend gives an agent (a node or the fusion center): its radio, its link and its
    clock."""

    open_radio: Callable[[], Any]  # a TxRadio for a node, an RxRadio for the fusion center
    link: Link
    link_of: Callable[[int, Socket], Link]  # makes the Link of another node that shares this radio
    sleep: Callable[[float], None] = time.sleep
    # `clock()` gives the agent's time in seconds, which `sleep` advances.
    clock: Callable[[], float] = time.monotonic
    # `impairment` takes a node's number, and gives what the injected faults are doing to that node,
    # if anything.
    impairment: Callable[[int], Impair | None] = lambda number: None
    on_open: Callable[[Info], None] = lambda info: None  # called when the radio is opened


@dataclass
class AgentContext:
    """What one agent's process needs to take part in a run: its radio's number, its socket and its
    job. Nodes that share a radio have one AgentContext, that of the first of them."""

    radio: int
    socket: Socket  # the agent's socket on the link between the nodes and the fusion center
    job: Job
    notify: Notify
    interrupted: Interrupted
    # If several agents take turns in one process, `wait` waits for a socket and lets the other
    # agents run meanwhile.
    wait: Wait | None = None


class Backend:
    """The base class of the backends, each of which runs one experiment on its kind of radios.
    Agent 0 is the fusion center, and the nodes follow.

    An agent's number also names its radio, so a shared radio has several numbers.
    """

    has_agents = True  # whether a run has agents; if not, the method `compute` makes the run
    serves_air = False  # whether a run needs a process for the simulated air
    side_by_side = False  # whether a sweep may make several runs at once on this backend

    def __init__(self, experiment: Experiment, served: Sequence[str] = ()) -> None:
        """Make the backend for `experiment`.

        `served` are the URIs of the virtual radios, once the simulated air's process serves them.
        """
        self.experiment, self.served = experiment, served
        self.labels = ["fusion center", *(f"node {name}" for name in experiment.names)]
        # `radio_numbers` gives, for each agent, the number of the first agent on the same radio.
        self.radio_numbers = radio_numbers(experiment)

    @property
    def gains(self) -> list[float]:
        """Each agent's radio gain in dB: the RX gain, and then each node's TX gain."""
        return [self.experiment.fc.rx_gain, *(node.tx_gain for node in self.experiment.nodes)]

    def fit_gain(self) -> list[Event]:
        """Replace the experiment's default `fc.rx_gain` if the receiver lacks that gain, and give
        the warning that says so. Call this once the radio has been reserved or surveyed."""
        if not (changed := with_possible_gain(self.experiment, self.own_radios(0))):
            return []
        self.experiment, warning = changed
        return [warning]

    def require_agents(self, lacking: str, remedy: str) -> None:
        """Raise InputError on a backend without agents, naming what is `lacking` and the
        `remedy`."""
        if not self.has_agents:
            raise InputError(f"`{self.experiment.backend}` has no {lacking}: use {remedy}")

    def radios(self, *only: int) -> list[Driver]:
        """Give one driver for each distinct radio of the agents numbered `only`, or of all agents.

        The list is empty on a backend that uses no drivers.
        """
        return []

    def own_radios(self, number: int) -> list[Driver]:
        """Give a list with the direct driver of agent `number`'s radio, or an empty list if the
        backend has no drivers. The driver never goes through a `testbed host`.

        If the fusion center shares the radio with nodes, the driver covers only this agent's
        direction.
        """
        return []

    def capabilities(self, number: int, may_open: bool = False) -> Capabilities:
        """Give what agent `number`'s radio can do. Raises InputError if the experiment needs more.

        The radio is opened to find out only with `may_open`. Otherwise the answer is what its
        driver knows so far.
        """
        drivers, label = self.own_radios(number), self.labels[number]
        if not drivers:
            radio = make_of(self.experiment, number).capabilities
        else:
            radio = drivers[0].capabilities if may_open else drivers[0].known_capabilities()
        if not isinstance(radio, Capabilities):
            raise UserCodeError(f"{label}: its driver's `capabilities` is not a Capabilities")
        require_capable(radio, label, radio_settings(self.experiment, number))
        if drivers and drivers[0].antennas > radio.antennas:
            raise InputError(
                f"{label}: fc.antennas is {drivers[0].antennas}, and its driver's "
                f"`capabilities.antennas` allows at most {radio.antennas}"
            )
        return radio

    def require_capable(self) -> None:
        """Raise InputError if a radio on this machine is known to lack one of the experiment's
        settings. No radio is opened."""
        for agent in self.local_agents():
            self.capabilities(agent)

    def local_agents(self) -> list[int]:
        """Give the numbers of the agents whose radios are on this machine."""
        hosts = self.hosts()
        return [agent for agent, number in enumerate(self.radio_numbers) if number not in hosts]

    def hosts(self) -> dict[int, str]:
        """Give the address of each radio's `testbed host`, by the number of the radio's first node.
        Radios on this machine are left out."""
        return {}

    def uris_from(self, port: int) -> list[str]:
        """Give the URIs that the virtual radios will have, if they are served from TCP `port`
        upwards."""
        return []

    def serve_air(self, air: "Medium", job: Job, send: Send, stop: Interrupted) -> None:
        """Serve the simulated `air` to the agents until `stop()` is true.

        A `Ready` status is sent once the agents can connect.
        """
        raise NotImplementedError

    def harness(self, context: AgentContext) -> AbstractContextManager[Harness | None]:
        """Give a context with an agent's radio, link and clock.

        It gives None instead if the agent is interrupted while waiting for them.
        """
        raise NotImplementedError

    def compute(self, folder: Path, notify: Notify, stop: Interrupted, feed: bool) -> None:
        """Compute a whole run in this process, without agents, and write it into the directory
        `folder`."""
        raise NotImplementedError
