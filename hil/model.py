"""The `model` backend: the paper's equations, one value a step, with the live filter."""

import math
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from fc.kalman import KalmanFilter
from fc.policies import Policy
from hil.launch.jobs import Interrupted, Say, Timing
from hil.runs.log import RunLog
from hil.sim.fading import Fading
from hil.traces.trace import load_trace
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.model import WhiteNoise, coherence, observation_noise, process_of
from testbed.recording import format as fmt
from testbed.recording.writer import Appender

_CHUNK = 2048  # steps at a time
_SLOW_CHUNK = 16  # where a solver of unknown speed is called for each
_SAME_PRIOR = 1e-6


def run_model(
    experiment: Experiment, folder: Path, say: Say, interrupted: Interrupted, feed: bool = True
) -> None:
    model, began = _Model(experiment), time.monotonic()
    first, air_time = 0, 0.0
    with closing(RunLog(experiment, folder, say, feed)) as log:
        if any(node.sensor for node in experiment.nodes):
            text = "`model` reads no sensors: it tracks the generated process"
            log.event(fmt.Event(None, "warning", None, text))
        truth = Appender(folder / fmt.TRUTH) if experiment.simulator.channel_error else None
        while first != experiment.steps and not interrupted():
            count = min(model.chunk, (experiment.steps or first + model.chunk) - first)
            air_time = model.run(first, count, log, truth)
            first += count
            # A run with no end keeps to the air's pace, or it would fill the disk in minutes.
            while (
                experiment.steps is None
                and time.monotonic() - began < air_time
                and not interrupted()
            ):
                time.sleep(0.02)
        if truth:
            truth.close()
    say(Timing(air_time, time.monotonic() - began, 0.0))


class _Model:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment, nodes, seed = experiment, experiment.nodes, experiment.seed
        self._layout = Layout(experiment.air, len(nodes))
        self._policy, self._kalman = Policy(experiment), KalmanFilter.of(experiment)
        self._process = process_of(experiment)
        self._channels = load_trace(experiment) or Fading(experiment)
        self._noises = [observation_noise(experiment, i) for i in range(len(nodes))]
        self._fc_noise = WhiteNoise(experiment.fc.noise_variance, seed, "receiver")
        self._sensor_noise = np.array([node.noise_variance for node in nodes])

        self._share = share = experiment.simulator.channel_error
        loss = (
            np.array([node.distance for node in nodes]) ** -experiment.simulator.path_loss_exponent
        )
        self._error = share * loss**2  # of the best linear estimate of a channel of that power
        spreads = enumerate((1 - share) * self._error)
        self._estimate_noises = [WhiteNoise(v, seed, "pilot", i) for i, v in spreads]
        self._frozen = self._channels.frozen and not share and not self._policy.is_custom
        self.chunk = _CHUNK if self._frozen or self._policy.takes_batches else _SLOW_CHUNK
        self._mse = self._kalman.mse  # runs ahead of the filter, for the policy
        self._last: tuple[float, Complex, bool] | None = None  # prior, gains, reached

    def run(self, first: int, count: int, log: RunLog, truth: Appender | None) -> float:
        """Simulate and log some steps, and give the air time of the last."""
        experiment = self._experiment
        times = self._layout.step_times(first + np.arange(count))
        channel = believed = self._channels.at(times)
        if self._share:
            noise = np.stack([n.take(first, count) for n in self._estimate_noises], axis=1)
            believed = (1 - self._share) * channel + noise
        plan = self._plan_frozen if self._frozen else self._plan_each
        span_gains, reached, counts = plan(believed)
        gains, starts = np.repeat(span_gains, counts, axis=0), np.cumsum(counts) - counts

        theta = self._process.take(first, count)
        observations = theta[:, None] + np.stack(
            [n.take(first, count) for n in self._noises], axis=1
        )
        arrivals = channel * gains
        received = (arrivals * observations).sum(axis=1) + self._fc_noise.take(first, count)
        observed = experiment.process.variance + self._sensor_noise
        forwarded = abs(gains) ** 2 * (
            abs(believed) ** 2 * self._sensor_noise + self._error * observed
        )
        noises = forwarded.sum(axis=1) + experiment.fc.noise_variance
        effective = (believed * gains).sum(axis=1)
        estimates, mses = self._kalman.update(received, effective, noises)

        spans = np.empty(len(counts), fmt.span_dtype("model", len(observed)))
        spans["first"], spans["count"], spans["infeasible"] = first + starts, counts, ~reached
        spans["channel"], spans["gains"] = believed[starts], span_gains
        if truth:
            records = np.empty(count, fmt.truth_dtype(len(observed)))
            records["arrivals"], records["coherence"] = channel, coherence(arrivals)
            truth.write(records)
        steps = log.steps_of(times, theta, np.array(estimates), np.array(mses), False)
        log.add(steps, spans, float(coherence(arrivals[-1])), len(observed))
        return float(times[-1])

    def _plan_frozen(self, channel: Complex) -> tuple[Complex, Flags, Ints]:
        """Gains [spans, nodes], whether each reaches the target, and the steps in each span."""
        spans, left = [], len(channel)
        while left:
            prior = self._kalman.prior(self._mse)
            last = self._last
            if last and (
                not self._policy.has_target or math.isclose(prior, last[0], rel_tol=_SAME_PRIOR)
            ):
                spans.append((last[1], last[2], left))
                break
            gains, reached = self._solve(channel[0], prior)
            self._last, left = (prior, gains, reached), left - 1
            spans.append((gains, reached, 1))
        gains_list, reached_list, counts = zip(*spans, strict=True)
        return np.array(gains_list), np.array(reached_list), np.array(counts)

    def _plan_each(self, channel: Complex) -> tuple[Complex, Flags, Ints]:
        """The same with a span for each step. As in the paper, a target uses its own prior."""
        policy, reached = self._policy, np.ones(len(channel), bool)
        gains = np.zeros_like(channel)
        snrs: Real | None = None
        if policy.takes_batches:
            gains, reached[:] = policy.gains(channel, self._error)
            snrs = policy.snr(channel, gains, self._error) if policy.has_target else None
        for row in range(len(channel) if policy.has_target or not policy.takes_batches else 0):
            prior = self._kalman.prior(self._mse)
            if snrs is not None and math.isclose(prior, policy.steady_prior, rel_tol=_SAME_PRIOR):
                self._mse = 1 / (1 / prior + float(snrs[row]))
            else:
                gains[row], reached[row] = self._solve(channel[row], prior)
        return gains, reached, np.ones(len(channel), int)

    def _solve(self, channel: Complex, prior: float) -> tuple[Complex, bool]:
        gains, reached = self._policy.gains(channel, self._error, prior_mse=prior)
        self._mse = 1 / (1 / prior + float(self._policy.snr(channel, gains, self._error)))
        return gains, bool(reached)
