"""The paper's Kalman filter (its Section II), and two extensions.

    theta[n] = alpha theta[n-1] + u[n]        y[n] = a[n] theta[n] + noise

`predict` and `update` are the paper's filter. `update_with_drift` takes the place of `update` when
the effective gain a is uncertain, and `allow_for_jump` lets the estimate follow a sudden step.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment
from testbed.payload import payload_of

# Theta's mean square is predicted this many steps ahead, which is about half a frame.
_HORIZON = 10
# A normalised innovation squared above `_JUMP` counts as a jump in theta. Noise alone exceeds that
# limit in fewer than one step in a million.
_JUMP = 25.0


@kernel
def predict(estimate: complex, mse: float, alpha: complex, drive: float) -> tuple[complex, float]:
    """Give the estimate and its MSE one step ahead: the paper's Prediction Step and Prediction MSE.
    `drive` is the variance of the driving noise u.
    """
    return alpha * estimate, abs(alpha) ** 2 * mse + drive


@kernel
def update(
    estimate: complex, mse: float, y: complex, a: complex, noise: float
) -> tuple[complex, float]:
    """Give the estimate and its MSE after the measurement y = a theta + noise.

    These are the paper's Kalman Gain, Measurement Update and Filtered MSE (its equation 1).
    """
    innovation_variance = abs(a) ** 2 * mse + noise
    kalman_gain = mse * a.conjugate() / innovation_variance
    estimate = estimate + kalman_gain * (y - a * estimate)
    # The new MSE equals (1 - kalman_gain * a) * mse, but is not computed in that form, which would
    # lose its digits at a high SNR.
    return estimate, mse * noise / innovation_variance


@kernel
def update_with_drift(
    estimate: complex, mse: float, shared: float, y: complex, a: complex, noise: float, drift: float
) -> tuple[complex, float, float]:
    """Schmidt's filter, for a y that also holds an error of variance `drift` that lasts.

    Averaging does not remove such an error. So the filter carries `shared`, the covariance of its
    own error with the drift scaled to a variance of 1, and the MSE that it states stays true.
    With `drift` and `shared` at zero this is `update`.

    The measurement is y / a = theta + b d + noise, where d has a variance of 1, b^2 is
    drift / |a|^2, and the noise has the variance r = noise / |a|^2. With P for `mse`, C for
    `shared`, and rho for the correlation of the gain's error from one step to the next:

        C(n|n-1) = |alpha|^2 rho C(n-1|n-1)      done by the caller, and written C below
        S        = P + 2 b C + b^2 + r           the variance of the innovation
        K        = (P + b C) / S
        x(n|n)   = x(n|n-1) + K (y / a - x(n|n-1))
        P(n|n)   = P - K (P + b C)
        C(n|n)   = C - K (C + b)
    """
    # The measurement is divided by its gain a, so the noise's variance and the standard deviation
    # of the gain-induced error (`drift`) are scaled to match.
    noise, bias = noise / abs(a) ** 2, math.sqrt(drift) / abs(a)
    with_theta, with_bias = mse + bias * shared, shared + bias
    innovation_variance = with_theta + bias * with_bias + noise
    # `weight` is the Kalman gain for the measurement after it is divided by its gain a.
    weight = with_theta / innovation_variance
    estimate = estimate + weight * (y / a - estimate)
    mse = (mse * noise + bias * bias * (mse - shared * shared)) / innovation_variance
    return estimate, mse, shared - weight * with_bias


@kernel
def allow_for_jump(mse: float, innovation: complex, nis: float) -> float:
    """Give the prediction's MSE, raised if the innovation is so large that theta must have jumped.

    `innovation` is y / a - estimate, and `nis` is |innovation|^2 over its variance. With the larger
    MSE the filter trusts the measurement, and follows a jump that it would otherwise take many
    steps to catch up with.
    """
    return mse + abs(innovation) ** 2 if nis > _JUMP else mse


class Measurement(NamedTuple):
    """The Kalman filter's input for some steps, in the model y = a theta + noise.

    Each array is [steps]. In a step whose gain a is 0, the filter only predicts.
    """

    received: Complex  # the value y that was received in each step
    gain: Complex  # each step's effective gain a, by which theta is multiplied
    noise: Real  # the variance of the noise, which is independent from step to step
    drift: Real  # the variance that the error in the gain adds to y; it lasts for many steps

    @classmethod
    def erased(cls, steps: int, noise: float) -> "Measurement":
        """Make a measurement of `steps` steps with a gain of 0, in which the filter only
        predicts.
        """
        nothing = np.zeros(steps, complex)
        return cls(nothing, nothing, np.full(steps, noise), np.zeros(steps))


class Filtered(NamedTuple):
    """The Kalman filter's output for some steps. Each array is [steps]."""

    estimates: Complex
    mses: Real
    nis: Real  # the squared innovation over its variance; NaN with no measurement
    kalman_mses: Real  # the Kalman filter's own MSEs, even if a user's estimator replaced `mses`


