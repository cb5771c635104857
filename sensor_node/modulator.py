"""Makes the samples of one frame from a command and the observations."""

import cmath
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from sensor_node.safety import EnergyWindow, Excess, limited
from sensor_node.sources import Source
from testbed.arrays import Complex, Ints
from testbed.experiment import Experiment
from testbed.frame import FULL_SCALE, Layout, hashed_uniform, oscillator
from testbed.link.messages import Load, Report, Steer, Values
from testbed.payload import Prediction, payload_of
from testbed.radio.capabilities import PLUTO, Capabilities

# A frame's data is dithered if the amplitude of its precoded pilots is under `_FAINT` steps of the
# DAC. The data itself lies some 11 dB below those pilots.
_FAINT = 32
_DITHER_PERIOD = 8191  # the number of samples after which the dither repeats


class Data(NamedTuple):
    """What a node sends in the data slots of one frame."""

    gain: complex  # the gain applied: the commanded one, or less to keep within the limits
    values: Complex  # the observations [steps] before the gain; zero where one is missing
    missing: tuple[int, ...] = ()  # the steps whose readings are missing


_NO_DATA = Data(0j, np.zeros(0, complex))


class Sender:
    """Takes each frame's readings, and lowers the gain where they would break the node's limits."""

    def __init__(self, experiment: Experiment, node: int, layout: Layout, source: Source) -> None:
        self.precoded = payload_of(experiment).precoded_amplitude(layout)
        self._source, self._node = source, experiment.nodes[node]
        process = experiment.process
        self._has_gaps = bool(process.readings or process.source or self._node.sensor)
        self._full_scale = layout.full_scale(self._node.power_limit)
        self._excess = Excess(layout.step_rate)
        # Only a live sensor gets a limit on its energy in each second. The power of any other
        # source is known beforehand, so its power limit is kept on the mean over the run.
        is_live = self._node.sensor and not process.readings
        self._window = EnergyWindow(self._node.power_limit, layout) if is_live else None

    def data(
        self, gain: complex, prediction: Prediction | None, first: int, count: int, index: int = 0
    ) -> Data:
        """Give the gain and the values that the node sends in the `count` steps from `first` on.

        `index` is the node's sample at which the frame with those steps begins.
        """
        values = self._source.take(first, count)
        missing: tuple[int, ...] = ()
        # With no readings the gain is zero, so the precoded pilots stay off too. Otherwise the
        # fusion center would take the silence for a reading of zero.
        if values is None:
            return Data(0j, np.zeros(count, complex))
        if prediction:
            values = values - prediction.values(first, count)
        if self._has_gaps and (gaps := np.isnan(values)).any():
            if gaps.all():
                return Data(0j, np.zeros(count, complex))
            values, missing = np.where(gaps, 0, values), tuple(np.flatnonzero(gaps).tolist())

        power = self._source.power
        if prediction:
            expected = prediction.error_variance(first + count // 2) + self._node.noise_variance
            square = float(np.vdot(values, values).real)
            power = self._excess.power(expected, square, count - len(missing))
        gain = limited(gain, self._node.power_limit, power)
        # The gain is lowered until the largest value fits the DAC, because the fusion center is
        # told of a lower gain, whereas it would not notice a clipped value.
        magnitudes = abs(values)
        peak = max(magnitudes.item(magnitudes.argmax()), self.precoded) if count else self.precoded
        gain = limited(gain, self._full_scale**2 * (1 + 1e-9), peak**2)
        if self._window and count:
            gain = self._window.spend(gain, float(magnitudes @ magnitudes), count, index)
        return Data(gain, values, missing)


@cache
def _dither(dac_step: float) -> Complex:
    """Give dither noise that is uniform over one step of the DAC on I and on Q, as complex64
    [_DITHER_PERIOD].
    """
    draws = hashed_uniform((1 << 39) + np.arange(2 * _DITHER_PERIOD)) - 0.5
    return (draws * dac_step).astype(np.float32).view(np.complex64)


class Modulator:
    """Makes a tracking node's frames: its data, its pilots, and their pre-compensation."""

    def __init__(
        self,
        experiment: Experiment,
        node: int,
        layout: Layout,
        source: Source,
        radio: Capabilities = PLUTO,
    ) -> None:
        self._dac_step, self._faint = radio.dac_step, _FAINT * radio.dac_step
        self._layout, self._sender = layout, Sender(experiment, node, layout, source)
        power_limit = experiment.nodes[node].power_limit
        self._to_dac = FULL_SCALE / layout.full_scale(power_limit)
        self._first_slot = int(layout.first_slots[node])
        self._pilots = np.zeros(layout.slots, np.complex64)
        amplitude = layout.pilot_amplitude(power_limit) * self._to_dac
        self._pilots[layout.pilots] = layout.code_book[node] * amplitude
        self._steps, self._node = experiment.steps, node
        self.energy = 0.0  # the energy sent in the data slots since the last report
        self.ending = False  # whether the last frame held the run's last step
        self._edges = np.arange(layout.slots + 1.0) * layout.air.slot
        # `_radians` holds j 2 pi n for each sample n of one slot, and then for the first sample of
        # each slot. Times a frequency in cycles a sample, it gives the exponents of the carrier.
        self._radians = 1j * math.tau * np.append(np.arange(layout.air.slot), self._edges[:-1])

    def take(self, message: Load | Values) -> None:
        """Accept a message that carries part of a vector.

        A node that tracks sends no vectors, so it ignores the message.
        """

    def start_of(self, command: Steer, frame: int) -> float:
        """Give the node's sample index at which `frame` starts, extrapolated from a command's
        timing."""
        return command.start + (frame - command.frame) * self._layout.length * command.ratio

    def frame(self, command: Steer, frame: int, index: int, lead: int) -> tuple[Complex, Report]:
        """Make the node's samples from its sample `index` to the end of `frame`, and the Report of
        what they hold."""
        layout, start = self._layout, self.start_of(command, frame)
        symbols, data = self._symbols(command, frame, index)
        phase, cycles, turns = self._carrier(command, frame, index, start)
        samples = self._carried(symbols, start - index, command.ratio, cycles, turns)
        if 0 < abs(data.gain) * self._to_dac * self._sender.precoded < self._faint:
            # Dither is added to faint data, because it turns the distortion from the DAC's rounding
            # into harmless noise.
            count = min(len(samples), layout.silent * layout.air.slot)
            samples[:count] += _dither(self._dac_step)[
                (frame * 977 + self._node * 131 + np.arange(count)) % _DITHER_PERIOD
            ]
        sent = (start, command.ratio, phase, command.rate, (data.gain.real, data.gain.imag))
        about = (command.basis, self.energy, data.missing, command.prediction)
        return samples, Report(command.epoch, frame, *sent, lead, *about)

    def _carrier(
        self, command: Steer, frame: int, index: int, start: float
    ) -> tuple[float, float, float]:
        """Compute the pre-compensated carrier of a `frame` that starts at the node's sample
        `start`.

        Gives the pre-compensation's phase in rad at the middle of the data, the carrier's frequency
        in cycles a sample, and the carrier's phase in cycles at the sample `index`.
        """
        layout, rate = self._layout, command.rate / self._layout.air.sample_rate
        phase = math.remainder(
            command.phase + rate * (frame - command.frame) * layout.length, math.tau
        )
        at_index = phase + rate * ((index - start) / command.ratio - layout.data_time)
        cycles = command.carrier + rate / command.ratio / math.tau
        return phase, cycles, command.carrier * index + at_index / math.tau

    def _carried(
        self, symbols: Complex, start: float, ratio: float, cycles: float, turns: float
    ) -> Complex:
        """Turn a frame's `symbols` into samples: each is held for its slot, on the carrier exp(2 pi
        j (turns + cycles n))."""
        layout = self._layout
        if abs(start) < 0.5 and abs(start + layout.length * (ratio - 1)) < 0.5:
            # In most frames every slot has its nominal length, so one outer product makes all the
            # samples.
            carrier = np.exp(self._radians * cycles).astype(np.complex64)
            firsts = symbols * carrier[layout.air.slot :]
            firsts *= cmath.rect(1, math.tau * (turns % 1))
            return firsts[:, None].dot(carrier[None, : layout.air.slot]).ravel()
        edges = self._slot_edges(start, ratio)
        samples = symbols.repeat(edges[1:] - edges[:-1])
        samples *= oscillator(cycles, turns, len(samples))
        return samples

    def _slot_edges(self, start: float, ratio: float) -> Ints:
        """Give the sample indices [slots + 1] of the slots' edges, for a frame that begins at
        `start`.

        A correction of the timing moves an edge by a whole sample, and never changes the carrier's
        phase.
        """
        edges = np.rint(self._edges * ratio + start).astype(np.int64)
        edges[0] = 0
        return np.maximum(edges, 0, out=edges)

    def _symbols(self, command: Steer, frame: int, index: int) -> tuple[Complex, Data]:
        """Give a frame's symbols as complex64 [slots], in fractions of the DAC's full scale, and
        the Data that they carry."""
        layout, symbols, data = self._layout, self._pilots.copy(), _NO_DATA
        if command.first_frame is not None and frame >= command.first_frame:
            first, slots = layout.steps_in(frame - command.first_frame)
            told = complex(*command.gain)
            data = self._sender.data(told, command.prediction, first, len(slots), index)
            values, gain, own = data.values, data.gain * self._to_dac, symbols[self._first_slot :]
            own[slots] = gain * values
            own[layout.precoded] = gain * self._sender.precoded
            if self._steps is not None and first + len(slots) >= self._steps:
                self.ending, values = first < self._steps, values[: max(0, self._steps - first)]
            self.energy += abs(data.gain) ** 2 * float(np.vdot(values, values).real)
        symbols *= layout.scramble(frame)
        return symbols, data
