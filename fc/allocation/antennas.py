"""Several antennas at the fusion center: the gains and the combiner, for coherent access.

`channels` H is [antennas, sensors], or [draws, antennas, sensors] for a batch. Each antenna has
independent noise. Through a combiner u of unit length the channel is u^H H and the noise keeps its
variance, so every solver of `fc.allocation` applies unchanged. `net` gives the noises, the signal's
variance and the error of each antenna's channel. Its own channel is not used.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fc.allocation import network
from fc.allocation.network import Network, checked_gains, complex_array
from fc.allocation.problem import InfeasibleTarget
from testbed.arrays import Complex, Flags
from testbed.errors import InputError

__all__ = ["best_gains", "combiner", "snr"]

Solver = Callable[[Network], ArrayLike]

_MOST_TURNS = 60
# The alternation between gains and combiner ends once a new combiner would raise the SNR by less
# than this share.
_SETTLED = 1e-5
# One solution replaces another only if its SNR or its power is better by over this share.
_CLEARLY = 1e-3


class Solution(NamedTuple):
    """The sensors' gains, and the antenna weights that they were solved for.

    In a batch, each array has a first axis of draws.
    """

    gains: Complex  # each sensor's gain, [sensors]
    combiner: Complex  # each antenna's weight, [antennas], of unit length


def best_gains(net: Network, channels: ArrayLike, solver: Solver) -> Complex:
    """Give the gains [sensors] for several antennas, by alternating between `solver` and the best
    combiner.

    `solver` is any function from a Network to gains. No turn lowers the SNR, and the result is a
    local optimum. For a target MSE use `reach_target`, because the solvers that raise
    InfeasibleTarget may do so for the first combiner although a later one would reach the target.
    """
    return solve(net, _checked(net, channels), solver).gains


def combiner(net: Network, channels: ArrayLike, gains: ArrayLike) -> Complex:
    """Give the antenna weights u [antennas] of greatest SNR for `gains`, at unit length.

    The fusion center takes `u.conj() @ y`. With H the channels, g the gains, s the sensors' noise
    and w the receiver's:

        u = (H diag(|g|^2 s) H^H + w I)^-1 H g
    """
    h = _checked(net, channels)
    basis, h = _reduced(h)
    start = strongest_direction(h)
    checked = checked_gains(_through(net, h, start), gains)
    return _expanded(basis, _best_combiner(net, h, checked, start))


def snr(net: Network, channels: ArrayLike, gains: ArrayLike) -> Any:
    """Give the SNR of `gains` with the best antenna weights, as a float or [draws]."""
    h = _checked(net, channels)
    return network.snr(_through(net, h, combiner(net, h, gains)), gains)


def through(channels: Complex, combiner: Complex) -> Complex:
    """Give each sensor's channel [sensors] after the antennas are combined with the weights
    `combiner` [antennas].

    For weights u and channels H, that is u^H H.
    """
    return (combiner.conj()[..., None, :] @ channels)[..., 0, :]


def strongest_direction(channels: Complex) -> Complex:
    """Give the antenna weights [antennas] that gather the most power, which are the first left
    singular vector of `channels`.
    """
    return np.ascontiguousarray(np.linalg.svd(channels, full_matrices=False)[0][..., 0])


def solve(net: Network, channels: Complex, solver: Solver) -> Solution:
    """Find the gains and the antenna weights by optimising each in turn. `channels` is not checked.

    A start from the strongest direction may leave a sensor unheard, which then gets no power and
    never draws the weights towards itself. So the search is also run from weights that hear every
    sensor, and the better result is kept.
    """
    basis, h = _reduced(channels)
    start = strongest_direction(h)
    best = _turns(net, h, solver, start)
    if h.shape[-2] > 1:
        with suppress(InfeasibleTarget):
            rival = _turns(net, h, solver, _hearing_all(h, start))
            wins = _is_better(net, h, rival, best)[..., None]
            best = Solution(*(np.where(wins, a, b) for a, b in zip(rival, best, strict=True)))
    return Solution(best.gains, _expanded(basis, best.combiner))


def _turns(net: Network, channels: Complex, solver: Solver, combiner: Complex) -> Solution:
    """Solve alternately for the gains and for the combiner, starting from `combiner`, until the SNR
    stops rising."""
    for turn in range(1, _MOST_TURNS + 1):
        present = _through(net, channels, combiner)
        gains = checked_gains(present, solver(present))
        better = _best_combiner(net, channels, gains, combiner)
        before = network.snr(present, gains)
        improves = network.snr(_through(net, channels, better), gains) > before * (1 + _SETTLED)
        if turn == _MOST_TURNS or not np.any(improves):
            break
        # A draw that has converged keeps its combiner, so that its result does not depend on the
        # other draws in the batch.
        combiner = np.where(np.expand_dims(improves, -1), better, combiner)
    return Solution(gains.copy(), combiner)


def _hearing_all(channels: Complex, start: Complex) -> Complex:
    """Give a combiner [antennas] that hears every sensor: the normalised sum of each sensor's own
    matched combiner, with phases aligned to `start`."""
    lengths = np.linalg.norm(channels, axis=-2)
    gains = np.exp(-1j * np.angle(through(channels, start))) / np.where(lengths > 0, lengths, 1)
    total = (channels @ gains[..., None])[..., 0]
    length = np.linalg.norm(total, axis=-1, keepdims=True)
    return np.divide(total, length, start.copy(), where=length > 0)


def _is_better(net: Network, channels: Complex, rival: Solution, best: Solution) -> Flags:
    """Whether the solution `rival` beats `best`, by a higher SNR or by the same SNR for less total
    and less peak power.
    """
    new, old = (network.snr(_through(net, channels, u), gains) for gains, u in (rival, best))
    spent, before = (abs(gains) ** 2 * net.observed_variance for gains, _ in (rival, best))
    cheaper = spent.sum(axis=-1) < before.sum(axis=-1) * (1 - _CLEARLY)
    cheaper &= spent.max(axis=-1) < before.max(axis=-1) * (1 - _CLEARLY)
    return np.asarray((new > old * (1 + _CLEARLY)) | (cheaper & (new >= old * (1 - 1e-9))))


def _best_combiner(net: Network, channels: Complex, gains: Complex, present: Complex) -> Complex:
    """Give the antenna weights of greatest SNR for `gains`, or the `present` weights in a draw in
    which nothing arrives.
    """
    # The kernels are imported only here, because numba is slow to import.
    from fc.allocation.kernels.combining import best_combiners

    antennas, sensors = channels.shape[-2:]
    arrivals = np.ascontiguousarray(channels * gains[..., None, :]).reshape(-1, antennas, sensors)
    sensor_noise = net.sensor_noise + np.zeros((len(arrivals), sensors))
    # The error of the channel estimates is added to the receiver's noise, because both are
    # independent from antenna to antenna.
    unknown = (abs(gains) ** 2 * net.channel_error * net.observed_variance).sum(axis=-1)
    combiners = present.reshape(-1, antennas).copy()
    best_combiners(arrivals, sensor_noise, net.fc_noise + np.atleast_1d(unknown), combiners)
    return combiners.reshape(present.shape)


def _through(net: Network, channels: Complex, combiner: Complex) -> Network:
    """Give the one-antenna Network that results from combining `channels` with `combiner`."""
    return net.with_channel(through(channels, combiner), net.channel_error)


def _reduced(channels: Complex) -> tuple[Complex | None, Complex]:
    """Give an orthonormal basis [antennas, sensors] of the sensors' channels, and the channels in
    that basis.

    Every useful combiner lies in the span of the sensors' channels, so the solver's cost stops
    growing once there are as many antennas as sensors. With no more antennas than sensors, the
    basis is None and the channels are unchanged.
    """
    if channels.shape[-2] <= channels.shape[-1]:
        return None, channels
    basis, reduced = np.linalg.qr(channels)
    return basis, reduced


def _expanded(basis: Complex | None, combiner: Complex) -> Complex:
    """Turn a combiner's coordinates in `basis` back into antenna weights [antennas]."""
    return combiner if basis is None else (basis @ combiner[..., None])[..., 0]


def _checked(net: Network, channels: ArrayLike) -> Complex:
    """Give `channels` as a finite complex array, or raise InputError if its shape does not fit the
    network.
    """
    h, sensors = complex_array("channels", channels), net.channel.shape[-1]
    if h.ndim not in (2, 3) or h.size == 0 or h.shape[-1] != sensors:
        raise InputError(
            f"channels has shape {h.shape}, and the network has {sensors} sensors: give "
            f"[antennas, {sensors}], or [draws, antennas, {sensors}]"
        )
    draws = h.shape[:-2]
    for name in ("sensor_noise", "channel_error"):
        if (shape := getattr(net, name).shape)[:-1] not in ((), draws):
            raise InputError(f"channels has shape {h.shape}, and the network's {name} {shape}")
    return h
