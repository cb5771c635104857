"""The paper's own formulations: matrices, an eigenvector and semidefinite programs (SDP).

They are slow, and exact only to the SDP solver's accuracy. The functions match those of
`fc.allocation`, and take one network at a time. Where a problem in the paper has no per-sensor
limits, they are added to its SDP as the constraints tr(A D_i) <= limit.
"""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fc.allocation.network import Network, number, snr
from fc.allocation.problem import InfeasibleTarget, Least, check_least, power_limits, required_snr
from testbed.arrays import Complex, Flags, Real
from testbed.errors import InputError, RunError

MAX_SENSORS = 64  # the most sensors for an SDP, whose solver's memory grows as their number^4
# A target counts as reached if its SNR is within this share of the greatest possible SNR.
_ACCURACY = 1e-6


class _Matrices(NamedTuple):
    """A network's vectors and matrices under the paper's names.

    Only the sensors that have a channel and may transmit are included.
    """

    used: Flags
    h: Complex
    C: Real  # the noise that the sensors pass on: the paper's H V H^H, plus the channel's error
    D: Real
    limits: Real
    w: float


def min_mse_sum_power(net: Network, total_power: float, limits: ArrayLike | None = None) -> Complex:
    """Give the gains of least MSE for a total power, by equation (4). If those break a limit, the
    SDP (16) is solved with a constraint on the total."""
    total, m = number("total_power", total_power, zero=True), _matrices(net, limits)
    if total == 0 or not m.h.size:
        return np.zeros_like(net.channel)
    a = _closed_form(m, total)
    if np.any(_power(m, a) > m.limits):
        a = _greatest_snr(m, total)
    return _gains(m, a * min(1, np.sqrt(total / _power(m, a).sum())))


def min_mse_sensor_power(net: Network, limits: ArrayLike) -> Complex:
    """Give the gains of least MSE under each sensor's power limit, by the SDP of equation (16) and
    Theorem 1."""
    m = _matrices(net, limits)
    if _unlimited(m):
        raise InputError("limits must be finite here: the least MSE would take infinite power")
    return _gains(m, _greatest_snr(m)) if m.h.size else np.zeros_like(net.channel)


