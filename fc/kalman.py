"""The paper's Kalman filter, with an allowance for an uncertain effective gain."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment

_HORIZON = 10  # steps: about half a frame
_JUMP = 25.0  # squared deviations: under one step in a million gets there by chance


class Measurement(NamedTuple):
    """y = a theta + noise, each [steps]. A step with a = 0 is a pure prediction."""

    received: Complex  # y
    gain: Complex  # a
    noise: Real  # the variance of what is new in each step
    drift: Real  # the variance of what an error in a adds to y, which lasts for many steps

    @classmethod
    def erased(cls, steps: int, noise: float) -> "Measurement":
        nothing = np.zeros(steps, complex)
        return cls(nothing, nothing, np.full(steps, noise), np.zeros(steps))


class Filtered(NamedTuple):
    """Each [steps]."""

    estimates: Complex
    mses: Real
    surprises: Real  # the squared innovation over its variance; NaN with no measurement
    kalman_mses: Real  # the same as `mses`, unless a user's estimator has replaced those


class KalmanFilter:
    """Tracks theta[n] = alpha theta[n-1] + u[n] from y[n] = a[n] theta[n] + noise.

    If it `follows_jumps`, it takes an innovation far beyond its variance for a step in theta.
    """

    def __init__(self, alpha: complex, variance: float, follows_jumps: bool = False) -> None:
        self.alpha, self.variance = complex(alpha), variance
        self.decay = abs(alpha) ** 2
        self.drive = variance * (1 - self.decay)  # var(u)
        self.estimate, self.mse = 0j, variance
        self._shared = 0.0  # covariance of the error with the unit-sized drift
        self._jump = _JUMP if follows_jumps else math.inf

    @classmethod
    def of(cls, experiment: Experiment) -> "KalmanFilter":
        belief, process = experiment.filter, experiment.process
        alpha = process.alpha if belief.alpha is None else belief.alpha
        # Nodes that send innovations depend on the prediction, so it must not lag behind a jump.
        return cls(alpha, belief.variance or process.variance, experiment.air.send == "innovation")

    @property
    def signal_power(self) -> float:
        """The mean square that theta is expected to have over the next steps."""
        now = abs(self.estimate) ** 2 + self.mse
        return self.variance + (now - self.variance) * self.decay**_HORIZON

    def prior(self, mse: float) -> float:
        """P(n|n-1) from P(n-1|n-1)."""
        return self.decay * mse + self.drive

    def predict(self, steps: int) -> tuple[list[complex], list[float]]:
        """Steps with no measurement: each one's estimate and MSE."""
        estimates, mses, *_ = self.take(Measurement.erased(steps, 1.0))
        return estimates.tolist(), mses.tolist()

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
        """
        y, a, noise, error = np.broadcast_arrays(received, gains, noises, gain_errors)
        drift = error.astype(float) * self.signal_power
        measurement = Measurement(y.astype(complex), a.astype(complex), noise.astype(float), drift)
        estimates, mses, *_ = self.take(measurement, persistence)
        return estimates.tolist(), mses.tolist()

    def take(self, measurement: Measurement, persistence: float = 0.0) -> Filtered:
        """`persistence` is the drift's correlation from one step to the next."""
        count = len(measurement.received)
        out = (np.empty(count, complex), np.empty(count), np.empty(count))
        y, a, noises, drifts = measurement
        state = (complex(self.estimate), float(self.mse), self._shared)
        model = (self.alpha, float(self.drive), float(persistence), self._jump)
        self.estimate, self.mse, self._shared = _steps(state, model, y, a, noises, drifts, *out)
        return Filtered(*out, out[1])


@kernel
def _steps(
    state: tuple[complex, float, float],
    model: tuple[complex, float, float, float],
    y: Complex,
    a: Complex,
    noises: Real,
    drifts: Real,
    estimates: Complex,
    mses: Real,
    surprises: Real,
) -> tuple[complex, float, float]:
    """With no drift these are the paper's equations, divided through by a.

    Averaging does not remove an error that lasts, so the filter carries the drift's covariance
    with the estimate's error (Schmidt's filter), and the stated MSE stays true.
    """
    (x, p, shared), (alpha, drive, persistence, jump) = state, model
    decay = abs(alpha) ** 2
    for n in range(len(y)):
        x *= alpha  # prediction
        p = decay * p + drive  # prediction MSE
        power = a[n].real ** 2 + a[n].imag ** 2
        if power < 1e-200:
            shared, surprises[n] = 0.0, np.nan
        else:
            innovation = y[n] * a[n].conjugate() / power - x
            noise, bias = noises[n] / power, math.sqrt(drifts[n] / power)
            shared *= decay * persistence
            with_bias = shared + bias
            square = innovation.real**2 + innovation.imag**2
            surprises[n] = square / (p + bias * (shared + with_bias) + noise)
            if surprises[n] > jump:
                p += square
            with_theta = p + bias * shared
            total = with_theta + bias * with_bias + noise  # the innovation's variance
            k = with_theta / total  # Kalman gain, times a
            x += k * innovation  # measurement update
            p = (p * noise + bias * bias * (p - shared * shared)) / total  # filtered MSE
            shared -= k * with_bias
        estimates[n], mses[n] = x, p
    return x, p, shared
