"""A SoapySDR radio as the harness sees it. Its `address` is its whole URI."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Self

from testbed.errors import InputError, RadioBusyError, RadioError
from testbed.experiment.rules import require_capable
from testbed.experiment.schema import Air
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Driver, Info, State, warn
from testbed.radio.duplex import BothSides, DuplexSettings, Unmeasurable
from testbed.radio.soapy import reservation
from testbed.radio.soapy.description import Description, assumed_capabilities, describe
from testbed.radio.soapy.device import LOAD_LIMIT, OPEN_LIMIT, Device
from testbed.radio.soapy.helper import CLOSE_LIMIT, TX
from testbed.radio.soapy.library import find_library
from testbed.radio.soapy.streams import SoapyRx, SoapyTx, mute, usrp_queues
from testbed.radio.uri import check_uri, device_arguments, named_make, soapy_arguments

_LIME = (
    "a LimeSDR transmits from the moment it is opened, also when it only receives, and stays on "
    "if its program is killed. Put a 50 ohm load on its TX ports"
)

# The last description of each radio that this process has opened, by its URI. The harness makes
# many drivers for one radio, and a USRP takes seconds to open.
_last_seen: dict[str, Description] = {}


class SoapyDriver(Driver):
    """The Driver of a radio that SoapySDR reaches: any receiver, or a USRP as a transmitter."""

    stays_off = True

    def __init__(self, address: str, label: str) -> None:
        super().__init__(check_uri(address), label)
        self._make = named_make(self.address)
        self._radio: Description | None = None  # what the radio last told this driver

    @property
    def _name(self) -> str:
        return f"{self.label} ({self.address})" if self.label else self.address

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        """What the radio can do. The first use asks the radio, unless another call has done so."""
        return self._described().capabilities

    def known_capabilities(self) -> Capabilities:
        radio = self._radio or _last_seen.get(self.address)
        return radio.capabilities if radio else assumed_capabilities(self.address)

    def open(self, air: Air, gain_db: float, transmits: bool, overlap: bool) -> SoapyTx | SoapyRx:
        if transmits:  # A radio that its URI shows to be unfit is not even opened.
            require_capable(assumed_capabilities(self.address), self._name, {"tx_gain": 0.0})
        with ExitStack() as opened:
            device, radio = self._open_for_streams(air, opened)
            kept = ExitStack()
            if transmits:
                stream: SoapyTx | SoapyRx = SoapyTx(device, radio, air, float(gain_db), kept.close)
            else:
                self._require_receivers(radio)
                mute(device, radio)
                settings = (air, float(gain_db), self.antennas, overlap)
                stream = SoapyRx(device, radio, *settings, kept.close)
            kept.push(opened.pop_all())
        return stream

    def open_and_identify(
        self, air: Air, gain_db: float, transmits: bool, overlap: bool
    ) -> tuple[SoapyTx | SoapyRx, Info]:
        stream = self.open(air, gain_db, transmits, overlap)
        return stream, replace(self._described().info, **stream.taken._asdict())

    def open_duplex(self, settings: DuplexSettings) -> BothSides:
        if settings.loopback:
            raise Unmeasurable("SoapySDR has no digital loopback")
        if self.antennas > 1:
            raise Unmeasurable("a USRP cannot send on one channel while it receives on two")
        with ExitStack() as opened:
            device, radio = self._open_for_streams(settings.tx_air, opened)
            if not radio.capabilities.transmits:
                raise Unmeasurable("it is used only as a receiver")
            self._require_receivers(radio)
            kept = ExitStack()
            tx = SoapyTx(device, radio, settings.tx_air, float(settings.tx_gain), kept.close)
            receiving = (settings.rx_air, float(settings.rx_gain), self.antennas)
            rx = SoapyRx(device, radio, *receiving, True, kept.close)
            kept.push(opened.pop_all())
        return BothSides(tx, rx)

    def identify(self) -> Info:
        with self._visit() as (_, radio):
            return radio.info

    def silence(self) -> None:
        """Set the least transmit gain. A USRP sends nothing once no program feeds it samples."""
        if self.known_capabilities().has_transmitter:
            # The helper process of a program that was killed may still be closing the radio.
            with self._visit(patience=CLOSE_LIMIT) as (device, radio):
                mute(device, radio)

    def is_on(self) -> bool | None:
        with self._visit() as (device, radio):
            return _is_on(device, radio)

    def look(self) -> State:
        info = on = None
        try:
            with self._visit() as (device, radio):
                info, on = radio.info, _is_on(device, radio)
            for key in self._keys():
                reservation.reserve(key, self._name).close()
        except RadioBusyError as error:
            return State(info, on, str(error))
        self._require_fit()
        return State(info, on, "")

    def aliases(self) -> set[str]:
        # A radio that a run has open cannot be asked, so only its place is known then.
        with suppress(RadioError):
            self._described()
        return set(self._keys())

    def attributes(self) -> dict[str, str]:
        return self._described().attributes

    def libraries(self) -> dict[str, str]:
        return {"SoapySDR": find_library(soapy_arguments(self.address)["driver"]).version}

    def require_antennas(self) -> None:
        if self.antennas > 1:
            with suppress(RadioError):  # A radio that is not there yet is asked when it is opened.
                self._require_receivers(self._described())

    def require_idle(self) -> None:
        if self._make != "rtlsdr":
            reservation.require_unused(reservation.place_key(self.address), self._name)

    @classmethod
    @contextmanager
    def reserved(cls, radios: Sequence[Self], visit: bool) -> Iterator[None]:
        with ExitStack() as held:
            owners: dict[str, Self] = {}

            def hold(key: str, radio: Self) -> None:
                if (owner := owners.setdefault(key, radio)) is not radio:
                    raise InputError(
                        f"{owner._name} and {radio._name} are one radio. Give each its own, and "
                        "tell two of one make apart with serial="
                    )
                held.enter_context(reservation.reserve(key, radio._name))

            # With a fixed order, one of two competing runs gets all the radios.
            for radio in sorted(radios, key=lambda radio: reservation.place_key(radio.address)):
                hold(reservation.place_key(radio.address), radio)
            if visit:
                with ThreadPoolExecutor(len(radios) or 1) as threads:
                    visits = [threads.submit(radio.identify) for radio in radios]
                for radio, visited in zip(radios, visits, strict=True):
                    # Two names for one radio get in each other's way, so such a failure is retried.
                    if isinstance(visited.exception(), RadioError) and len(radios) > 1:
                        radio.identify()
                    else:
                        visited.result()
                    radio._require_fit()
                    hold(reservation.identity_key(radio._described()), radio)
            yield

    def _keys(self) -> list[str]:
        identity = [reservation.identity_key(self._radio)] if self._radio else []
        return [reservation.place_key(self.address), *identity]

    def _described(self) -> Description:
        if self._radio is None:
            self.identify()
        assert self._radio
        return self._radio

    def _require_fit(self) -> None:
        """Raise InputError if the radio belongs to a node, and may not be one."""
        if self.node is not None:
            require_capable(self.capabilities, self._name, {"tx_gain": 0.0})

    def _require_receivers(self, radio: Description) -> None:
        if self.antennas > radio.receivers:
            raise InputError(
                f"{self._name}: fc.antennas is {self.antennas}, and this radio has "
                f"{radio.receivers} {'receiver' if radio.receivers == 1 else 'receivers'}"
            )

    @contextmanager
    def _visit(
        self, patience: float = reservation.PATIENCE
    ) -> Iterator[tuple[Device, Description]]:
        """Have the radio open for a moment. Other visitors and runs wait for that to end."""
        place = reservation.place_key(self.address)
        with reservation.take_turn(place, self._name), ExitStack() as opened:
            yield self._connect({}, patience, opened)

    def _open_for_streams(self, air: Air, opened: ExitStack) -> tuple[Device, Description]:
        """Open the radio, unless another run has reserved it. `opened` gets what closes it."""
        named = device_arguments(soapy_arguments(self.address))
        may_be_b200 = named.get("driver", "uhd") == "uhd" and "addr" not in named
        place, before = reservation.place_key(self.address), self._radio
        reservation.require_ours(place, self._name)
        with reservation.take_turn(place, self._name):
            queues = usrp_queues(air) if may_be_b200 else {}
            device, radio = self._connect(queues, reservation.PATIENCE, opened)
        reservation.require_ours(reservation.identity_key(radio), self._name)
        if before and before.rx_format != radio.rx_format:
            self._radio = before
            raise RadioError(f"{self._name}: another kind of radio has taken its place")
        return device, radio

    def _limit(self) -> float:
        """Give the seconds that opening may take.

        A USRP may first have to load its FPGA's image, which takes long. A radio behind a server
        gets that time only until it has been opened once, so that a later hang is reported soon.
        """
        is_remote = soapy_arguments(self.address)["driver"] == "remote"
        if self._make == "rtlsdr" or (is_remote and self.address in _last_seen):
            return OPEN_LIMIT
        return LOAD_LIMIT

    def _connect(
        self, defaults: dict[str, str], patience: float, opened: ExitStack
    ) -> tuple[Device, Description]:
        """Open the device with its arguments over `defaults`, and ask it what it is."""
        caution = f"{self._name}: {_LIME}"
        if self._make == "lime":
            warn(caution, "transmits_when_open")
        held = opened.enter_context(ExitStack())
        place = reservation.place_key(self.address)
        lock = held.enter_context(reservation.use(place, self._name, patience))
        device = Device(self._name, defaults | soapy_arguments(self.address), lock, self._limit())
        opened.enter_context(closing(device))
        radio = describe(device, self.address)
        held.enter_context(reservation.use(reservation.identity_key(radio), self._name, patience))
        self._radio = _last_seen[self.address] = radio
        if radio.make == "lime" and self._make != "lime":  # Its URI did not show its make.
            self._make = "lime"
            warn(caution, "transmits_when_open")
        return device, radio


def _is_on(device: Device, radio: Description) -> bool | None:
    """Whether the transmitter of a radio that was just opened may be on, or None if unknown."""
    if not radio.transmitters:
        return False
    if radio.make != "usrp" or radio.tx_gains is None:
        return None
    # A USRP that this process could open sends nothing. Only a server may have another client.
    if not device.is_remote:
        return False
    gain = device.optional("call", "getGain", TX, 0)
    return None if gain is None else bool(gain > radio.tx_gains[0])
