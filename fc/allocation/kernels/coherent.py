"""The paper's four problems. `sensors` is one network's records, as in `kernels.sensors`.

With SNR = (sum c u)^2 / (sum r u^2 + w) and u <= cap, every optimum has the form

    u = min(cap, mu c / (r + lam)),   mu = (sum r u^2 + w) / sum c u

where mu is a level that all sensors share, and lam >= 0 is the price of power (the Lagrange
multiplier of the total). A sensor is called capped if u = cap, and free otherwise. Each solver
writes its amplitudes into the records' field `u`.
"""

from math import inf, sqrt
from typing import Any

from fc.allocation.kernels import FOR_TOTAL, LEAST_PEAK, LEAST_TOTAL
from testbed.arrays import Real
from testbed.compiled import kernel

TOLERANCE = 1e-13  # a search stops when its power or SNR has this relative error
ROUNDING = 1e-12  # the relative rounding error allowed in a sum over many sensors
MAX_STEPS = 300  # the limit on a search's steps; it usually takes about five


@kernel
def solve(problem: int, networks: Any, w: float, goal: float, best: Real) -> None:
    """Solve one allocation problem for each network, and write the sensors' amplitudes into
    `networks`. `goal` is a total power or an SNR, and `w` is the receiver's noise variance.

    If the sensors' limits put the goal out of reach, the answer is the amplitudes of greatest SNR.
    `best` [2, draws] is filled with that greatest SNR, and with the largest amplitude that it
    needs.
    """
    for row in range(len(networks)):
        sensors = networks[row]
        best_for_caps(sensors, w, inf)
        snr, total, peak = _outcome(sensors, w)
        best[0, row], best[1, row] = snr, peak
        if problem == FOR_TOTAL and total > goal > 0:
            best_for_total(sensors, w, goal)
        elif problem == LEAST_TOTAL and snr > goal * (1 + TOLERANCE) > 0:
            least_total(sensors, w, goal)
        elif problem == LEAST_PEAK and snr > goal * (1 + TOLERANCE) > 0:
            least_peak(sensors, w, goal)


@kernel
def best_for_caps(sensors: Any, w: float, peak: float) -> None:
    """Set the sensors' amplitudes for the greatest SNR, with each at most its own cap and `peak`.
    This is the paper's problem (10), in which power has no price (lam = 0).

    Every sensor starts at its cap. A sensor is set free if mu c / r is below its cap, which lowers
    the shared level mu and may free others. The loop ends when mu no longer falls.
    """
    mu = inf
    while True:
        signal, noise = 0.0, w
        for s in sensors:
            cap = s.cap if s.cap < peak else peak
            # A sensor whose best amplitude is within rounding of its limit (`cap`) is treated as
            # below that limit. The limit may be so high that, if it entered the sums, the other
            # sensors' terms would be lost in rounding.
            if cap * s.r < mu * (1 - ROUNDING) * s.c:
                signal += s.c * cap
                noise += s.r * cap * cap
        if not noise / signal < mu:
            break
        mu = noise / signal
    _set_amplitudes(sensors, mu, 0.0, peak)


@kernel
def best_for_total(sensors: Any, w: float, total: float) -> None:
    """Set the sensors' amplitudes for the greatest SNR at a total power: the paper's problem (2).

    If no sensor is at its limit, the Lagrange multiplier lam is w / total, which gives equation
    (4). Otherwise a search finds the lam at which the sensors spend the total.
    """
    lam = w / total
    mu = sqrt(total / _sums(sensors, w, 0.0, lam)[3])
    if _set_amplitudes(sensors, mu, lam, inf):
        low, high = 0.0, lam
        for count in range(MAX_STEPS):
            mu, a, q, v2, v3 = _at_price(sensors, w, lam, mu)
            miss = _outcome(sensors, w)[1] / total - 1
            # `left` is the power that remains for the sensors below their limits. With the level mu
            # that spends `left`, the optimum satisfies a mu + lam left = q. `guess` is Newton's
            # step on that equation towards the Lagrange multiplier lam.
            left = mu * mu * v2 - miss * total
            signal = a * sqrt(left / v2)
            guess = lam - (signal + lam * left - q) / (signal * v3 / v2 + left)
            lam, low, high, done = _narrow(lam, miss, guess, low, high, count)
            if done:
                break
    spent = _outcome(sensors, w)[1]
    if spent > total:
        for s in sensors:
            s.u *= sqrt(total / spent)


