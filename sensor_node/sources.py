"""Where a node's observations come from: the simulated process, recorded readings or a sensor."""

import cmath
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sensor_node.safety import POWER_MEMORY
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.inputs.recorded import in_model_units, resolved, table_of
from testbed.model import Recorded, Sum, observation_noise, process_of
from testbed.usercode.plugins import load_function

_HUNG_AFTER = 0.5  # s without a reading, or three steps if those take longer
_FASTEST_POLL = 0.001  # s
_LONG_GAP = 4  # feedback delays without a reading, for which the node gives up its power


class Source(Protocol):
    @property
    def power(self) -> float:
        """Mean square of the observations: the model's D, or more if they are larger."""

    @property
    def trouble(self) -> str:
        """Why there are no observations, or nothing."""

    def take(self, first: int, count: int) -> Complex | None:
        """[count] observations from step `first` on, in the model's units, or None.

        A recorded reading that is missing is NaN.
        """

    def close(self) -> None: ...


def source_for(experiment: Experiment, index: int) -> Source:
    node = experiment.nodes[index]
    if experiment.process.readings:
        return RecordedSource(experiment, index)
    if node.sensor is None:
        return SimulatedSource(resolved(experiment), index)
    return Sensor(
        load_function(node.sensor, f"sensor of node {node.name}", experiment), experiment, index
    )


class SimulatedSource:
    """The seeded process, or `process.source`, plus this node's own noise."""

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
    """This node's column of `process.readings`."""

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
        self._before = np.concatenate([[0], np.cumsum(there)])  # readings before each step
        self._gap = max(8, round(_LONG_GAP * layout.idle_delay * layout.step_rate))

    def take(self, first: int, count: int) -> Complex | None:
        end = first + count + self._gap
        if end < len(self._before):
            silent = self._before[end] == self._before[first]
            self.trouble = "its readings are missing" if silent else ""
        return self._values.take(first, count)

    def close(self) -> None:
        pass


class Sensor:
    """A user's function, polled in a thread so that it can never hold up the transmitter."""

    def __init__(self, read: Callable[[], Any], experiment: Experiment, index: int) -> None:
        step = 1 / experiment.air.step_rate if experiment.air.step_rate else 0.0
        self._read, self._process = read, experiment.process
        self._zero = experiment.process.mean + experiment.nodes[index].offset
        self._period = max(_FASTEST_POLL, step / 4)
        self._hung_after = max(_HUNG_AFTER, 3 * step)
        self._model_power = experiment.process.variance + experiment.nodes[index].noise_variance
        self._mean_square = 0.0
        self._latest: tuple[complex | None, str, float] = (None, "", time.monotonic())
        self._closed = threading.Event()
        threading.Thread(target=self._poll, name="sensor", daemon=True).start()

    @property
    def power(self) -> float:
        return max(self._model_power, self._mean_square)

    @property
    def trouble(self) -> str:
        _, trouble, when = self._latest
        if time.monotonic() - when > self._hung_after:
            return f"the sensor has given no reading for {self._hung_after:g} s"
        return trouble

    def take(self, first: int, count: int) -> Complex | None:
        value = self._latest[0]
        return None if value is None or self.trouble else np.full(count, value)

    def close(self) -> None:
        self._closed.set()

    def _poll(self) -> None:
        readings = 0
        while not self._closed.is_set():
            value, trouble = self._reading()
            now = time.monotonic()
            if value is not None:
                readings += 1
                weight = max(1 / readings, min(1.0, (now - self._latest[2]) / POWER_MEMORY))
                self._mean_square += weight * (abs(value) ** 2 - self._mean_square)
            self._latest = (value, trouble, now)
            self._closed.wait(self._period)

    def _reading(self) -> tuple[complex | None, str]:
        try:
            reading = complex(self._read())
        except BaseException as error:  # whatever the user's function does, the node goes on
            return None, f"the sensor failed: {type(error).__name__}: {error}"[:500]
        value = (reading - self._zero) / self._process.scale
        if not cmath.isfinite(value) or max(abs(value.real), abs(value.imag)) > 1e100:
            return None, "the sensor's reading is not finite"
        if self._process.real and value.imag:
            return None, "the sensor's reading is complex, but process.real is true"
        return value, ""
