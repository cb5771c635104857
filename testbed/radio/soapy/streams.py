"""A SoapySDR radio as a receiver, and a USRP as a transmitter."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex
from testbed.errors import InputError, RadioError
from testbed.experiment.rules import require_capable
from testbed.experiment.schema import Air
from testbed.experiment.units import format_number
from testbed.payload import tuning_tolerance
from testbed.radio.interface import TX_GAIN_STEP, round_tx_gain
from testbed.radio.soapy import device as devices
from testbed.radio.soapy.description import Description, Format, stream_format
from testbed.radio.soapy.device import Device
from testbed.radio.soapy.helper import RX, TX

_USRP_PACKET = 2040  # samples in one of a B200's USB frames
_RTL_BUFFER = 16384  # bytes: the shortest buffer that librtlsdr advises; its default is 16 of them
_REMOTE_HEADERS = 72  # bytes of `remote:mtu` that carry no samples
_LEEWAY = 0.5  # s beyond the helper's own time-out, after which the helper counts as hung
# The fusion center infers a sample clock's error from the carrier's, so a rate or a carrier that
# is off by this share gets a warning.
_NOTICEABLE = 0.5e-6
_NOTICEABLE_GAIN = 0.5  # dB


class Taken(NamedTuple):
    """The settings that a radio has really taken."""

    carrier: float  # Hz
    sample_rate: float  # Hz
    gain: float  # dB, as `rx_gain` or `tx_gain` counts it


def usrp_queues(air: Air) -> dict[str, str]:
    """Give the arguments that size a B200's queues on the host, which it takes as it is opened."""
    sending = math.ceil((air.tx_buffers - 1) * air.block / _USRP_PACKET)
    receiving = math.ceil(air.rx_buffers * air.block / _USRP_PACKET)
    return {
        "num_send_frames": str(min(max(sending, 4), 256)),
        "num_recv_frames": str(min(max(receiving, 16), 256)),
    }


class _Stream:
    """What the two directions share. `release` closes the device."""

    def __init__(self, device: Device, air: Air, form: Format, release: Callable[[], None]) -> None:
        self._device, self._air, self._format, self._release = device, air, form, release
        weakref.finalize(self, release)  # The radio is also released if this object is dropped.
        self._size = 2 * np.dtype(form.part).itemsize  # bytes of a sample
        self._patience = devices.TIMEOUT
        self._limit = self._patience + _LEEWAY + air.block / air.sample_rate
        self._blocks, self._had_gap = 0, False

    def close(self) -> None:
        self._release()

    def _take_gap(self) -> bool:
        had_gap, self._had_gap = self._had_gap, False
        return had_gap

    def _tune(self, direction: int, channel: int) -> tuple[float, float]:
        """Set the sample rate and the carrier, and give the carrier and the rate as read back."""
        device, air = self._device, self._air
        shown = format_number(air.sample_rate, "Hz")
        setting = ("setSampleRate", direction, channel, air.sample_rate)
        device.call(f"set air.sample_rate to {shown}", *setting)
        rate = self._read_back("getSampleRate", direction, channel, "sample_rate")
        shown = format_number(air.carrier, "Hz")
        setting_carrier = ("setFrequency", direction, channel, air.carrier, None)
        device.call(f"set air.carrier to {shown}", *setting_carrier)
        return self._read_back("getFrequency", direction, channel, "carrier"), rate

    def _read_back(self, function: str, direction: int, channel: int, key: str) -> float:
        """Give the value in Hz that the radio has for `air.key`. Raises InputError if the value is
        too far from the experiment's."""
        device, asked = self._device, float(getattr(self._air, key))
        taken = device.optional("call", function, direction, channel)
        if not taken:
            device.warn(f"cannot read its {key} back, so the run assumes that it is air.{key}")
            return asked
        text = f"air.{key} is {asked:.12g} Hz, and the radio has taken {taken:.12g} Hz"
        if not abs(taken / asked - 1) <= tuning_tolerance(self._air):
            raise InputError(f"{device.name}: {text}. Choose a value that every radio has")
        if abs(taken / asked - 1) > _NOTICEABLE:
            device.warn(f"{text}, so the frames' timing will drift a little", "setting_differs")
        return float(taken)

    def _remote_arguments(self, channels: int, window: int) -> dict[str, str]:
        """Give SoapyRemote's stream arguments, with about `window` packets under way at most.

        A block is at least two packets, and TCP loses none of them.
        """
        if not self._device.is_remote:
            return {}
        packets = max(2, math.ceil(self._air.block / _USRP_PACKET))
        mtu = _REMOTE_HEADERS + math.ceil(self._air.block / packets) * self._size * channels
        return {"remote:prot": "tcp", "remote:mtu": str(mtu), "remote:window": str(window * mtu)}


