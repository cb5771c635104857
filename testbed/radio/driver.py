"""What the harness does with a radio of any kind: open, identify, silence and reserve it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from enum import Flag, auto
from typing import Self, cast

from testbed.errors import RadioBusyError, RadioError, storable
from testbed.experiment.schema import Air
from testbed.radio import locks
from testbed.radio.capabilities import Capabilities
from testbed.radio.duplex import BothSides, Duplex, DuplexSettings, Unmeasurable
from testbed.radio.interface import RxRadio, TxRadio
from testbed.recording.format import Event, OnEvent

# `transfer_times` should be given an `air` with this many buffers, so that it can move eight blocks
# without waiting for the radio to play or record any.
TIMED_BUFFERS = 10
_LONGEST_TEXT = 500  # characters of an attribute's name or value
_MOST_BYTES = 100 << 10  # bytes of all a radio's attributes; a Pluto's take a tenth of this


@dataclass(frozen=True)
class Info:
    """What a radio says of itself. A text that it does not give is empty."""

    model: str
    firmware: str
    serial: str
    xo_correction: int | None  # Hz: the frequency that the radio assumes for its reference clock
    uri: str  # the URI that was opened, with a host name or serial resolved
    # The settings that the radio has really taken, if it is open and its driver reports them
    carrier: float | None = None  # Hz
    sample_rate: float | None = None  # Hz
    gain: float | None = None  # dB, as `rx_gain` or `tx_gain` counts it

    @property
    def simulated(self) -> bool:
        return says_simulated(self.model)


def says_simulated(model: str) -> bool:
    """Whether a radio's model says that it is no real one, as a virtual Pluto's does."""
    return bool(re.search("virtual|simulat|emulat", model, re.IGNORECASE))


@dataclass(frozen=True)
class State:
    """What a brief connection to a radio found out. What it could not find out is None."""

    info: Info | None
    on: bool | None  # whether the radio's transmitter is on
    busy: str  # why a run could not use the radio; empty if it is free


class Side(Flag):
    """The part of a radio that one program may use. Another program may have the other part."""

    RECEIVER = auto()
    TRANSMITTER = auto()
    BOTH = RECEIVER | TRANSMITTER


class Driver(ABC):
    """One radio, which need not be open. Each kind of radio is a subclass.

    Every process that deals with the radio makes its own object, so making one must not touch the
    radio. A method raises RadioError if the radio cannot be reached.
    """

    capabilities = Capabilities()  # A subclass may also set this in `__init__`.
    how_to_wake = ""  # advice shown after a run on how to power the transmitter up again
    stays_off = False  # The transmitter is off after a boot, so a host need not keep checking.
    served_by = ""  # the address of the `testbed host` that has the radio, if it is not here
    agents: Sequence[int] = ()  # the numbers of the agents on this radio; 0 is the fusion center
    node: str | None = None  # the radio's first node; None for the fusion center's radio
    antennas = 1  # how many antennas to receive on: `fc.antennas`, set before `open`
    # `side` is the direction that this agent may use. It is only one of the two if the fusion
    # center shares the radio with nodes.
    side = Side.BOTH

    def __init__(self, address: str, label: str) -> None:
        """Remember the radio's `address`, without contacting it. `label` names the radio in
        messages, as "fusion center" or "node door"."""
        self.address, self.label = address, label

    @abstractmethod
    def open(self, air: Air, gain_db: float, transmits: bool, overlap: bool) -> TxRadio | RxRadio:
        """Tune the radio, and give it as a transmitter that is powered down, or as a receiver.

        With `overlap`, a thread may carry one block while the agent works on another.
        """

    @abstractmethod
    def identify(self) -> Info:
        """Read which radio this is, and change nothing."""

    @abstractmethod
    def silence(self) -> int | str | None:
        """Turn the transmitter off, even if a process that was killed has left it on.

        Gives the id or a description of a process that still has the radio open, if one is known.
        """

    def open_and_identify(
        self, air: Air, gain_db: float, transmits: bool, overlap: bool
    ) -> tuple[TxRadio | RxRadio, Info]:
        """Give what `open` and `identify` give. A driver may do both with one connection."""
        info = self.identify()
        return self.open(air, gain_db, transmits=transmits, overlap=overlap), info

    def known_capabilities(self) -> Capabilities:
        """Give the `capabilities` as far as they are known without touching the radio."""
        return self.capabilities

    def is_on(self) -> bool | None:
        """Whether the transmitter is powered up, or None if the driver cannot tell. Nothing is
        changed."""
        return None

    def look(self) -> State:
        """Give the radio's identity, whether its transmitter is on, and whether a run could reserve
        it. The radio is released again."""
        info = on = None
        try:
            info, on = self.identify(), self.is_on()
            with self.reserved([self], visit=True):
                return State(info, on, "")
        except RadioBusyError as error:
            return State(info, on, str(error))

    def aliases(self) -> set[str]:
        """Give names for the radio that do not depend on how its address is spelt, as far as the
        driver can find any."""
        return set()

    def attributes(self) -> dict[str, str]:
        """Read all of the radio's settings by name, for radios.json. Nothing is changed."""
        return {}

    def libraries(self) -> dict[str, str]:
        """The versions of the libraries that drive the radio, by name. The radio is not asked."""
        return {}

    def require_allowed(self) -> None:  # noqa: B027
        """Raise the error with which the radio's `testbed host` would refuse the run, if it would.
        The radio is not touched."""

    def require_antennas(self) -> None:  # noqa: B027
        """Raise InputError if this radio cannot read so many `antennas`. Nothing is changed."""

    def require_idle(self) -> None:  # noqa: B027
        """Raise RadioBusyError if the radio shows that a program is streaming on it."""

    def transfer_times(self, air: Air, gain_db: float, transmits: bool) -> tuple[float, float]:
        """Measure the seconds that the radio takes to read an attribute, and to transfer a block.
        Both are 0 if the driver does not measure them."""
        return 0.0, 0.0

    def open_duplex(self, settings: DuplexSettings) -> Duplex:
        """Open the radio to send and receive at once, for `testbed selftest`.

        Raises Unmeasurable if the radio cannot. This default opens each side by itself, and has no
        digital loopback.
        """
        if settings.loopback:
            raise Unmeasurable("its driver has no digital loopback")
        with ExitStack() as opened:
            try:  # The receiver comes first, since opening it may power the transmitter down.
                rx = self.open(settings.rx_air, settings.rx_gain, transmits=False, overlap=False)
                opened.callback(rx.close)
                tx = self.open(settings.tx_air, settings.tx_gain, transmits=True, overlap=False)
            except RadioError as error:
                raise Unmeasurable(f"its driver cannot send and receive at once: {error}") from None
            opened.pop_all()
        return BothSides(cast(TxRadio, tx), cast(RxRadio, rx))

    def borrowed(self, air: Air, calibrates: bool) -> AbstractContextManager[None]:
        """Give a context at whose end the radio's earlier settings are restored, with its
        transmitter off.

        Without `calibrates`, opening the transmitter for `air` inside the block sends no tones of
        a calibration, whose power nobody has chosen.
        """
        return nullcontext()

    @classmethod
    @contextmanager
    def reserved(cls, radios: Sequence[Self], visit: bool) -> Iterator[None]:
        """Keep the other runs of this host off `radios`, or raise RadioBusyError.

        Without `visit`, the radios need not be there yet.
        """
        with ExitStack() as held:
            for radio in sorted(radios, key=lambda radio: radio.address):
                key = f"reserved {cls.__name__} {radio.address}"
                if not (lock := locks.take(key)):
                    raise locks.busy(radio.label, locks.holder(key) or None)
                held.enter_context(lock)
            yield