@kernel
def least_total(sensors: Any, w: float, beta: float) -> None:
    """Set the sensors' amplitudes for the least total power that gives the SNR `beta`: the paper's
    problem (24).

    If no sensor is at its limit, the Lagrange multiplier lam solves sum c^2 / (r + lam) = beta.
    Otherwise a search finds the lam at which the SNR is beta.
    """
    # Newton's method for the Lagrange multiplier lam starts at the value for which the best sensor
    # alone gives the SNR beta. That value is below the root, and the reciprocal of sum c^2 / (r +
    # lam) is concave in lam, so the method cannot overshoot.
    lam = v2 = 0.0
    for s in sensors:
        if s.c * s.c / beta - s.r > lam:
            lam = s.c * s.c / beta - s.r
    for _ in range(MAX_STEPS):
        snr, v2 = _sums(sensors, w, 0.0, lam)[2:4]
        if snr <= beta * (1 + TOLERANCE):
            break
        lam += (snr / beta - 1) * snr / v2
    mu = sqrt(w / (lam * v2))
    if _set_amplitudes(sensors, mu, lam, inf):
        low, high = 0.0, lam
        for count in range(MAX_STEPS):
            mu, a, _q, v2, v3 = _at_price(sensors, w, lam, mu)
            snr = _outcome(sensors, w)[0]
            miss = snr / beta - 1
            # `fall` is the rate at which the SNR falls as the Lagrange multiplier rises, -dSNR /
            # dlam.
            fall = 2 * lam * (mu * v2 * v2 + a * v3) / (a + 2 * lam * mu * v2)
            # The next guess of the Lagrange multiplier is Newton's step on 1 / SNR.
            guess = lam + miss * snr / fall
            lam, low, high, done = _narrow(lam, miss, guess, low, high, count)
            if done:
                break


@kernel
def least_peak(sensors: Any, w: float, beta: float) -> None:
    """Set the sensors' amplitudes for the least peak amplitude that gives the SNR `beta`: the
    paper's problem (34).

    The search is over x = 1 / peak, and calls `best_for_caps` for each trial peak.
    """
    x = 0.0
    for s in sensors:
        # The search starts from x = 1 / peak as it would be if no sensor had noise or a limit.
        x += s.c / sqrt(beta * w)
    low, high = 0.0, x
    for count in range(MAX_STEPS):
        peak = 1 / x
        best_for_caps(sensors, w, peak)
        a, q, b, p, rest = 0.0, w, 0.0, 0.0, beta
        for s in sensors:
            if s.u == peak:
                b, p = b + s.c, p + s.r
            elif s.u == s.cap:
                a, q = a + s.c * s.u, q + s.r * s.u * s.u
            else:
                rest -= s.c * s.c / s.r
        # `guess` is the next value of 1 / peak. As long as the same sensors stay at the peak, at
        # their own limits and below both, the SNR is beta when (a + b peak)^2 = rest (q + p
        # peak^2), so the guess comes from that quadratic's root.
        short = rest * q - a * a
        guess = (a * b + sqrt(a * b * a * b + (b * b - rest * p) * short)) / short
        miss = _outcome(sensors, w)[0] / beta - 1
        x, low, high, done = _narrow(x, miss, guess, low, high, count)
        if done:
            break


