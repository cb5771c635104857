"""One simulated radio: its crystal, oscillators, converters and their flaws.

Signal levels are in counts of a 12-bit converter, whatever kind of radio is simulated. Only an
ADC's output is in that ADC's own steps.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hil.sim.clock import Clock
from hil.sim.queues import RxQueue, TxQueue
from hil.sim.settings import DAC_FULL_SCALE, Settings, Tone
from testbed.arrays import Complex, Ints, Real
from testbed.experiment.makes import Make
from testbed.experiment.schema import DEFAULT_TX_GAIN
from testbed.radio.interface import ADC_FULL_SCALE

# `LEAKAGE` is the amplitude of the leaked carrier relative to full scale, and of a mixer's image
# relative to its signal.
LEAKAGE = 10 ** (-50 / 20)
# A receiver's DC offset, after the chip's DC correction, lies between these numbers of counts. The
# DC arises before the amplifier, so it falls when the gain is lowered.
_LEAST_DC, _MOST_DC = 0.3, 6.0
_PLL_ROUNDING = 1e-8  # the largest fractional error that the PLL adds to the sample clock's
_AGC_TARGET = ADC_FULL_SCALE * 10 ** (-11 / 20)  # the automatic gain's target, in counts rms
_AGC_WINDOW = 1.0  # dB from its target within which the automatic gain does not change
_CALIBRATION_TONE = 1 / 8  # the calibration tone's frequency in cycles a sample; assumed


@dataclass
class Captured:
    """A block of received samples, kept as the pieces in which it was simulated, with the truth
    about it.
    """

    pieces: list[Ints] = field(default_factory=list)  # int16 [samples, 2 * antennas]
    start: float = 0.0  # the true time in seconds of the block's first sample
    end: float = 0.0  # s: the true time at which USB can hand the block over
    # `slots` is each sender's signal alone and without noise, demodulated into
    # [antennas, radios, slots].
    slots: Complex | None = None
    # `channels` holds the true channels' magnitudes in the paper's units, as [antennas, nodes].
    channels: Real | None = None

    @property
    def iq(self) -> Ints:
        """The whole block, as int16 [samples, 2 * antennas]."""
        return self.pieces[0] if len(self.pieces) == 1 else np.concatenate(self.pieces)


class FrontEnd(RxQueue[Captured]):
    """A simulated radio's receive queue, together with its present gain and the block being
    filled.
    """

    def __init__(self) -> None:
        super().__init__()
        self.gain = Settings.rx_gain  # dB
        self.second_gain = Settings.rx_gain  # dB of the second receiver, if `second_rx_gain` is set
        self.antennas = 1  # how many antennas the stream carries, counting from the first
        self.filling = Captured()
        self.heard_until: int | None = None  # the sample index up to which reception is simulated


class SimRadio:
    """One radio's settings, queues, sample clock and analogue flaws."""

    def __init__(self, name: str, clock: Clock, rng: np.random.Generator, make: Make) -> None:
        self.name = name
        self.make = make
        self.clock = clock
        self.boot_settings = Settings(**make.boot)
        self.settings = self.boot_settings
        self.boots = 0
        self.calibrations: list[float] = []  # Hz: the TX LO at each burst of calibration tones
        self.tx = TxQueue(make.host_queue, make.radio_queue)
        self.rx = FrontEnd()
        self.rx.gain = self.settings.rx_gain
        self._rng, self.noise_rng = rng.spawn(2)
        leak, tx_image, rx_image, self._dc_phase = np.exp(2j * np.pi * rng.random(4)).tolist()
        self.leak: complex = leak * LEAKAGE * DAC_FULL_SCALE  # the leaked carrier, in DAC counts
        self.tx_image: complex = tx_image * LEAKAGE
        self.rx_image: complex = rx_image * LEAKAGE
        self.tx_phase, self.rx_phase = rng.random(2).tolist()  # the LOs' phases, in turns
        # The PLL adds a random rounding error to the sample rate, except in a radio with no clock
        # offset. Radios that share a reference clock have the same PLL settings, and so the same
        # rounding.
        self._rounding = 1 + (rng.uniform(-1, 1) * _PLL_ROUNDING if clock.offset else 0.0)
        self._index_origin = float(rng.random())
        # `rate` is the sample rate in Hz, as measured by the radio's own clock.
        self.rate = self.settings.sample_rate * self._rounding

    def index(self, time: float) -> float:
        """Give the radio's sample index, with its fraction, at the true `time` in seconds."""
        return self._index_origin + self.rate * self.clock.local(time)

    def index_of_reading(self, local: float) -> float:
        """Give the radio's sample index, with its fraction, when its own clock reads `local`
        seconds.
        """
        return self._index_origin + self.rate * local

    def time(self, index: float) -> float:
        """Give the true time in seconds at which the sample clock counts `index`."""
        return self.clock.true_time((index - self._index_origin) / self.rate)

    def configure(self, time: float, **changes: Any) -> None:
        """Change settings at a true time. An LO that is reprogrammed takes a new random phase."""
        if "rx_gain" in changes:
            changes["rx_gain"] = self.make.rx_gain(changes["rx_gain"])
        old, new = self.settings, replace(self.settings, **changes)
        self.settings = new
        # Both LOs get a new phase when they become equal or stop being equal, because the radio's
        # driver then reprograms both PLLs. A change of the reference does the same.
        both = (old.tx_lo == old.rx_lo) != (
            new.tx_lo == new.rx_lo
        ) or old.reference != new.reference
        if both or (old.tx_lo, old.tx_on) != (new.tx_lo, new.tx_on):
            self.tx_phase = self._rng.random()
        if both or (old.rx_lo, old.rx_on) != (new.rx_lo, new.rx_on):
            self.rx_phase = self._rng.random()
        if not new.agc:
            self.rx.gain = new.rx_gain
        if new.second_rx_gain is not None and not new.second_agc:
            self.rx.second_gain = new.second_rx_gain
        rate = new.sample_rate * self._rounding / new.reference
        self._index_origin += (self.rate - rate) * self.clock.local(time)
        self.rate = rate

    def reboot(self, time: float) -> None:
        self.boots += 1
        self.tx.stop(math.ceil(self.index(time)))
        self.rx.stop()
        self.configure(time, **vars(self.boot_settings))

    @property
    def true_rx_lo(self) -> float:
        """The frequency to which the receiver is really tuned, in Hz by the radio's own clock.

        A tuner with coarse steps does not hit `settings.rx_lo` exactly.
        """
        return self.make.tuned(self.settings.rx_lo) / self.settings.reference

    @property
    def tx_amplitude(self) -> float:
        """The transmit gain as a factor of amplitude: 1 at the default gain, with no FIR."""
        if self.settings.calibrating:
            return 10 ** (-DEFAULT_TX_GAIN / 20)
        return self.settings.fir_gain * 10 ** ((self.settings.tx_gain - DEFAULT_TX_GAIN) / 20)

    @property
    def rx_amplitude(self) -> float:
        """The receive gain as a factor of amplitude, which is 1 at the default gain."""
        return 10 ** ((self.rx.gain - self.make.default_rx_gain) / 20)

    @property
    def dc(self) -> complex:
        """The DC that the radio adds to what it receives, in counts."""
        return self._dc_phase * min(max(_MOST_DC * self.rx_amplitude, _LEAST_DC), _MOST_DC)

    def dac(self, first: int, end: int) -> Complex:
        """Give the DAC's input in counts, from the sample index `first` up to `end`.

        The caller may change the array.
        """
        if self.settings.dds or self.settings.calibrating:
            out = np.zeros(end - first, np.complex64)
            for tone in self._tones():
                turns = np.arange(first, end) * (tone.frequency / self.settings.sample_rate)
                wave = tone.scale * DAC_FULL_SCALE * np.sin(2 * np.pi * turns + tone.phase)
                out += 1j * wave if tone.on_q else wave
        else:
            out = self.tx.played(first, end)
        if self.settings.iq_matrix != Settings.iq_matrix:
            matrix = np.array(self.settings.iq_matrix, np.float32).reshape(2, 2)
            out = (out.view(np.float32).reshape(-1, 2) @ matrix.T).view(np.complex64)[:, 0]
        return out

    def _tones(self) -> tuple[Tone, ...]:
        if not self.settings.calibrating:
            return self.settings.tones
        frequency = _CALIBRATION_TONE * self.settings.sample_rate
        return Tone(frequency, 1.0, math.pi / 2, False), Tone(frequency, 1.0, 0.0, True)

    def control_gain(self, signal: Complex, thermal_noise: float) -> None:
        """Update the automatic gain once, from a `signal` in ADC counts that was received at the
        present gain.
        """
        power = float(np.mean(abs(signal) ** 2)) + thermal_noise * self.rx_amplitude**2
        self.rx.gain = self._automatic_gain(self.rx.gain, power)

    def second_receiver_factor(self, signal: Complex, thermal_noise: float) -> float:
        """Give the second receiver's gain over the first's, as a factor of amplitude.

        `signal` is the second antenna's, at the first receiver's gain. The second receiver's
        automatic gain, if it is on, takes a step on that signal first.
        """
        rx = self.rx
        if self.settings.second_agc:
            power = float(np.mean(abs(signal) ** 2)) + thermal_noise * self.rx_amplitude**2
            power *= 10 ** ((rx.second_gain - rx.gain) / 10)
            rx.second_gain = self._automatic_gain(rx.second_gain, power)
        return 10 ** ((rx.second_gain - rx.gain) / 20)

    def _automatic_gain(self, gain: float, power: float) -> float:
        """The automatic control's next gain in dB, if `power` counts^2 reach the ADC at `gain`."""
        short = 10 * math.log10(_AGC_TARGET**2 / (power + self.make.adc_noise))
        if abs(short) <= _AGC_WINDOW:
            return gain
        return self.make.rx_gain(min(max(gain + round(short), -3), 71))


def to_dac(iq: Ints, out: Complex | None = None) -> Complex:
    """Convert int16 [samples, 2] to the DAC's input, as complex64 counts.

    The DAC takes the 12 high bits.
    """
    if out is None:
        out = np.empty(iq.size // 2, np.complex64)
    out.view(np.float32)[:] = iq.reshape(-1) >> 4
    return out
