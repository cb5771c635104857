"""Where a node's observations come from: the simulated process, recorded readings or a sensor."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from sensor_node.sensor import Sensor
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.inputs.recorded import in_model_units, resolved, table_of
from testbed.link.messages import Sensed
from testbed.model import Recorded, Sum, observation_noise, process_of
from testbed.usercode.plugins import load_function

# A node reports a gap in its readings that lasts `_LONG_GAP` feedback delays or more, so that the
# fusion center gives its power to the other nodes.
_LONG_GAP = 4


class Source(Protocol):
    """Where a node gets its observations: the simulated process, a table of readings or a
    sensor."""

    @property
    def power(self) -> float:
        """The mean square of the observations, from which the node limits its gain.

        It is theta's variance plus the sensor's noise variance, or the measured value if that is
        larger.
        """

    @property
    def trouble(self) -> str:
        """Why the source has no observations at present, or "" if it has."""

    def take(self, first: int, count: int) -> Complex | None:
        """Give [count] observations from step `first` on, in the model's units, or None if the
        source has failed.

        A step that has no reading is NaN.
        """

    def close(self) -> None: ...


def source_for(
    experiment: Experiment, index: int, on_sensed: Callable[[Sensed], None] = lambda message: None
) -> Source:
    """Make the Source of node `index`. `on_sensed` is given a live sensor's readings as they are
    taken."""
    node = experiment.nodes[index]
    if experiment.process.readings:
        return RecordedSource(experiment, index)
    if node.sensor is None:
        return SimulatedSource(resolved(experiment), index)
    read = load_function(node.sensor, f"sensor of node {node.name}", experiment)
    return Sensor(read, experiment, index, on_sensed)


class SimulatedSource:
    """A node's simulated observations: the true theta plus the node's own noise.

    Theta is generated from the seed, or read from `process.source`.
    """

    trouble = ""

    def __init__(self, experiment: Experiment, index: int) -> None:
        process = process_of(experiment)
        self._observations = Sum(process, observation_noise(experiment, index))
        signal = experiment.process.variance
        if isinstance(process, Recorded):
            signal = max(signal, float(np.mean(abs(process.values[: experiment.steps]) ** 2)))
        self.power = signal + experiment.nodes[index].noise_variance

    def take(self, first: int, count: int) -> Complex | None:
        return self._observations.take(first, count)

    def close(self) -> None:
        pass


class RecordedSource:
    """A node's observations as read from its column of the table `process.readings`."""

    def __init__(self, experiment: Experiment, index: int) -> None:
        table, layout = table_of(experiment), Layout(experiment.air, len(experiment.nodes))
        assert table
        values = in_model_units(experiment, table.values)[:, index]
        there = ~np.isnan(values)
        model = experiment.process.variance + experiment.nodes[index].noise_variance
        sent = values[: experiment.steps][there[: experiment.steps]]
        self.power = max(model, float(np.vdot(sent, sent).real) / max(len(sent), 1))
        self.trouble = ""
        self._values = Recorded(values)
        # `_before[n]` is the number of steps before step n that have a reading.
        self._before = np.concatenate([[0], np.cumsum(there)])
        self._gap = max(8, round(_LONG_GAP * layout.idle_delay * layout.step_rate))

    def take(self, first: int, count: int) -> Complex | None:
        end = first + count + self._gap
        if end < len(self._before):
            silent = self._before[end] == self._before[first]
            self.trouble = "its readings are missing" if silent else ""
        return self._values.take(first, count)

    def close(self) -> None:
        pass
