"""The Kalman filter, and beside it the user's own estimator if the experiment names one."""

from typing import Any

import numpy as np

from fc.kalman import Filtered, KalmanFilter, Measurement
from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import KALMAN
from testbed.usercode.plugins import load_code


class Filter:
    """Runs the Kalman filter, and the user's estimator if there is one.

    The Kalman filter always runs, because the policy and `consistency` depend on it.
    """

    def __init__(self, experiment: Experiment, budget: float | None = None) -> None:
        """Set up the filters.

        A user's estimator gets a warning if its calls take over `budget` seconds.
        """
        self.kalman = KalmanFilter.of(experiment)
        self._real = experiment.process.real
        self._name = experiment.filter.kind
        self._own = None if self._name == KALMAN else load_code(experiment, "filter", budget)
        self.has_estimator = self._own is not None
        self.kalman.take(Measurement.erased(0, 1.0))  # This compiles the kernels.

    def __call__(self, measurement: Measurement, persistence: float = 0.0) -> Filtered:
        return self.overlay(measurement, self.kalman.take(measurement, persistence))

    def overlay(self, measurement: Measurement, filtered: Filtered) -> Filtered:
        """Put the estimates and MSEs of the user's estimator in place of the Kalman filter's."""
        received, gain, noise, drift = measurement
        if self._own is None or not len(received):
            return filtered
        answer = self._own(received.copy(), gain.copy(), noise + drift)
        try:
            estimates, mses = map(_unmasked, answer)
        except (TypeError, ValueError):
            raise self._refusal(len(received), f"{answer!r:.80}") from None
        if estimates.shape != received.shape or mses.shape != received.shape:
            raise self._refusal(len(received), f"the shapes {estimates.shape} and {mses.shape}")
        if not (np.isfinite(estimates).all() and np.isfinite(mses).all()) or (mses.real < 0).any():
            raise self._refusal(len(received), "a value that is not finite, or an MSE below zero")
        estimates = estimates.real + 0j if self._real else estimates
        return filtered._replace(estimates=estimates, mses=mses.real)

    def _refusal(self, steps: int, gave: str) -> InputError:
        return InputError(
            f"filter {self._name}: update must return (estimates, mses), each with a number for "
            f"every one of its {steps} steps, and gave {gave}"
        )


def _unmasked(values: Any) -> Complex:
    """A user's numbers as a complex array, with NaN in the place of any that are masked."""
    array = np.array(values, complex)
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array
