"""A shortcut for one small network: the equations of `batch` in plain floats.

The fusion center solves one such network every frame, where numpy's calls would cost ten times
the arithmetic. Each search here is Newton's method without a safety net. It returns amplitudes
only once they meet the optimality conditions, and otherwise None, which hands over to `batch`.
"""

from math import inf, sqrt

from fc.allocation.constants import TOLERANCE

Sensors = list[tuple[float, float, float]]  # c, r and cap of each sensor, as in `batch`

_TRIES = range(30)


def snr(sensors: Sensors, w: float, amplitudes: list[float]) -> float:
    signal = 0.0
    for (c, r, _), u in zip(sensors, amplitudes, strict=True):
        signal += c * u
        w += r * u * u
    return signal * signal / w


def best_for_caps(sensors: Sensors, w: float) -> list[float]:
    mu, signal, noise = inf, 0.0, w
    for level, c, r, cap in sorted([(cap * r / c, c, r, cap) for c, r, cap in sensors if c]):
        if level >= mu:
            break
        signal += c * cap
        noise += r * cap * cap
        mu = noise / signal
    return _amplitudes(sensors, mu if signal else 0.0, 0.0)


def best_for_total(sensors: Sensors, w: float, total: float) -> list[float] | None:
    lam, mu = w / total, 0.0  # at mu = 0 nothing is capped, so the first pass is eq:optimal
    safe_lam, safe_mu, binding = lam, mu, False
    for _ in _TRIES:
        a, q, spent, _v1, v2, v3 = _sums(sensors, w, mu, lam)
        left = total - spent
        if left > 1e-12 * total and v2:
            # The free sensors spend what is left, and the optimum has a mu + lam left = q.
            safe_lam, safe_mu, mu = lam, mu, sqrt(left / v2)
            miss = a * mu + lam * left - q
            if abs(mu - safe_mu) <= 1e-9 * mu and abs(miss) <= 1e-9 * q:
                return _amplitudes(sensors, mu, lam)
            step = max(-miss / (a * mu * v3 / v2 + left), -0.9 * lam)
            lam, mu = lam + step, mu * (1 + step * v3 / v2)
            if lam > safe_lam / 4:
                continue
        else:  # the step capped too many: take half of it back
            lam, mu = (lam + safe_lam) / 2, (mu + safe_mu) / 2
        if not binding:  # the price is falling fast: the caps alone may keep within the budget
            u = best_for_caps(sensors, w)
            binding = sum([x * x for x in u]) > total * (1 + 1e-15)
            if not binding:
                return u
    return None


def least_total(sensors: Sensors, w: float, beta: float) -> list[float] | None:
    lam, mu = max(0.0, *[c * c / beta - r for c, r, _ in sensors]), 0.0
    safe_lam, safe_mu = lam, mu
    for _ in _TRIES:
        a, q, _spent, v1, v2, v3 = _sums(sensors, w, mu, lam)
        root = sqrt(a * a + 4 * lam * v2 * q)
        if not a and abs(v1 - beta) > 1e-3 * beta:  # caps are tried once lam is near its root
            lam, mu = max(lam + (v1 / beta - 1) * v1 / v2, lam / 8), 0.0
            continue
        if not lam:
            return None
        if not v2:  # the step capped every sensor: take half of it back
            lam, mu = (lam + safe_lam) / 2, (mu + safe_mu) / 2
            continue
        safe_lam, safe_mu, mu = lam, mu, 2 * q / (a + root)
        miss = (a / mu + v1) / beta - 1
        if abs(mu - safe_mu) <= 1e-11 * mu and abs(miss) <= TOLERANCE:
            return _amplitudes(sensors, mu, lam)
        step = miss * (a / mu + v1) * root / (2 * lam * (mu * v2 * v2 + a * v3))
        step = min(max(step, -0.75 * lam), 3 * lam)
        lam, mu = lam + step, mu * (1 - step * mu * (v2 - 2 * lam * v3) / root)
    return None


def least_peak(sensors: Sensors, w: float, beta: float) -> list[float] | None:
    # Without caps, free the sensors from the last in the order of r / c, while that is consistent.
    order = sorted([(r / c, c) for c, r, _ in sensors if c])
    signal, noise, prefixes = 0.0, 0.0, []
    for level, c in order:
        signal, noise = signal + c, noise + level * c
        prefixes.append((level, c, signal, noise))
    rest = beta
    while prefixes:
        level, c, signal, noise = prefixes.pop()
        if signal >= level * rest:
            break
        rest -= c / level
    if rest <= 0 or signal * signal <= rest * noise:
        return None
    peak = sqrt(w / (signal * signal / rest - noise))
    mu = peak * signal / rest

    for _ in _TRIES:
        a, q, b, p, rest = 0.0, w, 0.0, 0.0, beta
        for c, r, cap in sensors:
            if mu * c <= r * (cap if cap < peak else peak):
                rest -= c * c / r
            elif cap < peak:
                a, q = a + c * cap, q + r * cap * cap
            else:
                b, p = b + c, p + r
        short = rest * q - a * a
        square = (a * b) ** 2 + (b * b - rest * p) * short
        if not b or short <= 0 or square <= 0:
            return None
        last_peak, peak = peak, short / (a * b + sqrt(square))
        last, mu = mu, (a + b * peak) / rest
        if abs(peak - last_peak) <= 1e-12 * peak and abs(mu - last) <= 1e-12 * mu:
            return [u if u < peak else peak for u in _amplitudes(sensors, mu, 0.0)]
    return None


def _sums(sensors: Sensors, w: float, mu: float, lam: float) -> tuple[float, ...]:
    """Signal, noise and power of the capped; sum c^2 / (r + lam)^k, k = 1, 2, 3, of the free."""
    signal = spent = v1 = v2 = v3 = 0.0
    for c, r, cap in sensors:
        cost = r + lam
        v = c / cost
        if mu * v > cap:
            signal += c * cap
            w += r * cap * cap
            spent += cap * cap
        else:
            v1 += c * v
            v2 += v * v
            v3 += v * v / cost
    return signal, w, spent, v1, v2, v3


def _amplitudes(sensors: Sensors, mu: float, lam: float) -> list[float]:
    return [u if (u := mu * c / (r + lam)) < cap else cap for c, r, cap in sensors]
