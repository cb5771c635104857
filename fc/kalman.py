"""The paper's complex Kalman filter, with an allowance for an uncertain effective gain."""

import numpy as np
from numpy.typing import ArrayLike

from testbed.experiment import Experiment

_HORIZON = 10  # steps: about half a frame
_NO_GAIN = 1e-100  # stands in for a = 0, which makes a step a pure prediction


class KalmanFilter:
    """Tracks theta[n] = alpha theta[n-1] + u[n] from y[n] = a[n] theta[n] + noise."""

    def __init__(self, alpha: complex, variance: float) -> None:
        self.alpha, self.variance = complex(alpha), variance
        self.decay = abs(alpha) ** 2
        self.drive = variance * (1 - self.decay)  # var(u)
        self.estimate, self.mse = 0j, variance
        self._shared = 0.0  # covariance of the error with the unit-sized gain error

    @classmethod
    def of(cls, experiment: Experiment) -> "KalmanFilter":
        belief, process = experiment.filter, experiment.process
        alpha = process.alpha if belief.alpha is None else belief.alpha
        return cls(alpha, belief.variance or process.variance)

    def prior(self, mse: float) -> float:
        """P(n|n-1) from P(n-1|n-1)."""
        return self.decay * mse + self.drive

    def predict(self, steps: int) -> tuple[list[complex], list[float]]:
        """Steps with no measurement: each one's estimate and MSE."""
        estimates, mses = [], []
        for _ in range(steps):
            self.estimate, self.mse = self.alpha * self.estimate, self.prior(self.mse)
            estimates.append(self.estimate)
            mses.append(self.mse)
        self._shared = 0.0 if steps else self._shared
        return estimates, mses

    def update(
        self,
        received: ArrayLike,
        gains: ArrayLike,
        noises: ArrayLike,
        gain_errors: ArrayLike = 0.0,
        persistence: float = 0.0,
    ) -> tuple[list[complex], list[float]]:
        """One step for each y [steps], with its effective gain a = sum h g, its noise variance,
        and the variance of a. Gives each step's estimate and MSE.

        With no gain error these are the paper's equations, divided through by a. An error in a
        adds (error * theta) to y, and it lasts: its correlation from step to step is
        `persistence`. Averaging does not remove such a term, so the filter carries its
        covariance with the estimate's error (Schmidt's filter) and the stated MSE stays true.
        """
        alpha, decay, drive = self.alpha, self.decay, self.drive
        x, p, shared, fading = self.estimate, self.mse, self._shared, decay * persistence
        a = np.asarray(gains, complex)
        size = abs(a) + _NO_GAIN
        inverse = 1 / (size * size)
        # The mean square that theta is expected to have over the next steps
        power = self.variance + (abs(x) ** 2 + p - self.variance) * decay**_HORIZON
        measurements = (a.conj() * received * inverse).tolist()
        variances = (inverse * noises).tolist()
        biases = np.sqrt(inverse * gain_errors * power).tolist()

        estimates, mses = [], []
        for z, noise, bias in zip(measurements, variances, biases, strict=True):
            x *= alpha  # prediction
            p = decay * p + drive  # prediction MSE
            shared *= fading
            with_theta, with_bias = p + bias * shared, shared + bias
            total = with_theta + bias * with_bias + noise  # the innovation's variance
            k = with_theta / total  # Kalman gain, times a
            x += k * (z - x)  # measurement update
            p = (p * noise + bias * bias * (p - shared * shared)) / total  # filtered MSE
            shared -= k * with_bias
            estimates.append(x)
            mses.append(p)
        self.estimate, self.mse, self._shared = x, p, shared
        return estimates, mses
