"""Turns the experiment's `policy`, built in or the user's own, into gains for a channel."""

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fc import allocation
from fc.access import access_of, combined
from fc.allocation import Network
from fc.kalman import KalmanFilter
from testbed.arrays import Complex, Flags, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES, TARGET_POLICIES
from testbed.usercode.plugins import load_code


@dataclass(frozen=True)
class Request:
    """The limits, target and timing that a user's own allocation policy is given with the
    Network.
    """

    limits: Real  # [nodes]: each node's power limit; 0 for a node that is away
    total_power: float
    target_mse: float | None
    prior_mse: float
    step: int = 0  # the first Kalman step in which the requested gains will be used
    steps: int = 1  # the number of steps for which the gains will hold
    time: float = 0.0  # seconds of air time from step 0 to `step`
    # `phase_error` [nodes] is the variance of the error in each node's predicted phase, in rad^2.
    phase_error: Real = field(default_factory=lambda: np.zeros(0))
    # `antenna_channels` [antennas, nodes] has the channels to each antenna. The Network's channel
    # is their weighted sum over the antennas.
    antenna_channels: Complex = field(default_factory=lambda: np.zeros((1, 0), complex))


class Stretch(NamedTuple):
    """The steps for which a set of gains will hold: the first, their number, and the first one's
    time in seconds of air."""

    step: int = 0
    steps: int = 1
    time: float = 0.0


class Choice(NamedTuple):
    """The gains that a policy chose, and the antenna weights with which the fusion center receives
    them.

    In a batch, each array has a first axis of draws.
    """

    gains: Complex  # each node's gain, [nodes]
    reached: Flags | bool  # whether the gains reach the target MSE
    channel: Complex  # each node's channel after the antennas are combined, [nodes]
    combiners: Complex  # the weights [antennas, groups] for each group of nodes that share a slot


