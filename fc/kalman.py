"""The paper's complex Kalman filter, with an allowance for an uncertain effective gain."""

import math
from collections.abc import Iterable

from testbed.experiment import Experiment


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
        return self.update([0j] * steps, [0j] * steps, [1.0] * steps, [0.0] * steps)

    def update(
        self,
        received: Iterable[complex],
        gains: Iterable[complex],
        noises: Iterable[float],
        gain_errors: Iterable[float],
        persistence: float = 0.0,
    ) -> tuple[list[complex], list[float]]:
        """One step for each y, effective gain a = sum h g, noise variance, and variance of a.

        With no gain error these are the paper's equations. An error in a adds (error * theta) to
        y, and it lasts: its correlation from step to step is `persistence`. Averaging does not
        remove such a term, so the filter carries its covariance with the estimate's error
        (Schmidt's filter) and the stated MSE stays true.
        """
        alpha, decay, drive = self.alpha, self.decay, self.drive
        x, p, shared = self.estimate, self.mse, self._shared
        estimates, mses = [], []
        for y, a, noise, gain_error in zip(received, gains, noises, gain_errors, strict=True):
            x *= alpha  # prediction
            p = decay * p + drive  # prediction MSE
            shared *= decay * persistence
            size = abs(a)
            if size:
                bias = math.sqrt(gain_error * (abs(x) ** 2 + p))
                with_theta = p * size + bias * shared
                with_bias = size * shared + bias
                total = size * with_theta + bias * with_bias + noise  # the innovation's variance
                k = with_theta / total  # Kalman gain, less a's phase
                x += k * (y - a * x) * a.conjugate() / size  # measurement update
                p = (p * noise + bias * bias * (p - shared * shared)) / total  # filtered MSE
                shared -= k * with_bias
            estimates.append(x)
            mses.append(p)
        self.estimate, self.mse, self._shared = x, p, shared
        return estimates, mses
