"""A USRP B200, or a B210 with two antennas, as SoapySDR's module `uhd` presents it."""

import hashlib
from collections.abc import Mapping

from hil.sim.faults import FC
from hil.sim.live import LiveBench
from hil.sim.radio import SimRadio
from hil.virtual.soapy.device import RX, TX, Buffers, Channel, Device
from hil.virtual.soapy.packets import whole
from hil.virtual.soapy.wire import Range
from testbed.radio.capabilities import USRP_B200

_TX_GAINS = Range(0.0, -USRP_B200.tx_gain[0], 0.25)  # dB, counted upward
_RX_GAINS = Range(*USRP_B200.rx_gain, 1.0)
_FIRST_RATE = 250e3  # Hz
# These are the defaults of the device arguments `num_send_frames` and `send_frame_size`, and of
# their counterparts with `recv`. A frame of that size holds 2,040 samples.
_FRAMES, _FRAME_BYTES = 16, 8176
_FRAME_HEADER = 16  # bytes


class Usrp(Device):
    """A USRP on USB. A value outside a range is moved into the range, with no error."""

    not_available = "LookupError: KeyError: No devices found for type=b200"
    driver_key = "b200"
    formats = ("CS8", "CS16", "CF32", "CF64")
    native_format = "CS16"

    def __init__(self, bench: LiveBench, radio: SimRadio, arguments: Mapping[str, str]) -> None:
        super().__init__(bench, radio, arguments)
        listing = self.listing(bench, radio)
        self.hardware_key = listing["product"]
        self.hardware_info = {
            "label": listing["label"],
            "mboard_id": listing["product"],
            "mboard_name": listing["name"],
            "mboard_serial": listing["serial"],
            "fw_version": "8.0",
            "fpga_version": "16.0",
        }
        numbers = range(2 if self.hardware_key == "B210" else 1)
        self.channels = [
            _channel(direction, number) for direction in (TX, RX) for number in numbers
        ]
        first = self.channels[0]
        self.configure(sample_rate=first.rate, tx_lo=first.frequency, rx_lo=first.frequency)
        for channel in self.channels:
            self._apply_gain(channel)

    @classmethod
    def listing(cls, bench: LiveBench, radio: SimRadio) -> dict[str, str]:
        has_two_antennas = radio is bench.radios[FC] and bench.air.experiment.fc.antennas > 1
        product = "B210" if has_two_antennas else "B200"
        digest = hashlib.sha256(f"virtual USRP {radio.name}".encode(errors="replace"))
        serial = digest.hexdigest()[:7].upper()
        return {
            "driver": "uhd",
            "type": "b200",
            "label": f"Virtual USRP {product} {serial}",
            "name": "Virtual",
            "product": product,
            "serial": serial,
        }

    def buffers(self, direction: int, arguments: Mapping[str, str]) -> Buffers:
        """Size the buffers from the device's arguments. UHD ignores a stream's for a USB radio.

        The simulator never makes a transmit queue shorter than the default, and adds the queue
        inside the radio.
        """
        side = "send" if direction == TX else "recv"
        frames = whole(self.arguments, f"num_{side}_frames", _FRAMES, 1, 4096)
        size = whole(self.arguments, f"{side}_frame_size", _FRAME_BYTES, 512, 16384)
        samples = (size - _FRAME_HEADER) // 4
        return Buffers(queue=frames * samples, transfer=1, packet=samples)

    def set_gain(self, channel: Channel, gain: float) -> None:
        channel.gain = channel.gain_range.nearest(gain)
        self._apply_gain(channel)

    def set_agc(self, channel: Channel, agc: bool) -> None:
        channel.agc = agc and channel.has_agc
        self._apply_gain(channel)

    def set_frequency(self, channel: Channel, frequency: float) -> None:
        """Tune a direction's LO, which the two channels of a B210 share."""
        frequency = channel.frequency_ranges[0].nearest(frequency)
        for each in self.side(channel.direction):
            each.frequency = frequency
        self.configure(**{"tx_lo" if channel.direction == TX else "rx_lo": frequency})

    def set_rate(self, channel: Channel, rate: float) -> None:
        rate = channel.rate_ranges[0].nearest(rate)
        for each in self.side(channel.direction):
            each.rate = rate
        self.configure(sample_rate=rate)

    def _apply_gain(self, channel: Channel) -> None:
        """Give the simulator a channel's gain. The second transmitter is not on the air."""
        if (channel.direction, channel.number) == (TX, 0):
            self.configure(tx_gain=channel.gain - _TX_GAINS.highest)
        elif (channel.direction, channel.number) == (RX, 0):
            self.configure(rx_gain=channel.gain, agc=channel.agc)
        elif channel.direction == RX:
            self.configure(second_rx_gain=channel.gain, second_agc=channel.agc)


def _channel(direction: int, number: int) -> Channel:
    antennas = ["TX/RX"] if direction == TX else ["TX/RX", "RX2"]
    return Channel(
        direction=direction,
        number=number,
        antennas=antennas,
        antenna=antennas[-1],
        gain_names=["PGA"],
        gain_range=_TX_GAINS if direction == TX else _RX_GAINS,
        frequency_ranges=[Range(*USRP_B200.carrier)],
        rate_ranges=[Range(*USRP_B200.sample_rate)],
        rate=_FIRST_RATE,
        bandwidth_ranges=[Range(200e3, 56e6)],
        bandwidth=56e6,
    )