def min_sum_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Give the gains of least total power for a target MSE, by the eigenvector behind equation
    (29). If those break a limit, the SDP (33) is solved."""
    return _reach_or_raise(net, prior_mse, target_mse, limits, "total")


def min_peak_power(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None = None
) -> Complex:
    """Give the gains of least peak power for a target MSE, by the SDP of equation (37) and Theorem
    3."""
    return _reach_or_raise(net, prior_mse, target_mse, limits, "peak")


def reach_target(
    net: Network,
    prior_mse: float,
    target_mse: float,
    limits: ArrayLike | None,
    least: Least = "total",
) -> tuple[Complex, bool]:
    """Give the gains of least total or peak power for a target MSE by the paper's formulations, and
    whether they reach it. See `fc.allocation.reach_target`."""
    return _reach(net, prior_mse, target_mse, limits, least)[:2]


def _reach_or_raise(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None, least: Least
) -> Complex:
    gains, reached, best_snr = _reach(net, prior_mse, target_mse, limits, least)
    if not reached:
        raise InfeasibleTarget(target_mse, 1 / (1 / prior_mse + best_snr))
    return gains


def _reach(
    net: Network, prior_mse: float, target_mse: float, limits: ArrayLike | None, least: Least
) -> tuple[Complex, bool, float]:
    check_least(least)
    beta, m = required_snr(prior_mse, target_mse), _matrices(net, limits)
    if beta == 0 or not m.h.size:
        return np.zeros_like(net.channel), beta == 0, 0.0
    if _unlimited(m):
        with np.errstate(divide="ignore"):
            # The SNR at infinite power is given by the paper's equation (6).
            best = float(np.sum(abs(m.h) ** 2 / m.C.diagonal()))
        if best <= beta:
            return np.zeros_like(net.channel), False, best
    else:
        gains = _gains(m, _greatest_snr(m))
        best = float(snr(net, gains))
        if best <= beta * (1 + _ACCURACY):
            return gains, best >= beta * (1 - _ACCURACY), best

    # The paper's equation (26) writes the target MSE as a^H E a >= (P / target - 1) w. The matrix E
    # here is the paper's divided by P beta w, so that the constraint becomes a^H E a >= 1.
    E = (np.outer(m.h, m.h.conj()) / beta - m.C) / m.w
    scale = np.diag(m.D.diagonal() ** -0.5)
    values, vectors = np.linalg.eigh(scale @ E @ scale)
    a = scale @ vectors[:, -1] / np.sqrt(values[-1])
    if least == "peak" or np.any(_power(m, a) > m.limits):
        a = _least_power(m, E, least, unit=1 / values[-1])
    return _gains(m, a), True, best


def _closed_form(m: _Matrices, total: float) -> Complex:
    """Give the paper's vector a (the conjugate gains) of least MSE for a total power, from equation
    (4)."""
    a = np.linalg.solve(m.C + m.w / total * m.D, m.h)
    return a * np.sqrt(total / _power(m, a).sum())


def _greatest_snr(m: _Matrices, total: float = np.inf) -> Complex:
    """Give the conjugate gains a of greatest SNR within the power limits and `total`.

    This solves the paper's SDP (16) for A = [[t^2 a a^H, .], [., t^2]], and recovers a as in its
    Theorem 1.
    """
    n, finite = len(m.h), np.isfinite(m.limits)
    # The SDP solver is accurate only on numbers near 1, so power, signal and noise are each divided
    # by their values in a rough, closed-form answer.
    unit = min(total, m.limits[finite].mean())
    rough = _closed_form(m, unit)
    signal, noise = abs(np.vdot(rough, m.h)) ** 2, np.vdot(rough, m.C @ rough).real + m.w
    A = _hermitian(n + 1)
    block, t2 = A[:n, :n], cp.real(A[n, n])
    powers = cp.multiply(m.D.diagonal(), cp.real(_diagonal(block)))
    constraints = [
        A >> 0,
        _trace(block, m.C * unit / noise) + t2 * m.w / noise == 1,
        powers[finite] <= t2 * m.limits[finite] / unit,
    ]
    if total < np.inf:
        constraints.append(cp.sum(powers) <= t2 * total / unit)
    _solve(cp.Maximize(_trace(block, np.outer(m.h, m.h.conj()) * unit / signal)), constraints)
    return _rank_one(block.value) * np.sqrt(unit / t2.value)


def _least_power(m: _Matrices, E: Complex | Real, least: Least, unit: float) -> Complex:
    """Give the conjugate gains a of least total or peak power with a^H E a >= 1.

    This solves the paper's SDP (33) or (37) for A = a a^H, with powers divided by `unit` to keep
    them near 1.
    """
    A, finite = _hermitian(len(m.h)), np.isfinite(m.limits)
    powers = cp.multiply(m.D.diagonal(), cp.real(_diagonal(A)))
    constraints = [A >> 0, _trace(A, E * unit) >= 1]
    if finite.any():
        constraints.append(powers[finite] <= m.limits[finite] / unit)
    _solve(cp.Minimize(cp.sum(powers) if least == "total" else cp.max(powers)), constraints)
    return _rank_one(A.value) * np.sqrt(unit)


def _hermitian(size: int) -> Any:
    if size > MAX_SENSORS + 1:
        raise InputError(f"the SDP takes at most {MAX_SENSORS} sensors: use the fast solver")
    return cp.Variable((size, size), hermitian=size > 1)


def _diagonal(A: Any) -> Any:
    # The diagonal is flattened, because cvxpy takes a 1 x 1 matrix for a vector and gives a matrix.
    return cp.vec(cp.diag(A), order="C")


def _trace(A: Any, B: Complex | Real) -> Any:
    return cp.real(cp.sum(cp.multiply(A, B.T + 0j)))


def _solve(objective: Any, constraints: list[Any]) -> None:
    problem = cp.Problem(objective, constraints)
    # The solver Clarabel is given more regularisation than its default of 1e-8, at which some of
    # these SDPs fail.
    for regularisation in (1e-7, 1e-6):
        with warnings.catch_warnings(), suppress(cp.SolverError):
            # The SDP solver's warning of inaccuracy is hidden, because a rank-one optimum lies on
            # the edge of the cone, where the solver may call a good answer inexact.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(cp.CLARABEL, static_regularization_constant=regularisation)
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
    raise RunError(f"the SDP solver failed ({problem.status or 'no progress'}): use the fast one")


def _rank_one(A: Complex) -> Complex:
    values, vectors = np.linalg.eigh(A)
    return vectors[:, -1] * np.sqrt(values[-1])


def _matrices(net: Network, limits: ArrayLike | None) -> _Matrices:
    if net.channel.ndim != 1:
        raise InputError("the paper's formulations take one network at a time, not a batch")
    caps = np.broadcast_to(power_limits(net, limits), net.channel.shape)
    used = (net.channel != 0) & (caps > 0)
    d = net.observed_variance
    noise = abs(net.channel) ** 2 * net.sensor_noise + net.channel_error * d
    return _Matrices(
        used, net.channel[used], np.diag(noise[used]), np.diag(d[used]), caps[used], net.fc_noise
    )


def _unlimited(m: _Matrices) -> bool:
    """Whether the SNR keeps rising as the power goes to infinity."""
    free = np.isinf(m.limits)
    return bool(free.any() and (free.all() or np.any(m.C.diagonal()[free] == 0)))


def _power(m: _Matrices, a: Complex) -> Real:
    return abs(a) ** 2 * m.D.diagonal()


def _gains(m: _Matrices, a: Complex) -> Complex:
    """Turn the paper's vector a into the gains conj(a), rotated so that their sum arrives real.

    The SDP solver may exceed a power limit by its tolerance, so such a gain is cut back to the
    limit.
    """
    gains = np.zeros(len(m.used), complex)
    trim = np.sqrt(np.minimum(1, m.limits / np.maximum(_power(m, a), 1e-200)))
    gains[m.used] = a.conj() * trim * np.exp(-1j * np.angle(np.vdot(a, m.h)))
    return gains
