"""How the nodes' numbers arrived in a frame: their mean gain, and the error that is left."""

import cmath

import numpy as np

from fc.receiver.locks import State
from testbed.arrays import Complex, Flags, Real
from testbed.compiled import Table, kernel


@kernel
def interpolate(locks: Table, along: Real, pilot_lag: float, sent: Flags) -> Complex:
    """[nodes, slots]: the arrivals of a gain of 1 at the IF, from the pilots on either side.

    `along` [slots] runs from 0 at the last frame's pilots to 1 at this frame's. A node whose pilot
    cannot be relied on is taken out of `sent`.
    """
    arrivals = np.empty((len(locks), len(along)), np.complex128)
    for node, lock in enumerate(locks):
        sent[node] &= lock.state >= State.FOLLOWING and not lock.dipped
        phase = lock.sent.phase + lock.sent.rate * pilot_lag
        before = lock.before * cmath.rect(1.0, phase - lock.sent.rate * lock.tracker.dt)
        after = lock.tracker.channel * cmath.rect(1.0, phase)
        for slot, share in enumerate(along):
            arrivals[node, slot] = before + (after - before) * share
    return arrivals


@kernel
def align(
    locks: Table,
    shapes: Table,
    weights: Complex,
    arrivals: Complex,
    sizes: Real,
    along: Real,
    noise: float,
    is_real: bool,
) -> tuple[Complex, float, Real]:
    """For the `weights` [nodes, subcarriers] that vectors of these `sizes` were sent with.

    `along` [slots] is as for `interpolate`, and covers the slots that hold numbers.

    Gives the gain [slots] by which the sum must be divided, and the share of the power by which
    the nodes miss that gain. Then come three errors of one number of the sum: that which cannot be
    seen, and that of the misses if the vectors are unrelated and if they are alike.
    """
    nodes, total, slots = np.flatnonzero(sizes), (sizes * sizes).sum(), len(along)
    each, common = np.empty((len(sizes), slots), np.complex128), np.zeros(slots, np.complex128)
    ripple = unseen = unrelated = 0.0
    for i in nodes:
        mean, uneven, unsure = _over_subcarriers(shapes[i], weights[i], noise, is_real)
        for slot in range(slots):
            each[i, slot] = arrivals[i, slot] * mean / sizes[i]
            common[slot] += each[i, slot] * sizes[i] ** 2 / total
        # Neither the shape's error nor the pilots' shows in the arrivals.
        tracker = locks[i].tracker
        before = locks[i].before_error / (abs(locks[i].before) ** 2 + 1e-300)
        unsure += (before + tracker.error / abs(tracker.channel) ** 2) / 3
        unseen += sizes[i] ** 2 * (unsure / 2 if is_real else unsure)
        ripple += sizes[i] ** 2 * uneven

    alike = np.zeros(slots, np.complex128)
    for i in nodes:
        over_frame = locks[i].tracker.wander.white * locks[i].tracker.dt
        for slot, share in enumerate(along):
            # The phase's wander between two pilots does not show either. It is a Brownian bridge.
            wander = over_frame * share * (1 - share)
            miss, blur = each[i, slot] / common[slot] - 1, wander
            if is_real:  # A phase error e then costs only 1 - cos e.
                miss, blur = miss.real + 0j, wander * miss.imag**2 + 0.75 * wander**2
            unrelated += sizes[i] ** 2 * abs(miss) ** 2 / slots
            unseen += sizes[i] ** 2 * blur / slots
            alike[slot] += sizes[i] * miss
    errors = np.array([unseen, unrelated, (np.abs(alike) ** 2).mean()])
    return common, (unrelated + ripple) / total, errors


@kernel
def _over_subcarriers(
    shapes: Table, weights: Complex, noise: float, is_real: bool
) -> tuple[complex, float, float]:
    """One node's shape times its weights, which should be flat: its mean, and as shares of its
    power, its ripple and the variance of the shape's error.
    """
    used = np.flatnonzero(weights)
    mean, ripple, unsure = 0j, 0.0, 0.0
    for k in used:
        mean += shapes[k].value * weights[k] / len(used)
    for k in used:
        miss = shapes[k].value * weights[k] / mean - 1
        ripple += (miss.real**2 if is_real else abs(miss) ** 2) / len(used)
        unsure += noise / (shapes[k].weight * abs(shapes[k].value) ** 2) / len(used)
    return mean, ripple, unsure
