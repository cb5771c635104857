"""The four problems in numpy, for any number of networks and sensors.

With SNR = (sum c u)^2 / (sum r u^2 + w) and u <= cap, every optimum has the form

    u = min(cap, mu c / (r + lam)),   mu = (sum r u^2 + w) / sum c u

for a level mu and a price of power lam >= 0. Arrays are [draws, sensors], or [draws, 1] for one
value a network. Each solver returns the amplitudes u. An SNR beta must be within reach.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fc.allocation.constants import MAX_STEPS, NOISELESS, TOLERANCE
from testbed.arrays import Flags, Real


class Sensors(NamedTuple):
    c: Real  # signal at the fusion center per unit amplitude; 0 for a sensor that is left out
    r: Real  # noise at the fusion center per unit power
    cap: Real  # greatest amplitude; 0 where c is
    w: float  # the receiver's noise

    def rows(self, keep: Flags | slice) -> "Sensors":
        return Sensors(self.c[keep], self.r[keep], self.cap[keep], self.w)

    def snr(self, u: Real) -> Real:
        return _dot(self.c, u) ** 2 / (_dot(self.r, u * u) + self.w)


def best_for_caps(sensors: Sensors) -> Real:
    """lam = 0. Sensors meet their caps in the order of cap r / c; mu is least over the prefixes."""
    c, r, cap, w = sensors
    signal, noise = _sorted_by(cap * r / c, c * cap, r * cap * cap)
    mu = np.min((noise.cumsum(1) + w) / signal.cumsum(1), axis=1, keepdims=True)
    return np.fmin(cap, mu * c / r)


def best_for_total(sensors: Sensors, total: float) -> Real:
    """Without caps lam = w / total (eq:optimal). With them, the lam that spends the total."""
    c, r, cap, w = sensors
    lam = np.full((len(c), 1), w / total)
    v = c / (r + lam)
    u = np.nan_to_num(v * np.sqrt(total / _dot(v, v)))

    def step(sensors: Sensors, lam: Real) -> tuple[Real, Real, Real]:
        u, mu, (a, q, v2, v3) = _at_price(sensors, lam)
        miss = _dot(u, u) / total - 1
        # Newton on a mu + lam left = q, for the mu at which the free sensors spend what is left.
        left = mu * mu * v2 - miss * total
        signal = a * np.sqrt(left / v2)
        return u, miss, lam - (signal + lam * left - q) / (signal * v3 / v2 + left)

    over = (u > cap).any(1)
    u[over] = _search(step, sensors.rows(over), lam[over])
    return u * np.minimum(1, np.sqrt(total / _dot(u, u)))


def least_total(sensors: Sensors, beta: float) -> Real:
    """Without caps lam solves sum c^2 / (r + lam) = beta. With them, SNR(lam) = beta."""
    c, r, cap, w = sensors

    # 1 / sum is concave in lam, so Newton's method climbs to the root from this lower bound.
    lam = np.max(c * c / beta - r, axis=1, keepdims=True, initial=0)
    for _ in range(MAX_STEPS):
        v = c / (r + lam)
        snr, fall = _dot(c, v), _dot(v, v)
        if not np.any(snr > beta * (1 + TOLERANCE)):
            break
        lam = lam + (snr / beta - 1) * snr / fall
    least = v * np.sqrt(w / (lam * fall))

    def step(sensors: Sensors, lam: Real) -> tuple[Real, Real, Real]:
        u, mu, (a, _, v2, v3) = _at_price(sensors, lam)
        snr = sensors.snr(u)
        fall = 2 * lam * (mu * v2 * v2 + a * v3) / (a + 2 * lam * mu * v2)  # -dSNR / dlam
        miss = snr / beta - 1
        return u, miss, lam + miss * snr / fall  # Newton on 1 / SNR

    over = (least > cap).any(1)
    least[over] = _search(step, sensors.rows(over), lam[over])
    return least


def least_peak(sensors: Sensors, beta: float) -> Real:
    """`best_for_caps` under min(cap, peak), for the peak at which the SNR is beta."""
    c, r, cap, w = sensors

    # Without caps u = peak min(1, k c / r), and SNR = sum c min(1 / k, c / r) = beta gives k.
    signal, ceiling = _sorted_by(r / c, c, c * c / r)
    k = 1 / np.max((beta - _after(ceiling)) / signal.cumsum(1), axis=1, keepdims=True)
    shape = np.minimum(1, k * c / r)
    peak = np.sqrt(w / _dot(shape == 1, k * c - r))
    least = peak * shape

    def step(sensors: Sensors, inverse_peak: Real) -> tuple[Real, Real, Real]:
        c, r, cap, w = sensors
        peak = 1 / inverse_peak
        u = best_for_caps(Sensors(c, r, np.minimum(cap, peak), w))
        at_peak, at_cap = u == peak, (u == cap) & (cap < peak)
        # While these sets hold, (a + b peak)^2 = rest (q + p peak^2), a quadratic in the peak.
        rest = beta - _dot(c * ~(at_peak | at_cap), c / r)
        a, q = _dot(c * at_cap, cap), _dot(r * at_cap, cap * cap) + w
        b, p = _dot(c, at_peak), _dot(r, at_peak)
        short = rest * q - a * a
        guess = (a * b + np.sqrt((a * b) ** 2 + (b * b - rest * p) * short)) / short
        return u, sensors.snr(u) / beta - 1, guess

    over = (least > cap).any(1)
    least[over] = _search(step, sensors.rows(over), 1 / peak[over])
    return least


def _at_price(sensors: Sensors, lam: Real) -> tuple[Real, Real, tuple[Real, ...]]:
    """The optimum at a price: u, mu, and the sums that Newton's method needs.

    Those are the signal a and noise q of the capped sensors, w included, and the sums v2 and v3
    of c^2 / (r + lam)^k over the free ones.

    mu solves sum u (mu c - r u) = w. The left side rises with mu, and is quadratic between the
    levels at which sensors meet their caps.
    """
    c, r, cap, w = sensors
    v = c / (r + lam)
    meets_cap = cap / v
    level, signal, noise, free = _sorted_by(meets_cap, meets_cap, c * cap, r * cap * cap, v * v)
    left = lam * (free + _after(free)) * level**2 + _before(signal) * level - _before(noise)
    capped = meets_cap <= np.max(np.where(left <= w, level, 0), axis=1, keepdims=True)
    held, free = cap * capped, v * v * ~capped
    a, q = _dot(c, held), _dot(r, held * held) + w
    v2, v3 = free.sum(1, keepdims=True), _dot(free, 1 / (r + lam))
    mu = 2 * q / (a + np.sqrt(a * a + 4 * lam * v2 * q))
    return np.minimum(cap, mu * v), mu, (a, q, v2, v3)


def _search(
    step: Callable[[Sensors, Real], tuple[Real, Real, Real]], sensors: Sensors, x: Real
) -> Real:
    """The amplitudes at the root in [0, x] of a falling function, or at 0 if it has none.

    `step` gives amplitudes, the function and a guess at the root. A guess is taken if it stays in
    the bracket and the bracket keeps shrinking. Rows drop out as they finish.
    """
    result, rows = np.empty_like(sensors.c), np.arange(len(x))
    low, high = np.full_like(x, -1.0), x  # low is negative until a point below the root is known
    for count in range(MAX_STEPS):
        if not rows.size:
            break
        result[rows], miss, guess = step(sensors, x)
        low, high = np.where(miss > 0, x, low), np.where(miss > 0, high, x)
        middle = np.where(low > 0, np.sqrt(low * high), np.where(low < 0, 0, high / 16))
        trusted = (np.maximum(low, 0) < guess) & (guess < high) & (count < 8 or count % 2 == 0)
        x = np.where(trusted, guess, middle)
        going = ((abs(miss) > TOLERANCE) & (high - low > 1e-15 * high) & (high > NOISELESS))[:, 0]
        sensors, rows = sensors.rows(going), rows[going]
        x, low, high = x[going], low[going], high[going]
    return result


def _dot(a: Real | Flags, b: Real | Flags) -> Real:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _sorted_by(key: Real, *arrays: Real) -> list[Real]:
    """Each row in the order of its keys. Those of silent sensors are NaN or inf, and come last."""
    order = np.fmin(key, np.inf).argsort(1) + key.shape[1] * np.arange(len(key))[:, None]
    return [array.take(order) for array in arrays]


def _before(x: Real) -> Real:
    """The sum over earlier sensors, formed without a subtraction that would lose small terms."""
    sums = np.zeros_like(x)
    np.cumsum(x[:, :-1], axis=1, out=sums[:, 1:])
    return sums


def _after(x: Real) -> Real:
    return _before(x[:, ::-1])[:, ::-1]
