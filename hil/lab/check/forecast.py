"""Predicts the MSE of each way of using the bench, from the channels that the check measured.

The phase errors are the measured residuals of pre-compensation, so no clock model is assumed.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fc.access import Slots, access_of
from fc.control.forecast import phase_errors
from fc.control.weighting import Situation, Weighting, WeightOptimiser, blurring, steady_snr
from fc.estimation.gain import Anchor, GainEstimator
from fc.kalman import KalmanFilter
from fc.policies import Policy
from hil.lab.check.findings import Forecast, Outcome
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.payload import Prediction, payload_of

_ITERATIONS = 14  # steps in which the nodes' weights are improved from each start
_AS_GOOD = 1.03  # MSEs within this factor count as equal
_WORTH_CHANGING = 1.1  # the factor by which a scheme must beat coherent access with all nodes
# The MSE of orthogonal access is averaged over about this many frames. Few are needed, because
# signals in separate slots cannot cancel each other.
_FRAMES = 200
_TRIMS = 4  # rounds in which the power is adjusted to meet a target MSE


class Channels(NamedTuple):
    """The measured channels, in the model's units. They are zero where a node had no lock."""

    predicted: Real  # [frames, nodes]: each channel's magnitude as the policy would be told it
    arrived: Complex  # [frames, nodes]: each channel with the phase error that remained
    wander: Real  # [nodes]: white frequency noise against the fusion center, in rad^2/s
    delay: float  # s from a pilot to the data that are pre-compensated with it


def forecast(experiment: Experiment, channels: Channels, own: Channels) -> Forecast:
    """Predict each scheme's outcome, at the experiment's step rate or the highest all can run.

    With several antennas, `channels` are through the combiner of all the nodes together, and `own`
    through each node's own. A subset is not given a combiner of its own, so it may do better.
    """
    air, names = experiment.air, experiment.names
    most = {
        access: Layout(replace(air, access=access, step_rate=None), len(names)).most_step_rate
        for access in ("coherent", "orthogonal")
    }
    rate = min(air.step_rate or math.inf, *(math.floor(x * 10) / 10 for x in most.values()))

    def on(access: str) -> Experiment:
        return replace(experiment, air=replace(air, access=access, step_rate=rate))

    coherent = _Coherent(on("coherent"), channels)
    heard = channels.predicted.max(axis=0) > 0
    everyone, order = coherent.outcome(heard)
    trials = [
        np.isin(np.arange(len(names)), order[:count]) for count in _subset_counts(int(heard.sum()))
    ]
    trials += [np.arange(len(names)) == node for node in order[1:3] if heard[node]]
    subsets = [coherent.outcome(kept)[0] for kept in trials] + [everyone]
    least = min(outcome.mse for outcome in subsets)
    good = [outcome for outcome in subsets if outcome.mse <= _AS_GOOD * least]
    subset = min(good, key=lambda x: x.power if coherent.goal else len(x.nodes))
    found = Forecast(
        step_rate=rate,
        most_step_rates=most,
        coherent=everyone,
        subset=subset,
        orthogonal=_Orthogonal(on("orthogonal"), own).outcome(heard),
    )
    found.recommended = _choice(found, coherent.goal)
    return found


