"""From `policy` in the experiment file to gains."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fc import allocation
from fc.allocation import Network, orthogonal
from fc.kalman import KalmanFilter
from testbed.arrays import Complex, Flags, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES, TARGET_POLICIES
from testbed.usercode.plugins import load_policy


@dataclass(frozen=True)
class Request:
    """What a policy of the user's own is told beside the network."""

    limits: Real  # [nodes]: the most power of each; 0 for a node that is away
    total_power: float
    target_mse: float | None
    prior_mse: float
    step: int = 0  # the first that these gains are for
    steps: int = 1  # for how many they will hold
    time: float = 0.0  # s of air from step 0 to `step`
    phase_error: Real = field(default_factory=lambda: np.zeros(0))  # [nodes], in rad^2


class Stretch(NamedTuple):
    """The steps that some gains are for."""

    step: int = 0
    steps: int = 1
    time: float = 0.0


class Policy:
    def __init__(self, experiment: Experiment, budget: float | None = None) -> None:
        """`budget` is the time in seconds that a call of the user's own policy may take."""
        self._settings = policy = experiment.policy
        self.limits = np.array([node.power_limit for node in experiment.nodes])
        self.sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self.real = bool(experiment.process.real)
        # A real theta leaves half of the receiver's noise on the axis that is not used.
        self.fc_noise = experiment.fc.noise_variance / (2 if self.real else 1)
        self.variance = experiment.process.variance  # of what the nodes send, less their noise
        self._total = policy.total_power or float(self.limits.sum())
        self._net = Network(
            np.ones(len(self.limits)), self.sensor_noise, self.fc_noise, self.variance
        )
        self.has_target = policy.kind in TARGET_POLICIES
        self.is_custom = policy.kind not in POLICIES
        self.is_optimal = not self.is_custom and policy.kind not in ("equal", "equal-aligned")
        self.takes_batches = not self.is_custom and policy.solver == "fast"
        self._function = load_policy(experiment, budget=budget) if self.is_custom else None
        self._access: ModuleType = allocation if experiment.air.access == "coherent" else orthogonal
        self._solvers = self._access
        if policy.solver == "sdp":
            from fc.allocation import reference

            self._solvers = reference
        self._access.min_mse_sensor_power(self._net, 1.0)  # compiles them, before a radio streams
        # Gains arrive late and are held. Aiming from the current prior would make the loop swing.
        kalman = KalmanFilter.of(experiment)
        self.steady_prior = kalman.prior(policy.target_mse or kalman.variance)

    def gains(
        self,
        channel: Complex,
        error: Real | float = 0.0,
        limits: Real | None = None,
        prior_mse: float | None = None,
        stretch: Stretch | None = None,
        phase_error: Real | None = None,
    ) -> tuple[Complex, Flags | bool]:
        """Gains for a channel [nodes] whose error has variance `error`, and whether they reach
        the target. Where `takes_batches`, the channel and the limits may be [draws, nodes].
        """
        net = self._network(channel, error if self._settings.channel_error else 0.0)
        limits = self.limits if limits is None else limits
        prior = self.steady_prior if prior_mse is None else prior_mse
        if not self.is_custom:
            return self._solve(net, limits, prior, self._settings.target_mse)
        phases = np.zeros(len(limits)) if phase_error is None else phase_error.copy()
        asked = (limits.copy(), self._total, self._settings.target_mse, prior)
        return self._call(net, Request(*asked, *(stretch or Stretch()), phases)), True

    def shaded_gains(
        self, channel: Complex, error: Real | float, limits: Real, weights: Real | None, snr: float
    ) -> tuple[Complex, Flags | bool]:
        """The same where only the share `weights` [nodes] of each arrival counts as signal,
        though all of its noise does. A target policy aims at `snr`.
        """
        error = error if self._settings.channel_error else 0.0
        if weights is not None and weights.min() < 1:
            lost = (1 - weights**2) * self.sensor_noise / (self.variance + self.sensor_noise)
            error = error + abs(channel) ** 2 * lost
            channel, limits = channel * weights, limits * (weights > 0)
        target = 1 / (1 / self.steady_prior + snr)
        return self._solve(self._network(channel, error), limits, self.steady_prior, target)

    def snr(self, channel: Complex, gains: Complex, error: Real | float = 0.0) -> Real:
        """Of one network, or [draws]."""
        if self.real and self._access is allocation:  # only what is in phase with the sum counts
            arrivals = channel * gains
            along = (arrivals * np.exp(-1j * np.angle(arrivals.sum(axis=-1, keepdims=True)))).real
            sizes = abs(gains)
            channel = np.divide(along, sizes, np.zeros_like(along), where=sizes > 0) + 0j
            gains, error = sizes + 0j, error / 2
        return np.asarray(self._access.snr(self._network(channel, error), gains))

    def _network(self, channel: Complex, error: Real | float) -> Network:
        if self.variance != self._net.signal_variance:
            self._net = Network(self._net.channel, self.sensor_noise, self.fc_noise, self.variance)
        return self._net.with_channel(channel, error)

    def _solve(
        self, net: Network, limits: Real, prior: float, target: float | None
    ) -> tuple[Complex, Flags | bool]:
        kind, solvers, count = self._settings.kind, self._solvers, limits.shape[-1]
        if kind == "sum-power":
            return solvers.min_mse_sum_power(net, self._total, limits), True
        if kind == "sensor-power":
            return solvers.min_mse_sensor_power(net, limits), True
        if kind == "equal-limits":
            return solvers.min_mse_sensor_power(net, np.minimum(limits, self._total / count)), True
        if self.has_target:
            gains, reached = solvers.reach_target(net, prior, target, limits, kind[len("min-") :])
            return gains, reached
        shares = self._total / np.maximum(np.count_nonzero(limits, axis=-1, keepdims=True), 1)
        limits = np.minimum(limits, shares)
        return allocation.equal_power(net, self._total * count, limits, kind != "equal"), True

    def _call(self, net: Network, request: Request) -> Complex:
        assert self._function
        limits = request.limits.copy()
        answer = self._function(net, request)
        try:
            gains = np.array(answer, complex)
        except (TypeError, ValueError):
            gains = np.zeros(0, complex)
        if gains.shape != limits.shape or not np.isfinite(gains).all():
            raise InputError(
                f"policy {self._settings.kind} must return {len(limits)} finite gains, and gave "
                f"{answer!r:.200} for step {request.step}"
            )
        spent = allocation.power(net, gains)
        return gains * np.sqrt(np.divide(limits, spent, np.ones_like(spent), where=spent > limits))