def bounded_texts(texts: Mapping[str, str]) -> dict[str, str]:
    """A driver's `attributes` or `libraries` as valid text, cut down to fit a host's message."""
    kept, room = {}, _MOST_BYTES
    for key, value in texts.items():
        name, text = (storable(str(part))[:_LONGEST_TEXT] for part in (key, value))
        room -= len(f"{name}: {text}, ".encode())
        if room < 0:
            break
        kept[name] = text
    return kept


_warning_listeners: list[OnEvent] = []


def warn(text: str, code: str = "driver") -> None:
    """Report something odd about a radio. The user sees it, and a run's log keeps it."""
    for listener in list(_warning_listeners):  # Another thread may change the list.
        listener(Event.warning(code, text))


@contextmanager
def reporting_events(on_event: OnEvent) -> Iterator[None]:
    """Give `on_event` each warning of this process's radios as it arises, and each only once."""
    told: set[Event] = set()

    def tell(event: Event) -> None:
        if event not in told:
            told.add(event)
            on_event(event)

    _warning_listeners.append(tell)
    try:
        yield
    finally:
        _warning_listeners.remove(tell)


def reporting_warnings(listener: Callable[[str], None]) -> AbstractContextManager[None]:
    """Like `reporting_events`, but `listener` gets only the text of each radio's warning."""
    return reporting_events(lambda event: listener(event.text))