@kernel
def _at_price(sensors: Any, w: float, lam: float, mu: float) -> tuple[float, ...]:
    """Set the sensors' best amplitudes for the Lagrange multiplier `lam` of the total power. Gives
    their shared level mu, and the sums a, q, v2 and v3 that `_sums` describes.

    mu solves lam v2 mu^2 + a mu = q, and the search for it starts at the given `mu`. The left side
    minus the right rises with mu, and the sums change only where a sensor meets its cap.
    """
    low, high = 0.0, inf
    a = q = v2 = v3 = 0.0
    for count in range(MAX_STEPS):
        a, q, _v1, v2, v3, below, above = _sums(sensors, w, mu, lam)
        mu = 2 * q / (a + sqrt(a * a + 4 * lam * v2 * q))
        if mu > above:
            low = above
        # The margin ROUNDING treats a sensor that is within rounding of its limit as below it.
        # `best_for_caps` gives the reason.
        elif mu < below * (1 + ROUNDING):
            high = below
        else:
            break
        if low >= high:
            mu = high
            break
        if mu <= low or mu > high * (1 + ROUNDING) or (count > 8 and count % 2 and low > 0):
            mu = sqrt(low * high) if high < inf else mu
        if not low < mu <= high:
            mu = high
    _set_amplitudes(sensors, mu, lam, inf)
    return mu, a, q, v2, v3


@kernel
def _sums(sensors: Any, w: float, mu: float, lam: float) -> tuple[float, ...]:
    """Give the sums over the sensors (a, q, v1, v2, v3) that the solvers need at the level `mu` and
    the Lagrange multiplier `lam`, and the range of mu in which the same sensors are at their
    limits.

    a is the signal of the sensors at their limits, and q is their noise plus w. v1, v2 and v3 are
    the sums of c^2 / (r + lam)^k over the other sensors, for k = 1, 2 and 3. At mu = 0 no sensor is
    at its limit.
    """
    a, q, v1, v2, v3, below, above = 0.0, w, 0.0, 0.0, 0.0, 0.0, inf
    for s in sensors:
        cheapness = 1 / (s.r + lam)
        v = s.c * cheapness
        # `meets_cap` is the level mu at which the sensor reaches its limit. It is NaN for a sensor
        # that is left out, which then adds nothing to the sums.
        meets_cap = s.cap / v
        if meets_cap < mu:
            a, q = a + s.c * s.cap, q + s.r * s.cap * s.cap
            below = meets_cap if meets_cap > below else below
        else:
            v1, v2, v3 = v1 + s.c * v, v2 + v * v, v3 + v * v * cheapness
            above = meets_cap if meets_cap < above else above
    return a, q, v1, v2, v3, below, above


@kernel
def _set_amplitudes(sensors: Any, mu: float, lam: float, peak: float) -> bool:
    """Set each sensor's amplitude to u = min(cap, peak, mu c / (r + lam)).

    Gives whether any sensor is held back by its limit `cap` or by `peak`.
    """
    held = False
    for s in sensors:
        u, cap = mu * s.c / (s.r + lam), s.cap if s.cap < peak else peak
        s.u = u if u < cap else cap
        held |= u > cap
    return held


@kernel
def _outcome(sensors: Any, w: float) -> tuple[float, float, float]:
    """Give the SNR, the total power and the greatest amplitude, for the sensors' amplitudes."""
    signal, noise, total, peak = 0.0, w, 0.0, 0.0
    for s in sensors:
        signal += s.c * s.u
        noise += s.r * s.u * s.u
        total += s.u * s.u
        peak = s.u if s.u > peak else peak
    return signal * signal / noise, total, peak


@kernel
def _narrow(
    x: float, miss: float, guess: float, low: float, high: float, count: int
) -> tuple[float, float, float, bool]:
    """Take one step of a bracketed search for the root of a falling function, whose value at `x` is
    `miss`.

    Gives the next x, the new bracket, and whether x was near enough to the root. The next x is
    `guess` if that lies inside the bracket. From the ninth step on, every second step bisects
    instead, so that a search always ends.
    """
    low, high = (x, high) if miss > 0 else (low, x)
    if not low < guess < high or (count >= 8 and count % 2):
        guess = sqrt(low * high) if low > 0 else high / 16
    return guess, low, high, abs(miss) <= TOLERANCE or high - low <= 1e-15 * high
