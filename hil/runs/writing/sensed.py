"""The readings that live sensors send by wire, kept until their steps are logged."""

import cmath
import math

import numpy as np

from sensor_node.sources import SimulatedSource
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.inputs.recorded import resolved
from testbed.link.messages import Sensed

_MOST_AHEAD = 1 << 16  # A live reading more than this many steps ahead of the log is dropped.
_SLOW = 1.05  # A sensor counts as slow if one reading takes longer than this many steps.
_MARGIN = 0.8  # The advised step rate is this share of the slowest sensor's rate.
_PATIENCE = 10.0  # s of air after which a slow sensor is reported even if others are silent


class LiveReadings:
    """The readings that live sensors report over the link, as a Series of [steps, nodes] in the
    readings' units. A reading that has not come is NaN."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, nodes = experiment, experiment.nodes
        self._rate = Layout(experiment.air, len(nodes)).step_rate
        # A node without a sensor observes the simulated process, so its readings are computed here
        # from the same seed.
        others = [i for i, node in enumerate(nodes) if not node.sensor]
        self._simulated = {i: SimulatedSource(resolved(experiment), i) for i in others}
        # `_waiting` holds the readings that are not yet logged, by step and node.
        self._waiting: dict[int, dict[int, complex]] = {}
        # `_intervals` holds the seconds that each node's sensor takes for a reading.
        self._intervals: dict[int, float] = {}
        self._next, self._advised = 0, False

    def add(self, node: int, sensed: Sensed) -> None:
        for step, real, imaginary in sensed.readings:
            value = complex(real, imaginary)
            if 0 <= step - self._next < _MOST_AHEAD and cmath.isfinite(value):
                self._waiting.setdefault(step, {})[node] = value
        if sensed.interval:
            self._intervals[node] = sensed.interval

    def take(self, first: int, count: int) -> Complex:
        """Give the readings of `count` steps from step `first`, as [count, nodes], and forget
        them.
        """
        process, nodes = self._experiment.process, self._experiment.nodes
        values = np.full((count, len(nodes)), complex(math.nan, math.nan))
        for row in range(count):
            for node, value in self._waiting.pop(first + row, {}).items():
                values[row, node] = value
        for node, source in self._simulated.items():
            if (own := source.take(first, count)) is not None:
                values[:, node] = process.mean + nodes[node].offset + process.scale * own
        self._next = first + count
        return values

    def advice(self, final: bool = False) -> str:
        """Give a warning that names a step rate to suit the slowest sensor, or "" if no sensor is
        slow. The warning is given only once."""
        intervals, names = self._intervals, self._experiment.names
        heard_all = len(intervals) + len(self._simulated) >= len(names)
        if self._advised or not (heard_all or final or self._next > _PATIENCE * self._rate):
            return ""
        node = max(intervals, key=intervals.__getitem__, default=None)
        if node is None or intervals[node] * self._rate <= _SLOW:
            return ""
        self._advised, rate = True, float(f"{_MARGIN / intervals[node]:.2g}")
        alpha, keep = complex(self._experiment.process.alpha), ""
        if not alpha.imag and alpha.real > 0:
            same = alpha.real ** (self._rate / rate)
            digits = 2 - math.floor(math.log10(max(1 - same, 1e-12)))
            keep = f", and process.alpha={same:.{digits}f} to keep the same process"
        return (
            f"the sensor of node {names[node]} takes {intervals[node]:.2g} s for a reading, so it "
            f"has one for only {100 / (intervals[node] * self._rate):.2g}% of the steps. Each "
            "reading is used once, and a step with none from any node counts as erased. For a "
            f"reading in every step, set air.step_rate={rate:g}{keep}"
        )
