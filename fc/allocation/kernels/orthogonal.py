"""The four problems when each sensor has a slot of its own. The records are `kernels.sensors`.

With powers p = u^2 the SNRs add, SNR = sum c^2 p / (r p + w), and each rises with its own power.
So under caps alone every sensor is at its cap, and the total-power problems are water-filling:

    p = clip(w (c level - 1) / r, 0, cap^2)

Each solver writes its amplitudes into the records' field `u`.
"""

from math import inf, sqrt
from typing import Any

from fc.allocation.kernels import FOR_TOTAL, LEAST_PEAK, LEAST_TOTAL
from testbed.arrays import Real
from testbed.compiled import kernel


@kernel
def solve(problem: int, networks: Any, w: float, goal: float, best: Real) -> None:
    """Solve each network for `goal` with orthogonal access. The arguments are those of
    `kernels.coherent.solve`."""
    for row in range(len(networks)):
        sensors = networks[row]
        snr = total = peak = 0.0
        for s in sensors:
            s.u = s.cap
            snr += _snr(s, w, s.u * s.u)
            total += s.u * s.u
            peak = s.u if s.u > peak else peak
        best[0, row], best[1, row] = snr, peak
        is_snr = problem == LEAST_TOTAL
        if (is_snr and snr > goal > 0) or (problem == FOR_TOTAL and total > goal > 0):
            water_fill(sensors, w, goal, is_snr)
        elif problem == LEAST_PEAK and snr > goal > 0:
            least_peak(sensors, w, goal)


@kernel
def water_fill(sensors: Any, w: float, goal: float, goal_is_snr: bool) -> None:
    """Set the sensors' amplitudes by water-filling: raise the common level until the total power,
    or with `goal_is_snr` the SNR, equals `goal`."""
    # The bracket around the water level is narrowed until no sensor begins to get power, or meets
    # its cap, inside it.
    low, high = 0.0, inf
    while True:
        first, last = inf, 0.0
        for s in sensors:
            for corner in _corners(s, w):
                if low < corner < high:
                    first = corner if corner < first else first
                    last = corner if corner > last else last
        if first > last:
            break
        level = sqrt(first * last)
        level = level if first < level < last else first
        if _filled(sensors, w, level, goal_is_snr) < goal:
            low = level
        else:
            high = level

    # The amplitudes are interpolated between the two ends of the bracket around the water level.
    # That is exact, because inside the bracket each power p is linear in the level, and the SNR and
    # 1 / (r p + w) are linear in 1 / level. It also holds for a noiseless sensor, whose power jumps
    # from 0 to its limit at one level.
    over = _filled(sensors, w, high, goal_is_snr) - goal
    under = goal - _filled(sensors, w, low, goal_is_snr)
    for s in sensors:
        p_low, p_high, of_low, of_high = _power(s, w, low), _power(s, w, high), over, under
        if goal_is_snr:
            of_low, of_high = over / (s.r * p_low + w), under / (s.r * p_high + w)
        s.u = sqrt((of_low * p_low + of_high * p_high) / (of_low + of_high))


@kernel
def least_peak(sensors: Any, w: float, beta: float) -> None:
    """Set the sensors' amplitudes for the least peak power that gives the SNR `beta`. Each sensor
    sends at that peak, or at its own limit if that is lower.

    The SNR is concave in the peak, so Newton's method rises from 0 and cannot overshoot.
    """
    peak = 0.0
    while True:
        snr = slope = 0.0
        for s in sensors:
            if s.cap * s.cap <= peak:
                snr += _snr(s, w, s.cap * s.cap)
            else:
                snr += _snr(s, w, peak)
                slope += s.c * s.c * w / ((s.r * peak + w) * (s.r * peak + w))
        if snr >= beta * (1 - 1e-14) or slope == 0:
            break
        peak += (beta - snr) / slope
    for s in sensors:
        s.u = s.cap if s.cap * s.cap <= peak else sqrt(peak)


@kernel
def _filled(sensors: Any, w: float, level: float, as_snr: bool) -> float:
    """Give the sensors' total power at a water-filling `level`, or with `as_snr` their SNR."""
    amount = 0.0
    for s in sensors:
        p = _power(s, w, level)
        amount += _snr(s, w, p) if as_snr else p
    return amount


@kernel
def _power(s: Any, w: float, level: float) -> Any:
    starts, full = _corners(s, w)
    if level <= starts:
        return 0.0
    return s.cap * s.cap * (1.0 if level >= full else (level - starts) / (full - starts))


@kernel
def _corners(s: Any, w: float) -> tuple[float, float]:
    """Give the water-filling levels at which a sensor begins to get power and reaches its limit.

    The 1e-15 keeps the two apart for a noiseless sensor, since `_power` divides by their distance.
    """
    return 1 / s.c, (1 + 1e-15 + s.r * s.cap * s.cap / w) / s.c


@kernel
def _snr(s: Any, w: float, p: float) -> Any:
    return s.c * s.c * p / (s.r * p + w)