class Policy:
    """Chooses the nodes' gains for a channel, by the experiment's allocation policy.

    A built-in policy has no state, so several callers can share one object.
    """

    def __init__(self, experiment: Experiment, budget: float | None = None) -> None:
        """Set up the experiment's policy. A user's own policy gets a warning if its calls take over
        `budget` seconds."""
        self._settings = policy = experiment.policy
        self.limits = np.array([node.power_limit for node in experiment.nodes])
        self.sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self.noise_share = experiment.process.noise_share
        self.fc_noise = self.noise_share * experiment.fc.noise_variance
        self._total = policy.total_power or float(self.limits.sum())
        self._net = Network(1.0, self.sensor_noise, self.fc_noise, experiment.process.variance)
        self.has_target = policy.kind in TARGET_POLICIES
        self.is_custom = policy.kind not in POLICIES
        self.is_optimal = not self.is_custom and policy.kind not in ("equal", "equal-aligned")
        self.takes_batches = not self.is_custom and policy.solver == "fast"
        self._function = load_code(experiment, "policy", budget) if self.is_custom else None
        self._access = access_of(experiment)
        self._solvers = self._access.solvers
        self._antennas = experiment.fc.antennas
        # This call compiles the solvers now, so that they are not compiled while a radio streams.
        self._solvers.min_mse_sensor_power(self._net, 1.0)
        if policy.solver == "sdp":
            from fc.allocation import reference

            self._solvers = reference
        # A policy with a target MSE assumes the prior MSE that the filter settles at. Using the
        # current prior would make the power oscillate, because live gains arrive late and are held
        # for a frame.
        kalman = KalmanFilter.of(experiment)
        self.steady_prior = kalman.prior(policy.target_mse or kalman.variance)

    @property
    def variance(self) -> float:
        """The variance of the signal that the nodes send, without their sensors' noise."""
        return self._net.signal_variance

    def sending(self, variance: float) -> "Policy":
        """Give a copy of this policy for nodes that send a signal of `variance`, not counting their
        sensors' noise.
        """
        if variance == self.variance:
            return self
        other = copy.copy(self)
        other._net = Network(self._net.channel, self.sensor_noise, self.fc_noise, variance)
        return other

    def gains(
        self,
        channel: Complex,
        error: Real | float = 0.0,
        limits: Real | None = None,
        prior_mse: float | None = None,
        stretch: Stretch | None = None,
        phase_error: Real | None = None,
        antenna_channels: Complex | None = None,
    ) -> tuple[Complex, Flags | bool]:
        """Give the gains [nodes] for a channel [nodes], and whether they reach the target MSE.

        `error` is the variance of the channel's error. If `takes_batches` is true, the channel and
        the limits may be [draws, nodes]. The last three arguments are only for a user's own policy.
        """
        net = self._net.with_channel(channel, self._allowed_for(error))
        limits = self.limits if limits is None else limits
        prior = self.steady_prior if prior_mse is None else prior_mse
        if not self.is_custom:
            return self._solve(net, limits, prior, self._settings.target_mse)
        phases = np.zeros(len(limits)) if phase_error is None else phase_error.copy()
        asked = (limits.copy(), self._total, self._settings.target_mse, prior)
        each = np.array([channel] if antenna_channels is None else antenna_channels, complex)
        return self._call(net, Request(*asked, *(stretch or Stretch()), phases, each)), True

    def choose(
        self,
        channels: Complex,
        error: Real | float = 0.0,
        limits: Real | None = None,
        prior_mse: float | None = None,
        stretch: Stretch | None = None,
        last: Choice | None = None,
    ) -> Choice:
        """Choose the nodes' gains and the antenna weights. `channels` is [nodes], or
        [antennas, nodes] if there are several antennas, and the other arguments are as in `gains`.

        A built-in policy optimises the gains and the weights in turn. A user's policy is called
        only once, so it sees the channels combined with weights that follow on from its `last`
        choice.
        """
        asked = (error, limits, prior_mse, stretch)
        if self._antennas == 1:
            ones = np.ones((*channels.shape[:-1], 1, 1), complex)
            return Choice(*self.gains(channels, *asked), channels, ones)
        access, net = self._access, self._net.with_channel(channels[..., 0, :])
        if not self.is_custom:
            net = net.with_channel(net.channel, self._allowed_for(error))
            combiners = access.joint_combiners(
                net, channels, lambda through: self.gains(through.channel, *asked)[0]
            )
            channel = combined(channels, combiners)
            return Choice(*self.gains(channel, *asked), channel, combiners)
        net = net.with_channel(net.channel, self.noise_share * error)
        if last is None or not last.gains.any():
            present = access.joint_combiners(net, channels, self._for_total)
        else:
            aligned = abs(last.gains) * np.exp(-1j * np.angle(combined(channels, last.combiners)))
            present = access.combiners(net, channels, aligned)
        gains = self.gains(combined(channels, present), *asked, antenna_channels=channels)[0]
        combiners = access.combiners(net, channels, gains)
        return Choice(gains, True, combined(channels, combiners), combiners)

    def robust_gains(
        self, channel: Complex, error: Real | float, limits: Real, weights: Real | None, snr: float
    ) -> tuple[Complex, Flags | bool]:
        """Give the gains [nodes] for channels whose phases are uncertain, and whether they reach
        the target. A policy with a target MSE aims at `snr`.

        Only the share `weights` [nodes] of each node's arrival adds to the signal, but all of its
        sensor's noise still arrives. The solver is given the excess noise as an error in the
        channel.
        """
        error = self._allowed_for(error)
        if weights is not None and weights.min() < 1:
            lost = (1 - weights**2) * self.sensor_noise / (self.variance + self.sensor_noise)
            error = error + abs(channel) ** 2 * lost
            channel, limits = channel * weights, limits * (weights > 0)
        target = 1 / (1 / self.steady_prior + snr)
        net = self._net.with_channel(channel, error)
        return self._solve(net, limits, self.steady_prior, target)

    def snr(self, channel: Complex, gains: Complex, error: Real | float = 0.0) -> Real:
        """Give the SNR that the Kalman filter gets from `gains`, as one number or [draws]."""
        net = self._net.with_channel(self._access.useful(channel, gains), self.noise_share * error)
        return np.asarray(self._access.solvers.snr(net, gains))

    def _for_total(self, net: Network) -> Complex:
        """Give the gains of least MSE for the total power, whichever policy is configured."""
        return allocation.min_mse_sum_power(net, self._total, self.limits)

    def _allowed_for(self, error: Real | float) -> Real | float:
        """Give the variance of the channel's error that the solver is to allow for.

        It is `error`, halved for a real theta, or 0 if `policy.channel_error` is off.
        """
        return self.noise_share * error if self._settings.channel_error else 0.0

    def _solve(
        self, net: Network, limits: Real, prior: float, target: float | None
    ) -> tuple[Complex, Flags | bool]:
        """Give the gains of a built-in policy, and whether they reach the target MSE."""
        kind, solvers, count = self._settings.kind, self._solvers, limits.shape[-1]
        if kind == "sum-power":
            return solvers.min_mse_sum_power(net, self._total, limits), True
        if kind == "sensor-power":
            return solvers.min_mse_sensor_power(net, limits), True
        if kind == "equal-limits":
            return solvers.min_mse_sensor_power(net, np.minimum(limits, self._total / count)), True
        if self.has_target:
            return solvers.reach_target(net, prior, target, limits, kind.removeprefix("min-"))
        shares = self._total / np.maximum(np.count_nonzero(limits, axis=-1, keepdims=True), 1)
        limits = np.minimum(limits, shares)
        return allocation.equal_power(net, self._total * count, limits, kind != "equal"), True

    def _call(self, net: Network, request: Request) -> Complex:
        """Call the user's policy, check its gains [nodes], and scale down any above its limit."""
        assert self._function
        limits = request.limits.copy()
        answer = self._function(net, request)
        try:
            gains = np.array(answer, complex)
        except (TypeError, ValueError):
            gains = np.zeros(0, complex)
        if gains.shape != limits.shape or not np.isfinite(gains).all() or np.ma.is_masked(answer):
            raise InputError(
                f"policy {self._settings.kind} must return {len(limits)} finite gains, and gave "
                f"{answer!r:.200} for step {request.step}"
            )
        spent = allocation.power(net, gains)
        return gains * np.sqrt(np.divide(limits, spent, np.ones_like(spent), where=spent > limits))
