"""From what arrived in a step's slots to the one measurement that a filter takes."""

import numpy as np

from fc.kalman import Measurement
from testbed.arrays import Complex, Real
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
        more: Real | float = 0.0,
    ) -> Measurement:
        """One slot a step, each [steps]. `arrivals` are h g, [steps, nodes] or [nodes], and `more`
        is the variance of any further noise.
        """
        if self._real:
            turn = np.exp(-1j * np.angle(gain))
            received, gain = (received * turn).real + 0j, abs(gain) + 0j
            arrivals = (arrivals * turn[:, None]).real
        forwarded = abs(arrivals) ** 2 @ self._sensor_noise
        noise = np.full(len(gain), self.share * (self._fc_noise + more) + forwarded)
        return Measurement(received, gain, noise, self.share * drift)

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