class KalmanFilter:
    """A scalar Kalman filter for theta.

    It holds the model, and the `estimate` and its `mse` after the latest step.
    """

    def __init__(self, alpha: complex, variance: float, follows_jumps: bool = False) -> None:
        self.alpha, self.variance = complex(alpha), variance
        self.decay = abs(alpha) ** 2
        self.drive = variance * (1 - self.decay)  # the variance of the driving noise u
        self.estimate, self.mse = 0j, variance
        self._shared, self._follows_jumps = 0.0, follows_jumps

    @classmethod
    def of(cls, experiment: Experiment) -> "KalmanFilter":
        """Make the experiment's Kalman filter.

        Alpha and the variance come from the `filter` section if it gives them, and otherwise from
        the `process` section.
        """
        belief, process = experiment.filter, experiment.process
        alpha = process.alpha if belief.alpha is None else belief.alpha
        # The filter is made to follow jumps in theta at once if the nodes subtract its prediction,
        # because the differences that they send would otherwise stay large.
        return cls(alpha, belief.variance or process.variance, payload_of(experiment).predicts)

    @property
    def signal_power(self) -> float:
        """The mean square that theta is expected to have over the next steps."""
        now = abs(self.estimate) ** 2 + self.mse
        return self.variance + (now - self.variance) * self.decay**_HORIZON

    def prior(self, mse: float) -> float:
        """Give the next step's prediction MSE, P(n|n-1), from the filtered `mse`, P(n-1|n-1)."""
        return self.decay * mse + self.drive

    def take(self, measurement: Measurement, persistence: float = 0.0) -> Filtered:
        """Run the filter over the steps of `measurement`, and give their estimates and MSEs.

        `persistence` is the correlation of the effective gain's error from one step to the next.
        """
        count = len(measurement.received)
        out = (np.empty(count, complex), np.empty(count), np.empty(count))
        state = (complex(self.estimate), float(self.mse), self._shared)
        model = (self.alpha, float(self.drive), float(persistence), self._follows_jumps)
        self.estimate, self.mse, self._shared = _steps(state, model, *measurement, *out)
        return Filtered(*out, out[1])


@kernel
def _steps(
    state: tuple[complex, float, float],
    model: tuple[complex, float, float, bool],
    received: Complex,
    gains: Complex,
    noises: Real,
    drifts: Real,
    estimates: Complex,
    mses: Real,
    nis: Real,
) -> tuple[complex, float, float]:
    """Run the Kalman filter over some steps. Writes `estimates`, `mses` and `nis`, each [steps],
    and gives the state after the last step."""
    (x, p, shared), (alpha, drive, persistence, follows_jumps) = state, model
    for n in range(len(received)):
        y, a, noise, drift = received[n], gains[n], noises[n], drifts[n]
        x, p = predict(x, p, alpha, drive)
        shared *= abs(alpha) ** 2 * persistence
        if abs(a) < 1e-100:
            shared, nis[n] = 0.0, np.nan
        else:
            expected = abs(a) ** 2 * p + noise + drift + 2 * abs(a) * math.sqrt(drift) * shared
            nis[n] = abs(y - a * x) ** 2 / expected
            if follows_jumps:
                p = allow_for_jump(p, y / a - x, nis[n])
            if drift or shared:
                x, p, shared = update_with_drift(x, p, shared, y, a, noise, drift)
            else:
                x, p = update(x, p, y, a, noise)
        estimates[n], mses[n] = x, p
    return x, p, shared
