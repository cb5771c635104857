"""The combiners of a fusion center with several antennas, compiled.

A combiner u is a vector [antennas] of unit length. The fusion center takes u^H y of the antennas'
values y, so the channels H [antennas, sensors] become u^H H, and white noise keeps its variance.
"""

import cmath
import math

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel

# This share of a covariance's trace is added to its diagonal, so that the matrix can be inverted
# even if the receiver's noise is lost in rounding beside the sensors'.
_LOADING = 1e-14
_STARTS = 6  # how many starting combiners `for_weakest` tries beside the present one
# From each start, the search for the antenna weights that favour the weakest sensor updates the
# sensors' phases _ROUNDS times. After each update it makes _SWEEPS passes over the Lagrange
# multipliers.
_ROUNDS, _SWEEPS = 8, 4
# The present antenna weights are replaced by those from another start only if that raises the
# weakest sensor's amplitude by at least this factor.
_WORTH_A_JUMP = 1.02


@kernel
def best_combiners(
    arrivals: Complex, sensor_noise: Real, fc_noise: Real, combiners: Complex
) -> None:
    """Set `combiners` [draws, antennas] to the antenna weights of greatest SNR in each draw.

    `arrivals` [draws, antennas, sensors] are each channel times its gain, and `sensor_noise` is
    [draws, sensors]. The receiver's noise is white, with the variance `fc_noise` [draws].
    """
    for row in range(len(arrivals)):
        noise = np.zeros((arrivals.shape[1], arrivals.shape[1]), np.complex128)
        for antenna in range(len(noise)):
            noise[antenna, antenna] = fc_noise[row]
        best_combiner(arrivals[row], sensor_noise[row], noise, combiners[row])


@kernel
def best_combiner(arrivals: Complex, sensor_noise: Real, noise: Complex, combiner: Complex) -> None:
    """Set `combiner` [antennas] to the antenna weights of greatest SNR, at unit length.

    The weights are (B diag(s) B^H + R)^-1 B 1. B [antennas, sensors] is `arrivals`, s is
    `sensor_noise`, and R [antennas, antennas] is the covariance of the receiver's `noise`, which is
    overwritten. If nothing arrives, `combiner` is left as it is.
    """
    antennas, sensors = arrivals.shape
    total = np.zeros(antennas, np.complex128)
    for a in range(antennas):
        for i in range(sensors):
            total[a] += arrivals[a, i]
            for b in range(antennas):
                noise[a, b] += arrivals[a, i] * arrivals[b, i].conjugate() * sensor_noise[i]
    solve_in_place(noise, total)
    if normalise(total):
        for a in range(antennas):
            combiner[a] = total[a]


@kernel
def for_weakest(channels: Complex, needs: Real, combiner: Complex) -> None:
    """Set `combiner` [antennas] to the antenna weights u that make the weakest sensor strongest.

    The weights maximise the least |u^H h| / need over `channels` [antennas, sensors] and `needs`
    [sensors]. A sensor with no need or no channel is ignored. The problem has local optima, so
    several starts are tried, but the result from the present weights is kept unless another is
    clearly better.
    """
    antennas, count = len(channels), 0
    rows = np.empty((len(needs), antennas), np.complex128)
    for i, need in enumerate(needs):
        if need > 0:
            for a in range(antennas):
                rows[count, a] = channels[a, i] * (1 / need)
            count += _inner(rows[count], rows[count]).real > 0
    if not count:
        return
    rows, rival = rows[:count], np.empty(antennas, np.complex128)
    to_beat = _WORTH_A_JUMP * _raise_weakest(rows, combiner)
    for start in range(_STARTS):
        for a in range(antennas):
            rival[a] = 0
        for i, row in enumerate(rows):
            # Each starting combiner is a sum of the sensors' channels with pseudo-random phases.
            # The factor 2.399963, the golden angle, makes those phases differ from start to start.
            turn = cmath.rect(1 / math.sqrt(_inner(row, row).real), 2.399963 * i * (i + start))
            for a in range(antennas):
                rival[a] += row[a] * turn
        normalise(rival)
        weakest = _raise_weakest(rows, rival)
        if weakest > to_beat:
            to_beat = weakest
            for a in range(antennas):
                combiner[a] = rival[a]


@kernel
def _raise_weakest(rows: Complex, combiner: Complex) -> float:
    """Improve the unit-length antenna weights `combiner` in place, to raise the weakest sensor's
    amplitude min |u^H h|, and give that amplitude. `rows` [sensors, antennas] are the channels h.

    With the phase of each u^H h held, the shortest u for which every such amplitude is 1 or more is
    a convex problem. Hildreth's method solves it by adjusting one multiplier at a time.
    """
    best, u = _weakest(rows, combiner), np.empty(len(combiner), np.complex128)
    multipliers, turns = np.zeros(len(rows)), np.empty(len(rows), np.complex128)
    for a in range(len(u)):
        u[a] = combiner[a]
    for _ in range(_ROUNDS):
        for i, row in enumerate(rows):
            turns[i] = cmath.rect(1.0, -cmath.phase(_inner(u, row)))
        for a in range(len(u)):
            u[a] = 0
            for i, row in enumerate(rows):
                u[a] += multipliers[i] * turns[i] * row[a]
        for _ in range(_SWEEPS):
            for i, row in enumerate(rows):
                short = 1 - (_inner(u, row) * turns[i]).real
                step = max(short / _inner(row, row).real, -multipliers[i])
                multipliers[i] += step
                for a in range(len(u)):
                    u[a] += step * turns[i] * row[a]
        normalise(u)
        weakest = _weakest(rows, u)
        if weakest > best:
            best = weakest
            for a in range(len(u)):
                combiner[a] = u[a]
    return best


@kernel
def _weakest(rows: Complex, combiner: Complex) -> float:
    """Give the weakest sensor's amplitude, min |u^H h|, for the antenna weights u in `combiner` and
    the channels h in `rows` [sensors, antennas].
    """
    least = math.inf
    for row in rows:
        least = min(least, abs(_inner(combiner, row)))
    return least


@kernel
def _inner(first: Complex, second: Complex) -> complex:
    """Give the inner product first^H second of two complex vectors."""
    total = 0j
    for k in range(len(first)):
        total += first[k].conjugate() * second[k]
    return total


@kernel
def solve_in_place(matrix: Complex, vector: Complex) -> None:
    """Replace `vector` by matrix^-1 vector. The positive definite `matrix` is overwritten.

    This is Gaussian elimination, which needs no pivoting for such a matrix. A matrix library might
    round differently on another host, and a replay would then differ from its run.
    """
    count, trace = len(vector), 0.0
    for k in range(count):
        trace += matrix[k, k].real
    for k in range(count):
        matrix[k, k] += _LOADING * trace + 1e-300
    for k in range(count):
        for row in range(k + 1, count):
            factor = matrix[row, k] * (1 / matrix[k, k].real)
            vector[row] -= factor * vector[k]
            for column in range(k + 1, count):
                matrix[row, column] -= factor * matrix[k, column]
    for k in range(count - 1, -1, -1):
        for column in range(k + 1, count):
            vector[k] -= matrix[k, column] * vector[column]
        vector[k] *= 1 / matrix[k, k].real


@kernel
def normalise(vector: Complex) -> float:
    """Scale `vector` to unit length, unless it is zero. Gives the length that it had."""
    length = math.sqrt(_inner(vector, vector).real)
    if length > 0:
        for k in range(len(vector)):
            vector[k] *= 1 / length
    return length
