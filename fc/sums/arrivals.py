"""How the nodes' numbers arrived in a frame: their mean gain, and the error that is left."""

import cmath

import numpy as np

from fc.receiver.locks import State
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.compiled import Table, kernel


@kernel
def interpolate(locks: Table, along: Real, pilot_lag: float, sent: Flags) -> Complex:
    """Give the complex gain [nodes, slots] with which each node arrives at the IF, interpolated
    between the pilots before and after the frame's data.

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
    gains: Complex,
    arrivals: Complex,
    sizes: Real,
    meant: Complex,
    shares: Real,
    along: Real,
    noise: float,
    is_real: bool,
) -> tuple[Complex, float, Real]:
    """Find the common gain with which the nodes' numbers arrived in a frame, and the errors that
    remain beside the arrivals that the power control intended.

    Vectors of the rms `sizes` [nodes] were sent with `gains` [nodes, subcarriers], which have been
    divided by the levels. They were `meant` to arrive with the rms [nodes, subcarriers], and the
    `shares` [subcarriers] of the numbers lie on each subcarrier. If all subcarriers are meant
    alike, one column stands for them all. `arrivals` and `along` are as for `interpolate`, but
    `along` covers only the slots that hold numbers.

    Gives the common gain [slots] by which the sum must be divided, and the share of the power by
    which the nodes depart from their intended arrivals after that. Then come three errors of one
    number of the sum: that which the pilots cannot show, and that of the arrivals if the vectors
    are unrelated and if they are proportional. At least one node must be meant to arrive.
    """
    slots, powers = len(along), np.zeros(len(sizes))
    for i in np.flatnonzero(sizes):
        for k, share in enumerate(shares):
            powers[i] += share * (meant[i, k].real ** 2 + meant[i, k].imag ** 2)
    total = powers.sum()
    # `each` is a node's arrival over its intended arrival. The common gain is the mean of those,
    # weighted by power.
    each, common = np.zeros((len(sizes), slots), np.complex128), np.zeros(slots, np.complex128)
    departed = unseen = unrelated = 0.0
    for i in np.flatnonzero(powers):
        mean, ripple, unsure = _over_subcarriers(shapes[i], gains[i], meant[i], noise, is_real)
        for slot in range(slots):
            each[i, slot] = arrivals[i, slot] * mean
            common[slot] += each[i, slot] * powers[i] / total
        # The errors in the estimated frequency response and in the pilots do not show in the
        # arrivals, so their variances are added to `unseen`.
        tracker = locks[i].tracker
        before = locks[i].before_error / (abs(locks[i].before) ** 2 + 1e-300)
        unsure += (before + tracker.error / abs(tracker.channel) ** 2) / 3
        unseen += powers[i] * (unsure / 2 if is_real else unsure)
        departed += powers[i] * ripple

    alike = np.zeros((slots, len(shares)), np.complex128)
    for i in np.flatnonzero(sizes):
        over_frame = locks[i].tracker.wander.white * locks[i].tracker.dt
        for slot, progress in enumerate(along):
            # The phase's wander between two pilots cannot be seen in the arrivals. Its variance is
            # that of a Brownian bridge.
            wander = over_frame * progress * (1 - progress)
            unseen += powers[i] * (0.75 * wander**2 if is_real else wander) / slots
            relative = each[i, slot] / common[slot]
            for k, share in enumerate(shares):
                arrived = meant[i, k] * relative
                miss, departure = arrived - sizes[i], arrived - meant[i, k]
                if is_real:  # With real packing, a phase error e costs only 1 - cos e.
                    unseen += share * wander * arrived.imag**2 / slots
                    miss, departure = miss.real + 0j, departure.real + 0j
                unrelated += share * (miss.real**2 + miss.imag**2) / slots
                departed += share * (departure.real**2 + departure.imag**2) / slots
                alike[slot, k] += miss
    if_alike = ((alike.real**2 + alike.imag**2) * shares).sum() / slots
    return common, departed / total, np.array([unseen, unrelated, if_alike])


@kernel
def _over_subcarriers(
    shapes: Table, gains: Complex, meant: Complex, noise: float, is_real: bool
) -> tuple[complex, float, float]:
    """Fit one node's frequency response times its gains to the arrivals that were `meant`, over the
    subcarriers.

    Gives the factor between the two. Then come the ripple that the fit leaves and the variance of
    the shape's error, both as shares of the node's power.
    """
    used, step = np.flatnonzero(gains), min(len(meant) - 1, 1)
    mean, power, ripple, unsure = 0j, 0.0, 0.0, 0.0
    for k in used:
        aim = meant[k * step]
        mean += shapes[k].value * gains[k] * aim.conjugate()
        power += aim.real**2 + aim.imag**2
    mean /= power
    inverse = 1 / mean
    for k in used:
        aim, value = meant[k * step], shapes[k].value
        miss = value * gains[k] * inverse - aim
        ripple += miss.real**2 if is_real else miss.real**2 + miss.imag**2
        known = shapes[k].weight * (value.real**2 + value.imag**2)
        unsure += (aim.real**2 + aim.imag**2) * noise / known
    return mean, ripple / power, unsure / power


@kernel
def descramble(cells: Complex, phasors: Complex) -> Complex:
    """complex128 [slots, subcarriers]: `cells` without the `phasors` that the nodes put on them."""
    plain = np.empty(cells.shape, np.complex128)
    for slot in range(cells.shape[0]):
        for k in range(cells.shape[1]):
            plain[slot, k] = cells[slot, k] * phasors[slot, k].conjugate()
    return plain


@kernel
def read_numbers(
    cells: Complex, common: Complex, places: Ints, count: int, is_real: bool
) -> tuple[Real, float]:
    """Divide the `cells` [slots, subcarriers] at the flat indices `places` by the `common` gain.

    Gives the first `count` real numbers in those cells, and the mean factor by which the division
    raises the power of the noise.
    """
    inverse, raised = np.empty(len(common), np.complex128), 0.0
    for slot, gain in enumerate(common):
        power = gain.real**2 + gain.imag**2
        inverse[slot], raised = gain.conjugate() * (1 / power), raised + 1 / power
    numbers, width = np.empty(2 * len(places)), cells.shape[1]
    slot = first = 0  # the slot of the last place, and the flat index of that slot's first cell
    for n, place in enumerate(places):
        if not first <= place < first + width:
            slot = place // width
            first = slot * width
        value = cells[slot, place - first] * inverse[slot]
        if is_real:
            numbers[n] = value.real
        else:
            numbers[2 * n], numbers[2 * n + 1] = value.real, value.imag
    return numbers[:count], raised / len(common)
