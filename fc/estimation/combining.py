"""From what arrived in a step's slots to the one measurement that a filter takes."""

import cmath

import numpy as np

from fc.kalman import Measurement
from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment

_NOISELESS = 1e-30  # stands in for a variance of zero


class Combiner:
    """Arrays are in the model's units. A real theta needs only the axis that it arrives on, which
    holds half of any circular noise; the measurement is then real too.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._real = bool(experiment.process.real)
        self.share = 0.5 if self._real else 1.0
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self._fc_noise = experiment.fc.noise_variance

    def erased(self, steps: int) -> Measurement:
        return Measurement.erased(steps, self.share * self._fc_noise)

    def coherent(
        self,
        received: Complex,
        gain: Complex,
        drift: Real,
        arrivals: Complex,
        more: Real | float | None = None,
    ) -> Measurement:
        """One slot a step, each [steps]. `arrivals` are h g, [steps, nodes] or [nodes], and `more`
        is the variance of any further noise.
        """
        rows = arrivals if arrivals.ndim == 2 else arrivals[None]
        y, a, noise, drift = _coherent(
            received, gain, drift, rows, self._sensor_noise, self._fc_noise, self._real
        )
        if more is not None:
            noise += self.share * more
        return Measurement(y, a, noise, drift)

    def orthogonal(
        self, received: Complex, gains: Complex, drifts: Real, more: Real | float = 0.0
    ) -> Measurement:
        """A slot for each node, each [steps, nodes]. Their SNRs add."""
        power = abs(gains) ** 2
        inverse = np.divide(1, power, np.zeros_like(power), where=power > 1e-200)
        values = received * gains.conj() * inverse
        noises = self._sensor_noise + self.share * (self._fc_noise + more) * inverse
        return self._mean(values, noises, self.share * drifts * inverse, inverse > 0)

    def wired(self, observations: Complex) -> Measurement:
        """[steps, nodes] as the sensors have them, with NaN for those that are missing."""
        there = ~np.isnan(observations)
        noises = np.maximum(self._sensor_noise, _NOISELESS)
        return self._mean(np.where(there, observations, 0), noises, np.zeros(1), there)

    def _mean(self, values: Complex, noises: Real, drifts: Real, there: np.ndarray) -> Measurement:
        """Of values of theta [steps, nodes], each weighted by its precision. Its gain is 1."""
        weights = there / (noises + drifts + ~there)
        total = weights.sum(axis=1)
        heard = total > 0
        weights /= (total + ~heard)[:, None]
        mean = (weights * (values.real if self._real else values)).sum(axis=1) + 0j
        squares = weights * weights
        noise = np.where(heard, (squares * noises).sum(axis=1), self.share * self._fc_noise)
        return Measurement(mean, heard + 0j, noise, (squares * drifts).sum(axis=1))


@kernel
def _coherent(
    received: Complex,
    gain: Complex,
    drift: Real,
    arrivals: Complex,
    sensor_noise: Real,
    fc_noise: float,
    real: bool,
) -> tuple[Complex, Complex, Real, Real]:
    """The noise is w + sum |h g|^2 s. `arrivals` are [steps, nodes], or [1, nodes] for all."""
    y, a, noise, drifts = received.copy(), gain.copy(), np.empty(len(gain)), drift.copy()
    share = 0.5 if real else 1.0
    for n in range(len(gain)):
        turn, row = 1 + 0j, arrivals[min(n, len(arrivals) - 1)]
        if real:
            turn = cmath.rect(1.0, -cmath.phase(gain[n]))
            y[n], a[n], drifts[n] = (y[n] * turn).real, abs(gain[n]), share * drift[n]
        noise[n] = share * fc_noise
        for node in range(len(row)):
            z = row[node] * turn
            noise[n] += (z.real**2 + (0.0 if real else z.imag**2)) * sensor_noise[node]
    return y, a, noise, drifts
