"""`pluto`: the radios that the experiment names, each through its driver, on the wall clock."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hil.backends.base import Backend, Harness, Seat
from hil.progress import Notice
from testbed.link.sockets import Link
from testbed.radio.driver import Driver, reporting_warnings
from testbed.radio.drivers import driver_for


class Pluto(Backend):
    def uris(self) -> Sequence[str | None]:
        return [self.experiment.fc.radio, *(node.radio for node in self.experiment.nodes)]

    def link(self, seat: Seat) -> Link:
        return seat.socket

    def radios(self, *only: int) -> list[Driver]:
        chosen = [(i, uri) for i, uri in enumerate(self.uris()) if i in only or not only]
        return [driver_for(uri, self.labels[i], self.experiment) for i, uri in chosen if uri]

    @contextmanager
    def harness(self, seat: Seat) -> Iterator[Harness]:
        (driver,), link = self.radios(seat.radio), self.link(seat)
        # A link that is held in step means an air that waits. There, work takes no time, and an
        # overlap would only add delay.
        overlap = link is seat.socket

        def open_radio() -> object:
            air, gain = self.experiment.air, self.gains[seat.radio]
            info = driver.identify()
            opened = driver.open(air, gain, transmits=seat.radio > 0, overlap=overlap)
            parts.on_open(info)
            gc.freeze()  # The driver has imported more modules.
            return opened

        parts = Harness(open_radio, link)
        with reporting_warnings(lambda text: seat.notify(Notice.warning(text))):
            yield parts
