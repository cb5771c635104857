"""How the nodes' numbers arrived in a frame: their mean gain, and the error that is left."""

import cmath

import numpy as np

from fc.receiver.demodulator import power_of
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
    responses: Table,
    gains: Complex,
    arrivals: Complex,
    sizes: Real,
    meant: Complex,
    shares: Real,
    along: Real,
    noise: float,
    is_real: bool,
) -> tuple[Complex, float, float, tuple[float, float]]:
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
    nodes, slots, total = len(sizes), len(along), 0.0
    powers, means = np.zeros(nodes), np.zeros(nodes, np.complex128)
    common = np.zeros(slots, np.complex128)
    departed = unseen = unrelated = 0.0
    # A node's arrival times its entry of `means` is its arrival over its intended arrival. The
    # common gain is the mean of those ratios, weighted by the nodes' intended powers.
    for i in range(nodes):
        for k, share in enumerate(shares):
            powers[i] += share * power_of(meant[i, k]) if sizes[i] else 0.0
        total += powers[i]
    for i in range(nodes):
        if not powers[i]:
            continue
        means[i], ripple, unsure = _over_subcarriers(
            responses[i], gains[i], meant[i], noise, is_real
        )
        factor = means[i] * (powers[i] / total)
        for slot in range(slots):
            common[slot] += arrivals[i, slot] * factor
        # The errors in the estimated frequency response and in the pilots do not show in the
        # arrivals, so their variances are added to `unseen`.
        tracker = locks[i].tracker
        before = locks[i].before_error / (power_of(locks[i].before) + 1e-300)
        unsure += (before + tracker.error / power_of(tracker.channel)) / 3
        unseen += powers[i] * (unsure / 2 if is_real else unsure)
        departed += powers[i] * ripple

    if_alike, each_slot = 0.0, 1 / slots
    for slot, progress in enumerate(along):
        inverse = common[slot].conjugate() * (1 / power_of(common[slot]))
        for k, share in enumerate(shares):
            part, all_misses = share * each_slot, 0j  # `part` of the numbers lie in this cell.
            for i in range(nodes):
                if not sizes[i]:
                    continue
                # The phase's wander between two pilots cannot be seen in the arrivals. Its variance
                # is that of a Brownian bridge.
                tracker = locks[i].tracker
                wander = tracker.wander.white * tracker.dt * progress * (1 - progress)
                arrived = meant[i, k] * (arrivals[i, slot] * means[i] * inverse)
                miss, departure = arrived - sizes[i], arrived - meant[i, k]
                if is_real:  # With real packing, a phase error e costs only 1 - cos e.
                    unseen += (
                        part * wander * (0.75 * wander * power_of(meant[i, k]) + arrived.imag**2)
                    )
                    miss, departure = miss.real + 0j, departure.real + 0j
                else:
                    unseen += part * wander * power_of(meant[i, k])
                unrelated += part * power_of(miss)
                departed += part * power_of(departure)
                all_misses += miss
            if_alike += part * power_of(all_misses)
    return common, departed / total, unseen, (unrelated, if_alike)


@kernel
def _over_subcarriers(
    responses: Table, gains: Complex, meant: Complex, noise: float, is_real: bool
) -> tuple[complex, float, float]:
    """Fit one node's frequency response times its gains to the arrivals that were `meant`, over the
    subcarriers.

    Gives the factor between the two. Then come the ripple that the fit leaves and the variance of
    the response's error, both as shares of the node's power.
    """
    # The intended arrivals `meant` are one value for all subcarriers, or else one for each.
    step = min(len(meant) - 1, 1)
    mean, power, ripple, unsure = 0j, 0.0, 0.0, 0.0
    for k, gain in enumerate(gains):
        if gain:
            aim = meant[k * step]
            mean += responses[k].value * gain * aim.conjugate()
            power += power_of(aim)
    mean /= power
    inverse = 1 / mean
    for k, gain in enumerate(gains):
        if gain:
            aim, value = meant[k * step], responses[k].value
            miss = value * gain * inverse - aim
            ripple += miss.real**2 if is_real else power_of(miss)
            unsure += power_of(aim) * noise / (responses[k].weight * power_of(value))
    return mean, ripple / power, unsure / power


@kernel
def read_numbers(
    cells: Complex, common: Complex, places: Ints, count: int, is_real: bool
) -> tuple[Real, float]:
    """Divide the `cells` [slots, subcarriers] at the flat indices `places` by the `common` gain.

    Gives the first `count` real numbers in those cells, and the mean factor by which the division
    raises the power of the noise.
    """
    numbers, width, raised = np.empty(count), cells.shape[1], 0.0
    for gain in common:
        raised += 1 / power_of(gain)
    row, inverse, first = cells[0], 0j, -width  # `first` is the flat index of `row[0]`.
    for n, place in enumerate(places):
        if not first <= place < first + width:
            slot = place // width
            row, inverse, first = cells[slot], 1 / common[slot], slot * width
        value = row[place - first] * inverse
        if is_real:
            numbers[n] = value.real
        else:
            numbers[2 * n] = value.real
            if 2 * n + 1 < count:
                numbers[2 * n + 1] = value.imag
    return numbers, raised / len(common)
