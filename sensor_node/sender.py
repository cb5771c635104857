"""What a node puts in a frame's data slots: which values, with which gain."""

from typing import NamedTuple

import numpy as np

from sensor_node.safety import Excess, limited
from sensor_node.sources import Source
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.payload import Prediction, payload_of


class Data(NamedTuple):
    gain: complex  # as applied: the command's, or less
    values: Complex  # [steps], before the gain; zero where a reading is missing
    missing: tuple[int, ...] = ()  # which of the steps those are


class Sender:
    def __init__(self, experiment: Experiment, node: int, layout: Layout, source: Source) -> None:
        self.precoded = payload_of(experiment).precoded_amplitude(layout)
        self._source, self._node = source, experiment.nodes[node]
        process = experiment.process
        self._has_gaps = bool(process.readings or process.source or self._node.sensor)
        self._full_scale = layout.full_scale(self._node.power_limit)
        self._excess = Excess(layout.step_rate)

    def data(self, gain: complex, prediction: Prediction | None, first: int, count: int) -> Data:
        """For `count` steps from `first` on."""
        values = self._source.take(first, count)
        missing: tuple[int, ...] = ()
        if values is None:  # the precoded pilots stay off too, or zero would pass for a reading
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
        # A clipped value would be wrong unnoticed, whereas a lower gain is reported.
        sizes = abs(values)
        peak = max(sizes.item(sizes.argmax()), self.precoded) if count else self.precoded
        return Data(limited(gain, self._full_scale**2 * (1 + 1e-9), peak**2), values, missing)
