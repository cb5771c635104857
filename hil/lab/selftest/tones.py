"""Listens to a radio's tone with its own receiver, for its gains, leakage, images and silence.

The receiver is tuned beside the transmitter. The leaked carrier then stands apart from the
receiver's DC, and the transmitter's image apart from the receiver's.
"""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
from msgspec.structs import replace

from hil.lab.selftest.measured import STEP, Level, PowerDown, Tone
from hil.lab.selftest.subject import Subject, sending
from testbed.arrays import Complex, Real
from testbed.errors import TestbedError
from testbed.radio.duplex import Duplex, DuplexSettings, Unmeasurable

# The tone's frequency and the receiver's detuning, in cycles a sample. Neither is a simple fraction
# of the sample rate, where a receiver has spurs of its own.
_TONE, _DETUNING = 0.151, 0.093
_DETUNES_DOWN = 1e9  # Hz. Above this carrier the receiver is tuned lower, to stay in its range.
_BLOCKS = 8  # the number of blocks whose spectra are averaged
# These are half-widths in FFT bins: of a weak line, of the tone, and of the stretch in which the
# noise around them is measured.
_LINE, _WIDE_LINE, _AROUND = 2, 16, 300
_SEEN = 1.5  # A line is seen if it adds so many times the noise's power to its bins.
# A block is used only if its tone has this share of the power in the strongest block. A weaker
# block has a gap.
_WHOLE = 0.9
_CLEAR = 100.0  # The tone must have so many times the power of the noise in its bins.
_LOUDEST = 0.5  # the highest peak of I or Q that is accepted, as a share of full scale
_GAIN_CHANGE = 20.0  # dB by which a gain changes at a time, in the search for a good level
_MOST_CHANGES = 8  # the most changes of gain in the search for a good level


class Spectra:
    """The spectra of some received blocks. Powers are in squared ADC counts, and frequencies in
    cycles a sample."""

    def __init__(self, blocks: list[Complex]) -> None:
        samples = np.array(blocks)
        self.peak = float(abs(samples.view(np.float32)).max())
        window = np.hanning(samples.shape[1])
        window /= math.sqrt(len(window) * np.sum(window**2))
        # The small constant gives a level in dB even to a radio that delivers only zeros.
        self._power: Real = abs(np.fft.fft(samples * window)) ** 2 + 1e-30  # [blocks, bins]

    def keep_whole(self, tone: float) -> None:
        """Drop the blocks that lack part of the tone, as at its start or after an underflow."""
        powers = self._near(tone, _WIDE_LINE).sum(axis=1)
        if powers.max() > _CLEAR * self.noise(tone, _WIDE_LINE):
            self._power = self._power[powers >= _WHOLE * powers.max()]

    def power(self, frequency: float, width: int = _LINE) -> float:
        """The power of a line, without the noise in its bins."""
        total = float(self._near(frequency, width).sum(axis=1).mean())
        return total - self.noise(frequency, width)

    def noise(self, frequency: float, width: int = _LINE) -> float:
        """The power that the noise beside a line puts into the line's own bins."""
        around = self._near(frequency, _AROUND).mean(axis=0)
        beside = np.delete(around, np.s_[_AROUND - _WIDE_LINE : _AROUND + _WIDE_LINE + 1])
        return float(beside.mean()) * (2 * width + 1)

    def level(self, frequency: float, reference: float) -> Level:
        """A line's level against the power `reference`, or its bound if the noise hides it."""
        power, least = self.power(frequency), _SEEN * self.noise(frequency)
        return Level(10 * math.log10(max(power, least) / reference), power > least)

    def _near(self, frequency: float, width: int) -> Real:
        bins = self._power.shape[1]
        return self._power[:, (round(frequency * bins) + np.arange(-width, width + 1)) % bins]


