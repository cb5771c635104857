"""From `policy` in the experiment file to gains."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from fc import allocation
from fc.allocation import Network
from fc.kalman import KalmanFilter
from testbed.arrays import Complex, Flags, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES
from testbed.plugins import load_function


@dataclass(frozen=True)
class Request:
    """What a policy is told beside the network. Yours is `function(net, request) -> gains`."""

    limits: Real  # [nodes]: the most power of each; 0 for a node that is away
    total_power: float
    target_mse: float | None
    prior_mse: float


class Policy:
    def __init__(self, experiment: Experiment) -> None:
        self._settings = policy = experiment.policy
        self.limits = np.array([node.power_limit for node in experiment.nodes])
        self._total = policy.total_power or float(self.limits.sum())
        self._net = Network(
            channel=np.ones(len(self.limits)),
            sensor_noise=[node.noise_variance for node in experiment.nodes],
            fc_noise=experiment.fc.noise_variance,
            signal_variance=experiment.process.variance,
        )
        self.has_target = policy.kind in ("min-total", "min-peak")
        self.is_custom = policy.kind not in POLICIES
        self.takes_batches = not self.is_custom and policy.solver == "fast"
        self._function = load_function(policy.kind, "policy.kind") if self.is_custom else None
        self._solvers: ModuleType = allocation
        if policy.solver == "sdp":
            from fc.allocation import reference

            self._solvers = reference
        # Gains arrive late and are held. Aiming from the current prior would make the loop swing.
        kalman = KalmanFilter.of(experiment)
        self.steady_prior = kalman.prior(policy.target_mse or kalman.variance)

    def gains(
        self,
        channel: Complex,
        error: Real | float = 0.0,
        limits: Real | None = None,
        prior_mse: float | None = None,
    ) -> tuple[Complex, Flags | bool]:
        """Gains for a channel [nodes] whose error has variance `error`, and whether they reach
        the target. Where `takes_batches`, the channel may be [draws, nodes].
        """
        policy, solvers = self._settings, self._solvers
        net = self._net.with_channel(channel, error if policy.channel_error else 0.0)
        limits = self.limits if limits is None else limits
        prior = self.steady_prior if prior_mse is None else prior_mse
        if policy.kind == "sum-power":
            return solvers.min_mse_sum_power(net, self._total, limits), True
        if policy.kind == "sensor-power":
            return solvers.min_mse_sensor_power(net, limits), True
        if self.has_target:
            least = policy.kind.removeprefix("min-")
            gains, reached = solvers.reach_target(net, prior, policy.target_mse, limits, least)
            return gains, reached
        if not self.is_custom:
            shared_out = self._total * len(limits) / max(1, int(np.count_nonzero(limits)))
            return allocation.equal_power(net, shared_out, limits, policy.kind != "equal"), True
        return self._call(net, Request(limits.copy(), self._total, policy.target_mse, prior)), True

    def snr(self, channel: Complex, gains: Complex, error: Real | float = 0.0) -> Real:
        """Of one network, or [draws]."""
        return np.asarray(allocation.snr(self._net.with_channel(channel, error), gains))

    def _call(self, net: Network, request: Request) -> Complex:
        assert self._function
        limits, name = request.limits.copy(), f"policy {self._settings.kind}"
        try:
            gains = np.array(self._function(net, request), complex)
        except Exception as error:  # the user's function may raise anything
            raise InputError(f"{name} failed: {type(error).__name__}: {error}") from None
        if gains.shape != limits.shape or not np.isfinite(gains).all():
            raise InputError(f"{name} must return {len(limits)} finite gains, and gave {gains}")
        spent = allocation.power(net, gains)
        return gains * np.sqrt(np.divide(limits, spent, np.ones_like(spent), where=spent > limits))
