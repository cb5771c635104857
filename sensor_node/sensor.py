"""A live sensor: a user's function, polled in a thread so that it never holds the radio up."""

import cmath
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sensor_node.safety import POWER_MEMORY
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import MOST_READINGS, Sensed

# A sensor counts as hung after this many seconds without a reading. The limit is three steps, or
# three of its usual calls, if either is longer.
_HUNG_AFTER = 0.5
_FIRST_CALL = 3.0  # seconds that a sensor's first call may take, since its speed is not known yet
_FASTEST_POLL = 0.001  # s: the shortest pause between two calls of a sensor
_POLLS_A_STEP = 4
_CALLS_KEPT, _CALLS_TO_JUDGE = 16, 3
_RECENT = 0.05  # s; an unused reading that is younger than this is never dropped as stale


class _Reading(NamedTuple):
    time: float
    raw: complex  # the reading as the user's function gave it
    value: complex  # the reading in the model's units


class Sensor:
    """A source of observations that polls the user's sensor function in a thread.

    Each reading is sent at most once, because the Kalman filter would take the noise of a repeated
    reading for independent noise.
    """

    def __init__(
        self,
        read: Callable[[], Any],
        experiment: Experiment,
        index: int,
        on_sensed: Callable[[Sensed], None] = lambda message: None,
    ) -> None:
        layout = Layout(experiment.air, len(experiment.nodes))
        self._read, self._process, self._on_sensed = read, experiment.process, on_sensed
        self._zero = experiment.process.mean + experiment.nodes[index].offset
        self._step = 1 / layout.step_rate
        self._model_power = experiment.process.variance + experiment.nodes[index].noise_variance
        self._mean_square = 0.0
        self._unused: deque[_Reading] = deque(maxlen=_POLLS_A_STEP * len(layout.data))
        self._next_step = -1
        self._interval: float | None = None
        # `_state` holds the last call's error text, the time at which a call last gave a reading or
        # failed, and the seconds that the next reading may take.
        self._state = ("", time.monotonic(), max(_FIRST_CALL, 3 * self._step))
        self._closed = threading.Event()
        threading.Thread(target=self._poll, name="sensor", daemon=True).start()

    @property
    def power(self) -> float:
        return max(self._model_power, self._mean_square)

    @property
    def trouble(self) -> str:
        failure, when, patience = self._state
        if time.monotonic() - when > patience:
            return f"the sensor has given no reading for {patience:.2g} s"
        return failure

    def take(self, first: int, count: int) -> Complex | None:
        """Give [count] values for the steps from `first` on, or None if the sensor has failed.

        The new readings are spread evenly over the steps, with the newest last. A step without one
        is NaN.
        """
        if self.trouble:
            return None
        values = np.full(count, np.nan, complex)
        if not count:
            return values
        fresh = [self._unused.popleft() for _ in range(len(self._unused))]
        # After a pause in sending, old readings are dropped, because their steps have passed.
        if first != self._next_step:
            oldest = time.monotonic() - max(count * self._step, _RECENT)
            fresh = [reading for reading in fresh if reading.time >= oldest]
        self._next_step, used, record = first + count, min(len(fresh), count), []
        for k in range(1, used + 1):
            step, reading = k * count // used - 1, fresh[k * len(fresh) // used - 1]
            values[step] = reading.value
            record.append((first + step, reading.raw.real, reading.raw.imag))
        for at in range(0, used, MOST_READINGS):
            self._on_sensed(Sensed(record[at : at + MOST_READINGS], self._interval))
        return values

    def close(self) -> None:
        self._closed.set()

    def _poll(self) -> None:
        # `calls` holds the durations of the sensor function's latest calls, in seconds.
        readings, calls = 0, deque[float](maxlen=_CALLS_KEPT)
        while not self._closed.is_set():
            began = time.monotonic()
            reading = self._reading()
            now = time.monotonic()
            calls.append(now - began)
            if len(calls) >= _CALLS_TO_JUDGE:
                self._interval = statistics.median(calls) + _FASTEST_POLL
            if isinstance(reading, _Reading):
                readings += 1
                weight = max(1 / readings, min(1.0, (now - self._state[1]) / POWER_MEMORY))
                self._mean_square += weight * (abs(reading.value) ** 2 - self._mean_square)
                self._unused.append(reading)
            # The second longest call counts as the usual duration, because the longest may be a
            # fluke.
            usual = sorted(calls)[-2:][0]
            patience = max(_HUNG_AFTER, 3 * self._step, 3 * usual)
            answered = self._state[1] if reading is None else now
            self._state = (reading if isinstance(reading, str) else "", answered, patience)
            self._closed.wait(max(_FASTEST_POLL, self._step / _POLLS_A_STEP - calls[-1]))

    def _reading(self) -> _Reading | str | None:
        """Call the user's function once. Gives the reading, or a text that says why the sensor
        failed, or None if the function says that this reading is missing."""
        try:
            answer = self._read()
            # A masked value counts as missing. `complex` would turn it into 0, or the number under
            # the mask.
            if np.ma.is_masked(answer):
                return None
            raw = complex(answer)
        except BaseException as error:  # The node goes on whatever the user's function raises.
            return f"the sensor failed: {type(error).__name__}: {error}"[:500]
        value = (raw - self._zero) / self._process.scale
        if not cmath.isfinite(value) or max(abs(value.real), abs(value.imag)) > 1e100:
            return "the sensor's reading is not finite"
        if self._process.real and value.imag:
            return "the sensor's reading is complex, but process.real is true"
        return _Reading(time.monotonic(), raw, value)
