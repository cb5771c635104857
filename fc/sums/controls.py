"""The power controls of sums, which choose each node's gains and the level of each frame.

A node sends its vector, scaled to an rms of 1, times its `gains`. The fusion center divides what
arrives by the `level`. Node i therefore arrives in the sum with the rms `channel * gains / level`,
and the sum is exact if that equals `sizes[i]`. `model` and the air use the same controls.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from testbed.arrays import Complex, Flags, Real
from testbed.compiled import kernel
from testbed.errors import InputError, UserCodeRaised, short
from testbed.experiment import Experiment
from testbed.experiment.schema import CONTROLS
from testbed.recording.format import Event, OnEvent
from testbed.subcarriers import EMPTY, Subcarriers
from testbed.usercode.objects import plain_name
from testbed.usercode.plugins import load_control
from testbed.vectors import as_numbers

_DEAREST = 10.0  # A subcarrier is left out if it needs so many times the usual power.
# A control is given this share of each node's power limit, because a frame's power varies by
# chance.
_MARGIN = 0.97
_TINY = 1e-30  # This is added to a channel before dividing by it, as the channel may be 0.
_LEAST_LEVEL = 1e-20  # For vectors with an rms near 1, a received level below this counts as zero.
_ROUNDING = 1e-6  # Gains may exceed a limit by this share without a warning.


class Link(NamedTuple):
    """What a control is told of one frame, in the paper's units."""

    channel: Complex  # [nodes, subcarriers], as predicted for the frame
    sizes: Real  # [nodes]: the rms of each weighted vector, for one real number
    limits: Real  # [nodes]: the most that the sum of abs(gains)**2 over the subcarriers may be
    noise: float  # the variance of the noise in one real number


def inversion(link: Link) -> tuple[Complex, Real]:
    """Give the gains and levels of channel inversion: every node inverts its channel, at the
    highest level that the weakest node can reach."""
    return _inversion(link.channel, link.sizes, link.limits)


def truncated(link: Link, threshold: float) -> tuple[Complex, Real]:
    """Give the gains and levels of truncated inversion: each node is silent on the subcarriers
    where its channel's magnitude is under `threshold`, and inverts the rest."""
    inverse, costs = _inverted(link.channel, link.sizes, link.limits)
    kept = abs(link.channel) >= max(threshold, _LEAST_LEVEL)
    # If every node is silent, the level is the one for channels that just reach the threshold.
    cost = (costs * kept).sum(axis=1).max() or (
        (link.sizes**2 / link.limits).max() * kept.shape[1] / max(threshold, _LEAST_LEVEL) ** 2
    )
    level = 1 / math.sqrt(cost)
    return inverse * kept * level, np.full(kept.shape[1], level)


def least_mse(link: Link) -> tuple[Complex, Real]:
    """Give the gains and levels of least MSE: the weakest nodes send at their limits and arrive too
    low, and the others invert their channels.

    Node i can arrive with the amplitude b_i at most, and its vector has the rms r_i. For unrelated
    vectors, the best level is the least of (sum b^2 + noise) / sum b r over the weakest 1, 2, ...
    nodes (Cao, Zhu, Xu and Huang; Liu, Zang, Li and Vucetic).
    """
    inverse, costs = _inverted(link.channel, link.sizes, link.limits)
    used, loads = _affordable(costs)
    reach = 1 / np.sqrt(loads + 1e-300)  # b / r: the highest level that each node can reach
    order = np.argsort(reach)[: np.count_nonzero(link.sizes)]
    r = link.sizes[order]
    b = reach[order] * r
    level = ((np.cumsum(b * b) + link.noise) / np.cumsum(b * r)).min()
    return inverse * np.outer(np.minimum(reach, level), used), level * used


@kernel
def _inversion(channel: Complex, sizes: Real, limits: Real) -> tuple[Complex, Real]:
    """Give the gains [nodes, subcarriers] and levels [subcarriers] of channel inversion. The
    arguments are the fields of a Link."""
    gains, costs = _inverted(channel, sizes, limits)
    used, loads = _affordable(costs)
    level, levels = 1 / math.sqrt(max(loads)), np.zeros(len(used))
    for k in range(len(used)):
        if used[k] and level >= _LEAST_LEVEL:
            levels[k] = level
        for node in range(len(gains)):
            gains[node, k] *= levels[k]
    return gains, levels


@kernel
def _inverted(channel: Complex, sizes: Real, limits: Real) -> tuple[Complex, Real]:
    """The gains that invert the channels at a level of 1, and the share of its node's limit that
    each takes. Both are [nodes, subcarriers].
    """
    inverse, costs = np.empty(channel.shape, np.complex128), np.empty(channel.shape)
    for node in range(channel.shape[0]):
        for k in range(channel.shape[1]):
            inverse[node, k] = gain = sizes[node] / (channel[node, k] + _TINY)
            costs[node, k] = (gain.real**2 + gain.imag**2) / limits[node]
    return inverse, costs


@kernel
def _affordable(costs: Real) -> tuple[Flags, Real]:
    """Choose the subcarriers on which no node has a deep notch, from the power `costs` [nodes,
    subcarriers] of inverting. Gives their flags [subcarriers], and each node's total cost on them
    [nodes]."""
    nodes, count = costs.shape
    dearest, used, loads = np.zeros(count), np.zeros(count, np.bool_), np.zeros(nodes)
    for k in range(count):
        dearest[k] = max(costs[:, k])
    for k in range(count):
        # A subcarrier costs over _DEAREST times the median if most others are that much cheaper.
        cheaper = 0
        for other in dearest:
            cheaper += _DEAREST * other < dearest[k]
        used[k] = cheaper <= count // 2
        for node in range(nodes):
            loads[node] += costs[node, k] if used[k] else 0.0
    return used, loads


