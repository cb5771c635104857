"""An RTL-SDR with an R820T tuner, as SoapySDR's module `rtlsdr` presents it."""

import math
from collections.abc import Mapping

from hil.sim.live import LiveBench
from hil.sim.radio import SimRadio
from hil.virtual.soapy.device import RX, Buffers, Channel, Device
from hil.virtual.soapy.packets import whole
from hil.virtual.soapy.wire import Range, RemoteError
from testbed.radio.capabilities import RTLSDR

_SERIAL = "00000001"  # Nearly all dongles leave the factory with this serial.
_BUFFER_BYTES, _BUFFERS = 262_144, 15  # the defaults of the stream arguments `bufflen`, `buffers`
_USB_PACKET = 512  # bytes; librtlsdr ignores a `bufflen` that is no multiple of this


class RtlSdr(Device):
    """A dongle. What a client reads back is what it has set, and not what the tuner took."""

    not_available = "Unable to open RTL-SDR device"
    driver_key = "RTLSDR"
    hardware_key = "R820T"
    formats = ("CS8", "CS16", "CF32")
    native_format = "CS8"

    def __init__(self, bench: LiveBench, radio: SimRadio, arguments: Mapping[str, str]) -> None:
        super().__init__(bench, radio, arguments)
        self.hardware_info = {"index": "0", "label": self.listing(bench, radio)["label"]}
        receiver = Channel(
            direction=RX,
            number=0,
            antennas=["RX"],
            antenna="RX",
            gain_names=["TUNER"],
            gain_range=Range(*RTLSDR.rx_gain),
            frequency_ranges=[Range(*RTLSDR.carrier)],
            rate_ranges=[Range(225_001, 300_000), Range(*RTLSDR.sample_rate)],
            rate=2.048e6,
            bandwidth_ranges=[Range(0, 8e6)],
            bandwidth=2.048e6,
        )
        self.channels = [receiver]
        # The tuner starts with its automatic gain on, although the module says that it is off.
        self.configure(sample_rate=receiver.rate, rx_lo=receiver.frequency, agc=True)

    @classmethod
    def listing(cls, bench: LiveBench, radio: SimRadio) -> dict[str, str]:
        label = f"Virtual RTL-SDR :: {_SERIAL}"
        return {"driver": "rtlsdr", "label": label, "serial": _SERIAL, "tuner": "R820T"}

    def buffers(self, direction: int, arguments: Mapping[str, str]) -> Buffers:
        length = whole(arguments, "bufflen", _BUFFER_BYTES, 1, 2**22)
        samples = (_BUFFER_BYTES if length % _USB_PACKET else length) // 2
        count = whole(arguments, "buffers", _BUFFERS, 1, 4096)
        return Buffers(queue=count * samples, transfer=samples, packet=samples)

    def set_gain(self, channel: Channel, gain: float) -> None:
        """Take the lowest step that reaches the gain's whole decibels, and end the automatic gain.

        The module drops the fraction, so that 43.9 dB gives the step of 43.4 dB.
        """
        channel.gain = channel.gain_range.nearest(gain)
        step = min(step for step in RTLSDR.rx_gain_steps if step >= math.floor(channel.gain))
        self.configure(rx_gain=step, agc=False)

    def set_agc(self, channel: Channel, agc: bool) -> None:
        """Switch the automatic gain. Switching it off leaves the tuner at its lowest gain."""
        channel.agc = agc
        self.configure(agc=agc, rx_gain=channel.gain_range.lowest)

    def set_frequency(self, channel: Channel, frequency: float) -> None:
        if not _holds(channel.frequency_ranges, frequency):
            raise RemoteError("setFrequency failed")
        channel.frequency = math.floor(frequency)
        self.configure(rx_lo=channel.frequency)

    def set_rate(self, channel: Channel, rate: float) -> None:
        if not _holds(channel.rate_ranges, rate):
            raise RemoteError("setSampleRate failed: RTL-SDR does not support this sample rate")
        channel.rate = math.floor(rate)
        self.configure(sample_rate=channel.rate)


def _holds(ranges: list[Range], value: float) -> bool:
    return any(each.lowest <= value <= each.highest for each in ranges)