def _subset_counts(nodes: int) -> list[int]:
    """Give the sizes of the subsets to try: every size up to 8, and each eighth of the bench."""
    return sorted({*range(1, min(nodes, 9)), *(nodes * k // 8 for k in range(1, 8))} - {0})


def _choice(found: Forecast, target: float | None) -> str:
    """Name the best scheme. Coherent access steps fastest, so another must be clearly better."""
    outcomes = {"coherent": found.coherent, "subset": found.subset, "orthogonal": found.orthogonal}
    meeting = {name: x for name, x in outcomes.items() if target and x.mse <= 1.05 * target}
    costs = {name: x.power if meeting else x.mse for name, x in (meeting or outcomes).items()}
    best = min(costs, key=lambda name: costs[name])
    keeps = costs.get("coherent", math.inf) <= _WORTH_CHANGING * costs[best]
    return "coherent" if keeps else best


def _policy(experiment: Experiment, channels: Channels, layout: Layout) -> Policy:
    """Give the experiment's policy, told the variance of what the nodes would send."""
    policy = Policy(experiment)
    process, magnitudes = experiment.process, channels.predicted.max(axis=0) + 0j
    mse = 1 / (1 / process.variance + float(policy.snr(magnitudes, policy.gains(magnitudes)[0])))
    belief = Prediction(0, (0, 0), mse, (abs(process.alpha), 0), process.variance)
    error = belief.error_variance(math.ceil(channels.delay * layout.step_rate))
    return policy.sending(payload_of(experiment).variance(error))


class _Coherent:
    """Predicts the steady MSE of coherent access, with the weights that a run would learn."""

    def __init__(self, experiment: Experiment, channels: Channels) -> None:
        layout, self._channels = Layout(experiment.air, len(experiment.nodes)), channels
        self._experiment, self._policy = experiment, _policy(experiment, channels, layout)
        kalman = KalmanFilter(experiment.process.alpha, experiment.process.variance)
        self._optimiser = WeightOptimiser(kalman, layout.step_rate * layout.duration)
        self._blur = blurring(layout) * channels.wander
        self._adapts = experiment.policy.phase_error and self._policy.is_optimal
        self._kept = np.exp(-phase_errors(channels.arrived) / 2)
        self.goal = experiment.policy.target_mse if self._policy.has_target else None
        self._magnitudes = (channels.predicted**2).mean(axis=0) ** 0.5

    def outcome(self, kept: np.ndarray) -> tuple[Outcome, list[int]]:
        """Give the outcome with only the `kept` nodes, and all nodes ranked by contribution."""
        policy = self._policy
        rows = (self._channels.predicted * kept, self._channels.arrived * kept)
        limits = policy.limits * kept
        alone = self._magnitudes**2 * limits / (policy.variance + policy.sensor_noise)
        best = np.argmax(alone / (alone * policy.sensor_noise + policy.fc_noise))
        starts = [
            self._kept * kept / (self._kept * kept).max(),
            1.0 * (np.arange(len(kept)) == best),
        ]
        found, now = [], Situation(policy, limits, self._blur, self.goal)
        for weights in starts if self._adapts else [np.ones(len(kept))]:
            weighting = Weighting.of(weights)
            for _ in range(_ITERATIONS if self._adapts else 1):
                weighting = self._optimiser.improve(weighting, *rows, now)
            found.append(weighting)
        weighting = min(found, key=lambda x: x.cost(self.goal))
        weights = weighting.in_force if self._adapts else np.ones(len(kept))
        gains = policy.robust_gains(self._magnitudes + 0j, 0.0, limits, weights, 1e6)[0]
        order = np.argsort(-abs(gains) * self._magnitudes - 1e-9 * alone, kind="stable").tolist()
        return Outcome(weighting.mse, weighting.power, _names(self._experiment, kept)), order


class _Orthogonal:
    """Predicts the steady MSE of orthogonal access, with the errors of the estimated gains."""

    def __init__(self, experiment: Experiment, channels: Channels) -> None:
        self._experiment, self._wander = experiment, channels.wander
        self._layout = Layout(experiment.air, len(experiment.nodes))
        self._policy = _policy(experiment, channels, self._layout)
        self._kalman = KalmanFilter(experiment.process.alpha, experiment.process.variance)
        some = slice(None, None, max(1, len(channels.predicted) // _FRAMES))
        self._predicted, self._magnitudes = (
            channels.predicted[some] + 0j,
            abs(channels.arrived[some]),
        )

    def outcome(self, heard: np.ndarray) -> Outcome:
        """Give the outcome with the nodes for which `heard` [nodes] is true."""
        policy, settings = self._policy, self._experiment.policy
        goal = target = settings.target_mse if policy.has_target else None
        for _ in range(_TRIMS if target and settings.phase_error else 1):
            snr = steady_snr(self._kalman, goal) if goal else 0.0
            limits, ones = policy.limits * heard, np.ones(len(heard))
            gains = abs(policy.robust_gains(self._predicted, 0.0, limits, ones, snr)[0])
            mse = self._mse(gains)
            if goal and target:  # Like a run, aim lower until the real MSE meets the target.
                goal *= target / mse
        spent = float(np.mean(gains**2 @ (policy.variance + policy.sensor_noise)))
        return Outcome(mse, spent, _names(self._experiment, heard))

    def _mse(self, gains: Real) -> float:
        """The steady MSE with `gains` [frames, nodes]."""
        layout, policy, noise = self._layout, self._policy, self._experiment.fc.noise_variance
        arrivals, squares = gains * self._magnitudes, (gains**2).mean(axis=0)
        wanders = (arrivals**2).mean(axis=0) * self._wander * layout.duration
        precoded = noise / payload_of(self._experiment).precoded_amplitude(layout) ** 2
        errors, lasting = np.zeros(layout.nodes), []
        for node in np.flatnonzero(squares).tolist():
            pilot = layout.pilot_amplitude(policy.limits[node]) ** 2 * layout.codes
            end, first = Anchor(0j, noise * squares[node] / pilot), int(layout.first_slots[node])
            estimator = GainEstimator(layout, 1.0, first)
            pilots = np.zeros(len(layout.precoded), complex)
            gain = estimator(pilots, precoded, wanders[node], (end, end))
            assert gain  # The estimator rejects only pilots that disagree, and zeros never do.
            errors[node] = gain.variances[layout.data + first].mean() * policy.variance
            lasting.append(gain.persistence)
        steps = np.repeat(arrivals, len(layout.data), axis=0) + 0j
        drifts = errors * (steps != 0)
        measurement = access_of(self._experiment).combine(Slots(steps.T, steps.T, drifts.T, steps))
        self._kalman.take(measurement)  # A first pass lets the filter settle.
        return float(self._kalman.take(measurement, float(np.mean(lasting or [0.0]))).mses.mean())


def _names(experiment: Experiment, kept: np.ndarray) -> list[str]:
    return [name for name, used in zip(experiment.names, kept, strict=True) if used]