class Plan(NamedTuple):
    """A power control's choice for one frame: the nodes' gains, and the level by which the sum is
    divided."""

    gains: Complex  # each node's gain on each subcarrier, [nodes, subcarriers]
    levels: Real  # the received level [subcarriers]; 0 leaves a subcarrier unused


class Control:
    """The power control that the experiment names for sums. If it is the user's own function, its
    errors and hangs are caught, and its gains are checked."""

    def __init__(
        self, experiment: Experiment, grid: Subcarriers, warn: OnEvent, budget: float | None = None
    ) -> None:
        """Load the experiment's power control. `budget` is the time in seconds that a call of the
        user's own control may take."""
        settings = experiment.sums
        self.name = plain_name(settings.control)
        # `is_exact` says whether every vector is meant to arrive exactly, at one level on all used
        # subcarriers.
        self.is_exact = settings.control == "inversion"
        self._limits = _MARGIN * grid.powers / (grid.axes * (1 - EMPTY / grid.count))
        self._noise = experiment.fc.noise_variance / 2
        self._names, self._warn, self._has_warned = experiment.names, warn, False
        self.is_own = settings.control not in CONTROLS  # whether the control is the user's own
        self._choose: Callable[[Link], Any]
        if self.is_own:
            self._choose, self._place = load_control(experiment, budget)
        elif settings.control == "truncated":
            self._choose = partial(truncated, threshold=settings.options["threshold"])
        else:
            self._choose = inversion if self.is_exact else least_mse
        if not self.is_own:  # This compiles the kernels.
            ones = np.ones((len(self._limits), grid.count), complex)
            self.plan(ones, np.ones(len(ones)), 1.0)

    def plan(self, channel: Complex, sizes: Real, unit: float) -> Plan:
        """Plan a frame whose `channel` is [nodes, subcarriers].

        The vectors have the rms `sizes` [nodes] times `unit`. Raises UserCodeError or UserCodeHung.
        """
        if not self.is_own:  # The built-in controls give the same gains in any unit.
            return Plan(*self._choose(Link(channel, sizes, self._limits, self._noise)))
        # A node that a partial sum leaves out has a channel of 0. The user's control is given 1
        # instead, since it may divide by the channel.
        unknown = (sizes == 0) & ~channel.any(axis=1)
        given = np.where(unknown[:, None], 1.0, channel)
        answer = self._choose(Link(given, sizes * unit, self._limits.copy(), self._noise))
        try:
            gains, levels = _checked(answer, sizes > 0, channel.shape[1], unit)
        except InputError as error:
            raise UserCodeRaised(f"control {self.name} failed: {self._place}: {error}") from None
        return Plan(self._within_limits(gains), levels)

    def _within_limits(self, gains: Complex) -> Complex:
        """Scale down the gains of each node that would exceed its limit, and warn of that once."""
        excess = np.hypot.reduce(abs(gains), axis=1) / np.sqrt(self._limits)
        if excess.max() > 1 + _ROUNDING and not self._has_warned:
            self._has_warned = True
            text = (
                f"control {self.name} ({self._place}) gave gains that are "
                f"{20 * math.log10(excess.max()):.2g} dB above link.limits. Such gains are scaled "
                "down, so that node's vector arrives too low, as result.weights shows"
            )
            self._warn(Event.warning("control_over_limit", text, self._names[excess.argmax()]))
        return gains / np.maximum(excess, 1.0)[:, None]


def _checked(answer: Any, sending: Flags, count: int, unit: float) -> Plan:
    """A user's answer as a Plan for `count` subcarriers. Raises InputError if it makes no sense.

    The gains of unused subcarriers and of nodes that are not `sending` may be anything.
    """
    if not (isinstance(answer, tuple | list) and len(answer) == 2):
        raise InputError(f"it must return (gains, level), and gave {short(repr(answer), 80)}")
    gains, level = as_numbers("gains", answer[0]), as_numbers("level", answer[1])
    if gains.shape not in ((len(sending), count), (len(sending), 1)):
        raise InputError(
            f"gains has the shape {list(gains.shape)}, and must be [{len(sending)}, {count}], as "
            "link.channel is"
        )
    if level.shape not in ((), (1,), (count,)):
        raise InputError(
            f"level has the shape {list(level.shape)}, and must be one number or [{count}]"
        )
    if not (good := np.isfinite(level) & (level.real >= 0) & (level.imag == 0)).all():
        raise InputError(f"level must be real, finite and 0 or more, and is {level[~good][0]}")
    given = np.broadcast_to(level.real.astype(float), count)
    with np.errstate(over="ignore"):
        levels = given * unit
    if (odd := (given > 0) & ((levels < _LEAST_LEVEL**2) | (levels > _LEAST_LEVEL**-2))).any():
        raise InputError(
            f"level is {given[odd][0]:.3g}, which is out of all proportion to vectors whose "
            f"numbers reach {unit:.3g}"
        )
    gains = np.where(np.outer(sending, levels > 0), gains.astype(complex), 0)
    if not np.isfinite(gains).all():
        place = np.argwhere(~np.isfinite(gains))[0].tolist()
        raise InputError(f"gains{place} is {gains[tuple(place)]}, and must be finite")
    return Plan(gains, levels)
