"""The fusion center's side of each access scheme: its solvers, and how it combines a step's slots.

Arrays are in the model's units. A real theta is read from the one axis that it arrives on, so its
measurement is real too.
"""

import cmath
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fc import allocation
from fc.allocation import Network, antennas, orthogonal
from fc.kalman import Measurement
from testbed.arrays import Complex, Flags, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment

_NOISELESS = 1e-30  # used in place of a sensor noise variance of zero, to avoid dividing by zero


class Slots(NamedTuple):
    """The data slots of some Kalman steps, as received.

    Each array is [groups, steps] unless stated, where a group is the nodes that share a slot.
    """

    received: Complex  # the value y that was received in each data slot
    gains: Complex  # each slot's effective gain a: the sum of channel times gain
    drifts: Real  # the variance that the error in the effective gain adds to the received value
    arrivals: Complex  # each node's channel times its gain, as [steps, nodes] or [1, nodes]
    more_noise: Real | float = 0.0  # the variance of any further noise, such as interference


class CoherentAccess:
    """The fusion center's solvers and measurement for coherent access.

    The nodes send at once and the air adds their values, so the one slot of a step is that step's
    measurement.
    """

    solvers: ModuleType = allocation

    def __init__(self, experiment: Experiment) -> None:
        self._real, self._share = bool(experiment.process.real), experiment.process.noise_share
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self._fc_noise = self._share * experiment.fc.noise_variance

    def erased(self, steps: int) -> Measurement:
        """Give a Kalman measurement for `steps` steps in which nothing was received."""
        return Measurement.erased(steps, self._fc_noise)

    def useful(self, channel: Complex, gains: Complex) -> Complex:
        """Give the part of the channel [..., nodes] that adds to the Kalman filter's measurement.

        For a complex theta that is the whole channel. For a real theta it is the part whose arrival
        (channel times gain) is in phase with the sum of all arrivals.
        """
        if not self._real:
            return channel
        axis = np.exp(1j * (np.angle((channel * gains).sum(-1, keepdims=True)) - np.angle(gains)))
        return (channel * axis.conj()).real * axis

    def combiners(self, net: Network, channels: Complex, gains: Complex) -> Complex:
        """Give the antenna weights of greatest SNR for `gains`, as [antennas, groups]. A group is
        the nodes that share a slot.

        `channels` is [antennas, nodes]. All arrays may have a first axis of draws.
        """
        return antennas.combiner(net, channels, gains)[..., None]

    def joint_combiners(self, net: Network, channels: Complex, solver: antennas.Solver) -> Complex:
        """Give the antenna weights [antennas, groups] of greatest SNR, found by optimising them in
        turn with the nodes' gains, which `solver` chooses.
        """
        return antennas.solve(net, channels, solver).combiner[..., None]

    def combine(self, slots: Slots) -> Measurement:
        """Combine the data slots into one Kalman measurement for each step."""
        received, gains, drifts, arrivals, more_noise = slots
        noise = np.empty(gains.shape)
        noise[:] = self._fc_noise + self._share * more_noise
        model = (self._sensor_noise, self._share, self._real)
        return Measurement(*_coherent(received, gains, noise, drifts, arrivals, *model))

    def wired(self, observations: Complex) -> Measurement:
        """Give the measurement that the Kalman filter would get if the observations [steps, nodes]
        came by wire and not by radio.

        A missing observation is NaN.
        """
        there = ~np.isnan(observations)
        noises = np.maximum(self._sensor_noise, _NOISELESS)
        return self._mean(np.where(there, observations, 0), noises, np.zeros(1), there)

    def _mean(self, values: Complex, noises: Real, drifts: Real, there: Flags) -> Measurement:
        """Give the Kalman measurement that is the inverse-variance weighted mean of the nodes'
        `values` of theta [steps, nodes].

        `there` marks the values that exist.
        """
        weights = there / (noises + drifts + ~there)
        total = weights.sum(axis=1)
        heard = total > 0
        weights /= (total + ~heard)[:, None]
        mean = (weights * (values.real if self._real else values)).sum(axis=1) + 0j
        squares = weights * weights
        noise = np.where(heard, (squares * noises).sum(axis=1), self._fc_noise)
        return Measurement(mean, heard + 0j, noise, (squares * drifts).sum(axis=1))


class OrthogonalAccess(CoherentAccess):
    """The fusion center's solvers and measurement for orthogonal access.

    Each node's slot is divided by its effective gain, and weighted by the inverse of its noise
    variance.
    """

    solvers = orthogonal

    def useful(self, channel: Complex, gains: Complex) -> Complex:
        return channel

    def combiners(self, net: Network, channels: Complex, gains: Complex) -> Complex:
        return _own_combiners(channels)

    def joint_combiners(self, net: Network, channels: Complex, solver: antennas.Solver) -> Complex:
        return _own_combiners(channels)

    def combine(self, slots: Slots) -> Measurement:
        received, gains, drifts, _, more_noise = slots
        power = abs(gains) ** 2
        inverse = np.divide(1, power, np.zeros_like(power), where=power > 1e-200)
        values = (received * gains.conj() * inverse).T
        noises = self._sensor_noise + ((self._fc_noise + self._share * more_noise) * inverse).T
        return self._mean(values, noises, self._share * (drifts * inverse).T, inverse.T > 0)


def combined(channels: Complex, combiners: Complex) -> Complex:
    """Give each node's channel [nodes] after the antennas are combined.

    `channels` is [antennas, nodes] and the weights `combiners` are [antennas, groups]. All three
    arrays may have a first axis of draws.
    """
    return (combiners.conj() * channels).sum(axis=-2)


def _own_combiners(channels: Complex) -> Complex:
    """Give each node's matched combiner, which is its column of `channels` [antennas, nodes] scaled
    to unit length.

    Those weights are the best for a node that sends alone.
    """
    lengths = np.linalg.norm(channels, axis=-2, keepdims=True)
    even = np.full(channels.shape, channels.shape[-2] ** -0.5, complex)
    return np.divide(channels, lengths, even, where=lengths > 0)


def access_of(experiment: Experiment) -> CoherentAccess:
    """Make the object that has the solvers and the measurement for the experiment's access scheme,
    `air.access`.
    """
    schemes = {"coherent": CoherentAccess, "orthogonal": OrthogonalAccess}
    return schemes[experiment.air.access](experiment)


@kernel
def _coherent(
    received: Complex,
    gains: Complex,
    noises: Real,
    drifts: Real,
    arrivals: Complex,
    sensor_noise: Real,
    share: float,
    real: bool,
) -> tuple[Complex, Complex, Real, Real]:
    """Give the fields of a Measurement for coherent access, from input arrays [1, steps].

    The noise that the sensors pass on, sum |h g|^2 s, is added to `noises`. For a real theta, each
    received value is rotated by minus the effective gain's phase, and its real part is kept.
    """
    y, a, gain, noise = received[0].copy(), gains[0].copy(), gains[0], noises[0]
    for n in range(len(gain)):
        turn, row = 1 + 0j, arrivals[min(n, len(arrivals) - 1)]
        if real:
            turn = cmath.rect(1.0, -cmath.phase(gain[n]))
            y[n], a[n] = (y[n] * turn).real, abs(gain[n])
        for node in range(len(row)):
            z = row[node] * turn
            noise[n] += (z.real**2 + (0.0 if real else z.imag**2)) * sensor_noise[node]
    return y, a, noise, share * drifts[0]
