"""The Pluto as the harness sees it. Its `address` is its whole URI."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

from testbed.errors import RadioBusyError, RadioError
from testbed.experiment.schema import Air
from testbed.radio import pluto
from testbed.radio.capabilities import PLUTO
from testbed.radio.driver import Driver, Info, Side
from testbed.radio.duplex import DuplexSettings
from testbed.radio.pluto import PlutoRx, PlutoTx, listing, reservation
from testbed.radio.pluto.borrowing import borrowed
from testbed.radio.pluto.duplex import PlutoDuplex
from testbed.radio.pluto.visits import is_on, require_receivers


class PlutoDriver(Driver):
    """The Driver of an ADALM-Pluto. Its `address` is the radio's whole URI."""

    capabilities = PLUTO
    how_to_wake = pluto.HOW_TO_WAKE

    def open(self, air: Air, gain_db: float, transmits: bool, overlap: bool) -> PlutoTx | PlutoRx:
        tuning = (self.address, air, gain_db, self.label)
        if transmits:
            return PlutoTx(*tuning, background=True, overlap=overlap, side=self.side)
        return PlutoRx(
            *tuning, background=True, overlap=overlap, side=self.side, antennas=self.antennas
        )

    def identify(self) -> Info:
        return pluto.identify(self.address, self.label)

    def silence(self) -> int | None:
        if Side.TRANSMITTER in self.side:
            return pluto.silence(self.address, self.label, self.side)
        # On a radio that it shares with nodes, the fusion center owns only the receiver. It turns
        # the transmitter off only if no node is using the transmitter.
        uris = {self.label: self.address}
        with suppress(RadioBusyError), pluto.reserved(uris, side=Side.TRANSMITTER):
            pluto.silence(self.address, self.label, Side.TRANSMITTER)
        return None

    def is_on(self) -> bool:
        return is_on(self.address, self.label)

    def aliases(self) -> set[str]:
        return reservation.keys_of(self.address)

    def attributes(self) -> dict[str, str]:
        return listing.attributes(self.address, self.label)

    def libraries(self) -> dict[str, str]:
        return listing.libraries()

    def require_antennas(self) -> None:
        if self.antennas > 1:
            # A radio that cannot be reached yet is skipped. Its number of receivers is checked
            # again when it is opened.
            with suppress(RadioError):
                require_receivers(self.address, self.label, self.antennas, self.side)

    def require_idle(self) -> None:
        pluto.require_idle(self.address, self.label, self.side)

    def transfer_times(self, air: Air, gain_db: float, transmits: bool) -> tuple[float, float]:
        tuning = (self.address, air, gain_db, self.label)
        with PlutoTx(*tuning) if transmits else PlutoRx(*tuning, antennas=self.antennas) as radio:
            return radio.usb_times()

    def open_duplex(self, settings: DuplexSettings) -> PlutoDuplex:
        return PlutoDuplex(self.address, settings, self.label, self.antennas)

    def borrowed(self, air: Air, calibrates: bool) -> AbstractContextManager[None]:
        return borrowed(self.address, self.label, air, calibrates)

    @classmethod
    @contextmanager
    def reserved(cls, radios: Sequence[Driver], visit: bool) -> Iterator[None]:
        uris = {radio.label: radio.address for radio in radios}
        if len(uris) > 1:
            pluto.check_distinct(uris)
        with pluto.reserved(uris, visit, radios[0].side if len(radios) == 1 else Side.BOTH):
            yield