class SoapyRx(_Stream):
    """A SoapySDR radio as an RxRadio, with its automatic gain off.

    Without `overlap`, a SoapyRemote server learns of each packet that has been read.
    """

    def __init__(
        self,
        device: Device,
        radio: Description,
        air: Air,
        gain: float,
        antennas: int,
        overlap: bool,
        release: Callable[[], None],
    ) -> None:
        super().__init__(device, air, radio.rx_format, release)
        settings = {"carrier": air.carrier, "sample_rate": air.sample_rate, "rx_gain": gain}
        require_capable(radio.capabilities, device.name, settings)
        self._antennas = antennas
        for channel in reversed(range(antennas)):
            tuning = self._tune(RX, channel)
            if not radio.capabilities.kind:  # An RTL-SDR and a USRP filter to suit their rate.
                device.optional("call", "setBandwidth", RX, channel, air.sample_rate)
            self.taken = Taken(*tuning, self._set_gain(radio, channel, gain))
        # SoapyRemote confirms each packet only if its window has fewer than 16.
        window = max(15, 2 * air.rx_buffers) if overlap else 15
        self._arguments = self._remote_arguments(antennas, window)
        if radio.make == "rtlsdr":
            buffers = math.ceil(air.rx_buffers * air.block * 2 / _RTL_BUFFER)
            self._arguments |= {"bufflen": str(_RTL_BUFFER), "buffers": str(max(buffers, 4))}

    def _set_gain(self, radio: Description, channel: int, asked: float) -> float:
        """Switch the automatic gain off, set the nearest gain, and give the gain in force in dB."""
        device, gain = self._device, radio.capabilities.nearest_rx_gain(asked)
        # A USRP without an automatic gain refuses this call, and its gain is manual anyway.
        if device.optional("call", "setGainMode", RX, channel, False) is None and (
            radio.make != "usrp"
        ):
            device.warn(
                "cannot switch its automatic gain off. If it has one, results will be wrong"
            )
        device.call(f"set rx_gain to {gain:g} dB", "setGain", RX, channel, gain)
        # An RTL-SDR reads back whatever it was asked, so it is asked only for gains that it has.
        taken = device.optional("call", "getGain", RX, channel)
        taken = round(taken, 3) if taken is not None and math.isfinite(taken) else gain
        if abs(taken - asked) > _NOTICEABLE_GAIN:
            device.warn(
                f"rx_gain is {asked:g} dB, and the radio has taken {taken:g} dB", "setting_differs"
            )
        if radio.make == "rtlsdr" and not radio.capabilities.rx_gain_steps:
            device.warn(f"its tuner's steps are not known, so its gain is only near {taken:g} dB")
        return float(taken)

    def read(self) -> Complex:
        device, antennas = self._device, self._antennas
        if not self._blocks:  # The stream begins only now, so that no stale samples are queued.
            device.ask(
                "receive", "start", RX, self._format.name, antennas, self._arguments, side=RX
            )
        asked = (self._air.block, self._size, antennas, self._patience)
        data, had_gap = device.ask("receive", "read", *asked, side=RX, limit=self._limit)
        self._had_gap |= had_gap and self._blocks > 0
        self._blocks += 1
        parts = np.frombuffer(data, self._format.part).astype(np.float32)
        parts -= self._format.zero
        samples = parts.view(np.complex64)
        return samples if antennas == 1 else samples.reshape(antennas, -1)

    def overflowed(self) -> bool:
        return self._take_gap()


