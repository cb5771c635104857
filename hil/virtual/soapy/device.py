"""What the virtual RTL-SDR and the virtual USRP share: a device as SoapySDR presents it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged
from hil.sim.radio import SimRadio
from hil.virtual.soapy.wire import Range, RemoteError

TX, RX = 0, 1  # SoapySDR's directions


@dataclass
class Channel:
    """One receiver or transmitter: what it can do, and its settings as a client reads them back."""

    direction: int
    number: int
    antennas: list[str]
    gain_names: list[str]
    gain_range: Range  # dB, counted upward
    frequency_ranges: list[Range]  # Hz
    rate_ranges: list[Range]  # Hz
    bandwidth_ranges: list[Range]  # Hz
    antenna: str
    rate: float
    bandwidth: float
    frequency: float = 100e6
    gain: float = 0.0
    agc: bool = False

    @property
    def has_agc(self) -> bool:
        return self.direction == RX


class Buffers(NamedTuple):
    """How a module buffers a stream. All three are counts of samples."""

    queue: int  # what the host's buffers hold together
    transfer: int  # Received samples reach the host only when so many have come.
    packet: int  # the most that one read gives


class Device(ABC):
    """A radio from the moment that a client opens it until the client lets go.

    Opening resets the radio's settings. A call raises Unplugged once the radio has been unplugged,
    even if it is back.
    """

    not_available: ClassVar[str]  # what the module says if the radio is absent or in use
    driver_key: ClassVar[str]
    formats: ClassVar[tuple[str, ...]]
    native_format: ClassVar[str]
    hardware_key: str
    hardware_info: dict[str, str]
    channels: list[Channel]

    def __init__(self, bench: LiveBench, radio: SimRadio, arguments: Mapping[str, str]) -> None:
        self.bench, self.radio, self.arguments = bench, radio, arguments
        self._boot = radio.boots

    @classmethod
    @abstractmethod
    def listing(cls, bench: LiveBench, radio: SimRadio) -> dict[str, str]:
        """Give what a search finds out about the radio without opening it."""

    @abstractmethod
    def buffers(self, direction: int, arguments: Mapping[str, str]) -> Buffers:
        """Give the buffers of a stream that is set up with these stream `arguments`."""

    @abstractmethod
    def set_gain(self, channel: Channel, gain: float) -> None: ...

    @abstractmethod
    def set_agc(self, channel: Channel, agc: bool) -> None: ...

    @abstractmethod
    def set_frequency(self, channel: Channel, frequency: float) -> None: ...

    @abstractmethod
    def set_rate(self, channel: Channel, rate: float) -> None: ...

    def set_bandwidth(self, channel: Channel, bandwidth: float) -> None:
        """Keep the value for reading back. The simulator has no analogue filter to set."""
        channel.bandwidth = channel.bandwidth_ranges[0].nearest(bandwidth)

    def set_antenna(self, channel: Channel, antenna: str) -> None:
        """Keep the name for reading back. In the simulator, every socket has the same antenna."""
        if antenna not in channel.antennas:
            raise RemoteError(f"the antennas are {', '.join(channel.antennas)}, not {antenna!r}")
        channel.antenna = antenna

    def side(self, direction: int) -> list[Channel]:
        """Give the channels of one direction."""
        return [channel for channel in self.channels if channel.direction == direction]

    def channel(self, direction: int, number: int) -> Channel:
        """Give a channel, or raise RemoteError."""
        if not 0 <= number < len(side := self.side(direction)):
            name = "TX" if direction == TX else "RX"
            raise RemoteError(f"the {self.hardware_info['label']} has no {name} channel {number}")
        return side[number]

    def answer(self) -> float:
        """Wait while the radio hangs, and give the air time at which it accepts a request."""
        asked = self.bench.answer(self.radio)
        self.require_same_boot()
        return asked

    def configure(self, **settings: Any) -> None:
        """Change the simulated radio's settings."""
        self.require_same_boot()
        self.bench.configure(self.radio, **settings)

    def require_same_boot(self) -> None:
        """Raise Unplugged if the radio has been unplugged since this device was opened."""
        if self.radio.boots != self._boot:
            raise Unplugged