class ToneTests:
    """The measurements on one radio that need a tone. `tone` must come first."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._air = subject, subject.easy_air
        air, self._radio_can = self._air, subject.driver.capabilities
        # The receiver is tuned off the transmitter, so that leakage does not fall on its own DC.
        # `_carrier` is the transmitter's frequency as received, in cycles a sample.
        self._carrier = (
            _DETUNING if air.carrier > _DETUNES_DOWN or self._is_at_top() else -_DETUNING
        )
        self._rx_air = replace(air, carrier=air.carrier - self._carrier * air.sample_rate)
        self._sent = round(_TONE * air.block) / air.block  # A block holds whole cycles.
        self._heard = self._carrier + self._sent
        phases = 2 * np.pi * self._sent * np.arange(air.block)
        self._block = (subject.plan.amplitude * np.exp(1j * phases)).astype(np.complex64)
        self._tx_gain = subject.plan.tx_gain
        self._rx_gain = subject.rx_gain_within(self._rx_air.carrier)
        self._power: float | None = None  # the tone's power at those gains, once it has been heard
        self._why_unheard = "its tone could not be measured"

    def tone(self) -> Tone:
        """Find gains at which the tone is clear and does not clip, and measure the lines there."""
        try:
            spectra = self._at_a_good_level()
        except TestbedError as error:
            self._why_unheard = str(error)
            raise
        self._power = power = spectra.power(self._heard, _WIDE_LINE)
        return Tone(
            tx_gain=self._tx_gain,
            rx_gain=self._rx_gain,
            level=self._radio_can.dbfs(math.sqrt(power)),
            leakage=spectra.level(self._carrier, power / self._subject.plan.amplitude**2),
            tx_image=spectra.level(self._carrier - self._sent, power),
            rx_image=spectra.level(-self._heard, power),
        )

    def tx_step(self) -> float:
        """The dB by which the tone falls when the TX gain is STEP lower."""
        before, lower = self._reference(), self._tx_gain - STEP
        if lower < self._radio_can.tx_gain[0]:
            raise Unmeasurable(f"it has no TX gain {STEP:g} dB below {self._tx_gain:g} dB")
        return self._fall(before, lower, self._rx_gain)

    def rx_step(self) -> float:
        """The dB by which the tone falls when the RX gain is STEP lower."""
        before, lower = self._reference(), self._rx_gain - STEP
        if self._radio_can.rx_gain_steps:
            raise Unmeasurable(f"its RX gains are too uneven for a step of {STEP:g} dB")
        if lower < self._subject.rx_gains(self._rx_air.carrier)[0]:
            raise Unmeasurable(f"it has no RX gain {STEP:g} dB below {self._rx_gain:g} dB")
        return self._fall(before, self._tx_gain, lower)

    def power_down(self) -> PowerDown:
        """Listen for the tone and the carrier with only the oscillator off, and then powered down.

        The least gain alone hides a carrier from a receiver, so the oscillator is tested apart.
        """
        before, oscillator_off = self._reference(), None

        def what_is_left(radio: Duplex) -> Level:
            self._subject.read(radio, self._air.rx_buffers + 2)  # Skip blocks queued before.
            spectra = Spectra(self._subject.read(radio, 2 * _BLOCKS))
            levels = (spectra.level(line, before) for line in (self._heard, self._carrier))
            return max(levels, key=lambda level: (level.is_seen, level.db))

        with self._opened(self._tx_gain, self._rx_gain) as radio:
            with sending(radio, lambda number: radio.write(self._block)):
                if radio.stop_oscillator():
                    oscillator_off = what_is_left(radio)
                else:
                    self._subject.read(radio, _BLOCKS)
            radio.power_down()
            return PowerDown(oscillator_off=oscillator_off, powered_down=what_is_left(radio))

    def _at_a_good_level(self) -> Spectra:
        """Lower the gains while the tone is too loud, or raise the RX gain while it is faint."""
        if self._tx_gain < self._radio_can.tx_gain[0]:
            raise Unmeasurable(f"it cannot send as weakly as the file's {self._tx_gain:g} dB")
        least, most = self._subject.rx_gains(self._rx_air.carrier)
        least = min(least + STEP, most)  # This leaves room to lower the RX gain by STEP.
        self._rx_gain, was_loud = max(self._rx_gain, least), False
        for _ in range(_MOST_CHANGES):
            spectra = self._listen(self._tx_gain, self._rx_gain)
            is_loud = spectra.peak > _LOUDEST * self._radio_can.full_scale
            was_loud |= is_loud
            if is_loud and self._rx_gain > least:
                self._rx_gain = max(self._rx_gain - _GAIN_CHANGE, least)
            elif is_loud and self._tx_gain - _GAIN_CHANGE >= self._radio_can.tx_gain[0]:
                self._tx_gain -= _GAIN_CHANGE
            elif is_loud:
                break
            elif self._is_clear(spectra):
                return spectra
            elif self._rx_gain < most and not was_loud:
                self._rx_gain = min(self._rx_gain + _GAIN_CHANGE, most)
            else:
                raise Unmeasurable(
                    f"its receiver does not hear its own tone clearly at {self._tx_gain:g} dB. "
                    "Cable its TX to its RX through 30 dB to test this"
                )
        raise Unmeasurable("its receiver is overloaded at every gain. Put an attenuator before it")

    def _is_clear(self, spectra: Spectra) -> bool:
        power, noise = (
            spectra.power(self._heard, _WIDE_LINE),
            spectra.noise(self._heard, _WIDE_LINE),
        )
        return power > _CLEAR * noise

    def _reference(self) -> float:
        """Give the power at which `tone` heard the tone, or raise Unmeasurable if it did not."""
        if self._power is None:
            raise Unmeasurable(self._why_unheard)
        return self._power

    def _fall(self, before: float, tx_gain: float, rx_gain: float) -> float:
        """Give the dB by which the tone at these gains is weaker than the power `before`."""
        spectra = self._listen(tx_gain, rx_gain)
        after = max(spectra.power(self._heard, _WIDE_LINE), spectra.noise(self._heard))
        return 10 * math.log10(before / after)

    def _listen(self, tx_gain: float, rx_gain: float) -> Spectra:
        """Send the tone with these gains in dB, and give the spectra of what the radio hears."""
        with (
            self._opened(tx_gain, rx_gain) as radio,
            sending(radio, lambda number: radio.write(self._block)),
        ):
            blocks = self._subject.read(radio, 2 + _BLOCKS)
        spectra = Spectra(blocks[2:])  # The first blocks may hold the radio's settling.
        spectra.keep_whole(self._heard)
        return spectra

    @contextmanager
    def _opened(self, tx_gain: float, rx_gain: float) -> Iterator[Duplex]:
        self._subject.checkpoint()
        settings = DuplexSettings(self._air, tx_gain, self._rx_air, rx_gain)
        with closing(self._subject.driver.open_duplex(settings)) as radio:
            yield radio

    def _is_at_top(self) -> bool:
        return self._air.carrier + self._air.sample_rate > self._radio_can.carrier[1]