class SoapyTx(_Stream):
    """A USRP as a TxRadio. A `gain` of 0 dB is the radio's highest."""

    def __init__(
        self, device: Device, radio: Description, air: Air, gain: float, release: Callable[[], None]
    ) -> None:
        settings = {"carrier": air.carrier, "sample_rate": air.sample_rate, "tx_gain": gain}
        require_capable(radio.capabilities, device.name, settings)
        if radio.tx_gains is None:
            raise RadioError(f"{device.name}: it states no range of TX gains, so no gain is safe")
        super().__init__(device, air, stream_format(device, TX), release)
        self._least, self._most, step = radio.tx_gains
        # A radio with coarser steps than the usual would round to the nearest, which may be above a
        # host's limit. The gain is therefore rounded down here.
        step = max(step, TX_GAIN_STEP)
        rounded = math.floor(round_tx_gain(gain) / step + 1e-6) * step
        rounded = max(rounded, self._least - self._most)
        if abs(rounded - gain) > 1e-6:
            device.warn(
                f"tx_gain is {gain:g} dB, and the radio has {rounded:g} dB", "setting_differs"
            )
        mute(device, radio)
        self.taken = Taken(*self._tune(TX, 0), rounded)

    def write(self, block: Complex) -> None:
        if block.shape != (self._air.block,):
            raise ValueError(f"a block has {self._air.block} samples, not the shape {block.shape}")
        if not self._blocks:
            self._power_up()
        form = self._format
        parts = np.nan_to_num(np.ascontiguousarray(block, np.complex64).view(np.float32))
        parts = parts.clip(-1.0, 1.0) * np.float32(form.full_scale)
        if form.name != "CF32":
            parts = np.rint(parts).clip(None, np.iinfo(form.part).max)
        data = parts.astype(form.part).tobytes()
        had_gap = self._device.ask(
            "transmit", "write", data, self._size, self._patience, limit=self._limit
        )
        self._blocks += 1
        self._had_gap |= had_gap and self._blocks > 1

    def underflowed(self) -> bool:
        return self._take_gap()

    def power_down(self) -> None:
        self._blocks, self._had_gap = 0, False
        self._device.ask("power the transmitter down", "power_down")

    def _power_up(self) -> None:
        """Set the gain, read it back before any sample is sent, and start a stream."""
        device, doing, gain = self._device, "power the transmitter up", self.taken.gain
        device.ask(doing, "power_up", self._most + gain, self._least)
        if (taken := device.optional("call", "getGain", TX, 0)) is not None:
            taken -= self._most
            text = f"tx_gain is {gain:g} dB, and the radio has taken {taken:g} dB"
            if not taken <= gain + TX_GAIN_STEP / 2:
                self.power_down()
                raise RadioError(f"{device.name}: {text}, which is more. Choose another tx_gain")
            if taken < gain - TX_GAIN_STEP / 2:
                device.warn(text, "setting_differs")
        # Packets under way to a SoapyRemote server lengthen the queue, so few are allowed.
        device.ask(doing, "start", TX, self._format.name, 1, self._remote_arguments(1, window=4))


def mute(device: Device, radio: Description) -> None:
    """Give every transmitter of the radio its least gain. Only a USRP's refusal is an error."""
    for channel in range(radio.transmitters):
        setting = ("setGain", TX, channel, radio.tx_gains[0] if radio.tx_gains else 0.0)
        if radio.make == "usrp" and channel == 0:
            device.call("power the transmitter down", *setting)
        else:
            device.optional("call", *setting)
