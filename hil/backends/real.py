"""`pluto`: the radios that the experiment names, each through its driver, on the wall clock."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from hil.backends.base import AgentContext, Backend, Harness
from hil.backends.remote.radio import RemoteRadio
from hil.backends.remote.tunnels import tunnelled
from hil.process.progress import Notice
from testbed.experiment.sharing import nodes_label
from testbed.link.sockets import Link, Socket
from testbed.radio.driver import Driver, Side, reporting_events
from testbed.radio.drivers import driver_for


class RealRadios(Backend):
    """The backend that uses the experiment's real radios, each through its driver."""

    def uris(self) -> Sequence[str | None]:
        """Give each agent's radio URI, the fusion center's first. It is None where none is
        named."""
        return [self.experiment.fc.radio, *(node.radio for node in self.experiment.nodes)]

    def link(self, context: AgentContext) -> Link:
        return context.socket

    def hosts(self) -> dict[int, str]:
        nodes = enumerate(self.experiment.nodes, start=1)
        return {i: node.host for i, node in nodes if node.host and self.radio_numbers[i] == i}

    def radios(self, *only: int) -> list[Driver]:
        named = [i for i, uri in enumerate(self.uris()) if uri and (i in only or not only)]
        hosts = self.hosts()
        return [
            RemoteRadio(self.experiment, i - 1) if i in hosts else self._driver(self._agents_on(i))
            for i in dict.fromkeys(self.radio_numbers[i] for i in named)
        ]

    def own_radios(self, number: int) -> list[Driver]:
        if not any(self.uris()[number : number + 1]):
            return []
        agents = self._agents_on(number)
        if agents[0] or len(agents) == 1:
            return [self._driver(agents)]
        driver = self._driver(agents[1:] if number else agents[:1])
        driver.side = Side.TRANSMITTER if number else Side.RECEIVER
        return [driver]

    def _agents_on(self, number: int) -> list[int]:
        return [i for i, x in enumerate(self.radio_numbers) if x == self.radio_numbers[number]]

    def _driver(self, agents: list[int]) -> Driver:
        """Make the driver of the radio that these `agents` share, with a label that names
        them all.
        """
        names = [self.experiment.nodes[i - 1].name for i in agents if i]
        labels = [self.labels[0]] if agents[0] == 0 else []
        if names:
            labels.append(nodes_label(names))
        driver = driver_for(self.uris()[agents[0]] or "", " and ".join(labels), self.experiment)
        driver.agents, driver.node = agents, names[0] if agents[0] else None
        if agents[0] == 0:
            driver.antennas = self.experiment.fc.antennas
        return driver

    @contextmanager
    def harness(self, context: AgentContext) -> Iterator[Harness]:
        (driver,), link = self.own_radios(context.radio), self.link(context)
        # The driver overlaps its transfers with computing only when the link is the plain socket.
        # Any other link means that the simulated air waits for its clients. Computing then takes no
        # air time, and overlapping would only add delay.
        overlap = link is context.socket

        def open_radio() -> object:
            air, gain = self.experiment.air, self.gains[context.radio]
            opened, info = driver.open_and_identify(air, gain, context.radio > 0, overlap)
            parts.on_open(info)
            gc.freeze()  # The driver's imports are hidden from the garbage collector.
            return opened

        def link_of(number: int, socket: Socket) -> Link:
            return self.link(replace(context, radio=number, socket=socket))

        hosts = self.hosts() if context.job.run and context.radio == 0 else {}
        with (
            tunnelled(link, hosts, context.job.run, self.experiment.security) as whole_link,
            reporting_events(lambda event: context.notify(Notice(event, once=True))),
        ):
            parts = Harness(open_radio, whole_link, link_of)
            yield parts
