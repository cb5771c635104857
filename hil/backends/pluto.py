"""`pluto`: the radios that the experiment names, each through its driver, on the wall clock."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hil.backends.base import Backend, Harness, Seat
from hil.backends.remote.radio import RemoteRadio
from hil.backends.remote.tunnels import tunnelled
from hil.process.progress import Notice
from testbed.link.sockets import Link
from testbed.radio.driver import Driver, reporting_events
from testbed.radio.drivers import driver_for


class Pluto(Backend):
    def uris(self) -> Sequence[str | None]:
        return [self.experiment.fc.radio, *(node.radio for node in self.experiment.nodes)]

    def link(self, seat: Seat) -> Link:
        return seat.socket

    def hosts(self) -> dict[int, str]:
        nodes = enumerate(self.experiment.nodes, start=1)
        return {number: node.host for number, node in nodes if node.host}

    def radios(self, *only: int) -> list[Driver]:
        chosen = [i for i, uri in enumerate(self.uris()) if uri and (i in only or not only)]
        hosts = self.hosts()
        return [
            RemoteRadio(self.experiment, i - 1) if i in hosts else self.own_radios(i)[0]
            for i in chosen
        ]

    def own_radios(self, number: int) -> list[Driver]:
        uris = self.uris()[number : number + 1]
        return [driver_for(uri, self.labels[number], self.experiment) for uri in uris if uri]

    @contextmanager
    def harness(self, seat: Seat) -> Iterator[Harness]:
        (driver,), link = self.own_radios(seat.radio), self.link(seat)
        # A link that is held in step means an air that waits. There, work takes no time, and an
        # overlap would only add delay.
        overlap = link is seat.socket

        def open_radio() -> object:
            air, gain = self.experiment.air, self.gains[seat.radio]
            info = driver.identify()
            opened = driver.open(air, gain, transmits=seat.radio > 0, overlap=overlap)
            parts.on_open(info)
            gc.freeze()  # The garbage collector need not search what the driver has imported.
            return opened

        hosts = self.hosts() if seat.job.run and seat.radio == 0 else {}
        with (
            tunnelled(link, hosts, seat.job.run, self.experiment.security) as whole_link,
            reporting_events(lambda event: seat.notify(Notice(event, once=True))),
        ):
            parts = Harness(open_radio, whole_link)
            yield parts
