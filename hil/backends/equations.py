"""The `model` backend, which simulates the paper's equations with one value for each step, and runs
the same filter as a live run.
"""

import copy
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from fc.access import Slots, access_of, combined
from fc.control.instant import InstantPolicy
from fc.estimation.filtering import Filter
from fc.kalman import Measurement
from hil.channels.traces.trace import load_trace
from hil.process.progress import Compiling, Interrupted, Notify, Timing
from hil.runs.writing.log import RunLog
from hil.runs.writing.truth import TruthLog
from hil.sim.fading import Fading
from sensor_node.safety import Excess
from sensor_node.sources import RecordedSource, SimulatedSource
from testbed.arrays import Complex, Real
from testbed.compiled import on_compiling
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.model import Series, WhiteNoise, coherence
from testbed.payload import payload_of
from testbed.recording import format as fmt
from testbed.recording.erasure import Erasure
from testbed.seeds import complex_normal, stream

_CHUNK = 2048  # the steps that the `model` backend simulates at a time
# The `model` backend simulates only this many steps at a time if the solver is called for each
# step, or if the nodes send innovations, whose power they measure from one chunk of steps to the
# next.
_SHORT_CHUNK = 32
# With several antennas, one chunk of steps holds at most this many channel values.
_MOST_CHANNELS = 1 << 19


def run_model(
    experiment: Experiment,
    folder: Path,
    notify: Notify,
    interrupted: Interrupted,
    feed: bool = True,
) -> None:
    """Run the experiment on the paper's equations, and write its logs into `folder`."""
    first, air_time = 0, 0.0
    with ExitStack() as stack:
        log = stack.enter_context(closing(RunLog(experiment, folder, notify, feed)))
        stack.enter_context(on_compiling(lambda kept: notify(Compiling(kept))))
        model, began, truth = _Model(experiment), time.monotonic(), None
        if any(node.sensor for node in experiment.nodes):
            log.warn("ignored_sensor", "`model` reads no sensors: it tracks the generated process")
        if experiment.simulator.channel_error:
            truth = stack.enter_context(closing(TruthLog(experiment, folder)))
        while first != experiment.steps and not interrupted():
            count = min(model.chunk, (experiment.steps or first + model.chunk) - first)
            air_time = model.run(first, count, log, truth)
            first += count
            # A run with no set length is slowed to real time, or it would fill the disk in minutes.
            while (
                experiment.steps is None
                and time.monotonic() - began < air_time
                and not interrupted()
            ):
                time.sleep(0.02)
    notify(Timing(air_time, time.monotonic() - began, 0.0))


class _Model:
    """The nodes, the channel and the fusion center, simulated `chunk` steps at a time."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, nodes, seed = experiment, experiment.nodes, experiment.seed
        self._layout = layout = Layout(experiment.air, len(nodes))
        self._channels = load_trace(experiment) or Fading(experiment)
        source = RecordedSource if experiment.process.readings else SimulatedSource
        self._sources = [source(experiment, i) for i in range(len(nodes))]
        self._excesses = [Excess(layout.step_rate) for _ in nodes]
        slots = [()] if layout.access.adds_in_air else [(i,) for i in range(len(nodes))]
        variance = experiment.fc.noise_variance
        self._fc_noises = [WhiteNoise(variance, seed, "receiver", *slot) for slot in slots]

        self._share = share = experiment.simulator.channel_error
        loss = (
            np.array([node.distance for node in nodes]) ** -experiment.simulator.path_loss_exponent
        )
        # `_error` is the variance of the error in the best linear estimate of each node's channel,
        # whose mean power is loss^2.
        self._error = share * loss**2
        estimate_variances = enumerate((1 - share) * self._error)
        self._estimate_noises = [WhiteNoise(v, seed, "pilot", i) for i, v in estimate_variances]

        self._planner = InstantPolicy(experiment, self._error)
        self._policy = policy = self._planner.policy
        self._access, self._filter = access_of(experiment), Filter(experiment)
        self._predicts = payload_of(experiment).predicts
        self._frozen = self._channels.frozen and not share and not policy.is_custom
        quick = (self._frozen or policy.takes_batches) and not self._predicts
        self.chunk = _CHUNK if quick else _SHORT_CHUNK
        self._antennas = experiment.fc.antennas
        if self._antennas > 1:
            self.chunk = min(self.chunk, _MOST_CHANNELS // math.prod(experiment.channel_shape))

    def run(self, first: int, count: int, log: RunLog, truth: TruthLog | None) -> float:
        """Simulate and log `count` steps from step `first`, and give the last step's air time in
        seconds.
        """
        times, nodes = self._layout.step_times(first + np.arange(count)), self._layout.nodes
        true = estimated = self._channels.at(times)
        if self._share:
            estimated = self._estimate_noise(first, count) + true * (1 - self._share)
        observations = _columns(self._sources, first, count)  # type: ignore[arg-type]
        there = ~np.isnan(observations)
        observations[~there] = 0

        mse = self._filter.kalman.mse
        if self._frozen and there.all():
            plan = self._planner.frozen(estimated[0], count, mse)
        else:
            plan = self._planner.each(estimated, self._policy.limits * there, first, times, mse)
        starts = np.cumsum(plan.counts) - plan.counts
        channel, believed, antennas = true, estimated, None
        if self._antennas > 1:
            # The combiner's weights have unit norm, so the combined noise has the same variance as
            # one antenna's.
            combiners = np.repeat(plan.combiners, plan.counts, axis=0)
            channel, believed = combined(true, combiners), combined(estimated, combiners)
            antennas = np.empty(len(starts), fmt.antennas_dtype(nodes, self._antennas))
            antennas["channels"], antennas["combiners"] = estimated[starts], plan.combiners
        variances = np.repeat(plan.variances, plan.counts)[:, None] + self._policy.sensor_noise
        commanded = np.repeat(plan.gains, plan.counts, axis=0) * there

        def measure(gains: Complex, subtracted: Complex) -> Measurement:
            return self._measure(
                first, channel, believed, gains, observations, subtracted, variances
            )

        subtracted = np.zeros(count, complex)
        if self._predicts:
            # When the nodes send innovations, the predictions that they subtract are computed from
            # the commanded gains. A gain that a power limit cuts would hardly change them.
            subtracted = self._predictions(measure(commanded, subtracted))
        values = (observations - subtracted[:, None]) * there
        divisors = self._divisors(commanded, values, variances, there)
        gains = commanded / divisors
        measurement, before = measure(gains, subtracted), self._filter.kalman.estimate
        filtered = self._filter(measurement)
        if self._predicts:
            earlier = np.concatenate([[before], filtered.estimates[:-1]])
            values = observations - self._filter.kalman.alpha * earlier[:, None]

        spans = np.empty(len(starts), fmt.span_dtype("model", nodes))
        spans["first"], spans["count"] = first + starts, plan.counts
        spans["infeasible"], spans["sent_variance"] = ~plan.reached, plan.variances
        spans["channel"], spans["gains"] = believed[starts], plan.gains
        spans["energy"] = np.add.reduceat(abs(gains * values) ** 2, starts)
        shown = slice(None) if truth else slice(-1, None)
        coherent = coherence((channel * gains)[shown])
        if not self._layout.access.adds_in_air:
            coherent[:] = math.nan
        if truth:
            truth.write(true, coherent)
        causes = np.where(there.any(axis=1), Erasure.NONE, Erasure.NO_READINGS).astype(np.uint8)
        cuts = np.where(commanded != 0, 1 - 1 / divisors, np.nan)
        if antennas is not None:
            log.add_antennas(antennas)
        log.add(times, measurement, filtered, causes, cuts, spans, float(coherent[-1]), nodes)
        return float(times[-1])

    def _estimate_noise(self, first: int, count: int) -> Complex:
        """Give the noise in the channel estimates of `count` steps from step `first`, as
        [steps, nodes] or [steps, antennas, nodes].
        """
        noise = _columns(self._estimate_noises, first, count)
        if self._antennas == 1:
            return noise
        rng = stream(self._experiment.seed, "pilots of further antennas", first)
        further = complex_normal(rng, count, self._antennas - 1, self._layout.nodes)
        further *= np.sqrt((1 - self._share) * self._error)
        return np.concatenate([noise[:, None], further], axis=1)

    def _measure(
        self,
        first: int,
        channel: Complex,
        believed: Complex,
        gains: Complex,
        observations: Complex,
        subtracted: Complex,
        variances: Real,
    ) -> Measurement:
        """Give the fusion center's measurement of some steps, after the channel and the noise.

        `channel` is the true channel and `believed` is its estimate. Arrays are [steps, nodes], but
        `subtracted`, the prediction that the nodes subtract, is [steps].
        """
        arrivals, subtracted = believed * gains, subtracted[:, None]
        received = channel * gains * (observations - subtracted) + arrivals * subtracted
        noise = _columns(self._fc_noises, first, len(gains))
        # `unknown` is the variance that the error in the channel estimates adds to the received
        # value.
        unknown = abs(gains) ** 2 * self._error * variances
        y, a, more = (
            np.stack([each[:, group].sum(axis=1) for group in self._layout.groups])
            for each in (received, arrivals, unknown)
        )
        return self._access.combine(Slots(y + noise.T, a, 0 * more, arrivals, more))

    def _predictions(self, measurement: Measurement) -> Complex:
        """Give the prediction of theta [steps] that a copy of the filter makes before each step of
        `measurement`."""
        kalman = copy.copy(self._filter.kalman)
        before = kalman.estimate
        return kalman.alpha * np.concatenate([[before], kalman.take(measurement).estimates[:-1]])

    def _divisors(
        self, gains: Complex, values: Complex, variances: Real, there: np.ndarray
    ) -> Real:
        """Give the factor, at least 1, by which each node divides its gain to keep within its power
        limit, as [steps, nodes].
        """
        limits, power = self._policy.limits, abs(gains) ** 2
        if not self._predicts:
            over = power * [source.power for source in self._sources] / limits
        else:
            squares, usual = (abs(values) ** 2).sum(axis=0), variances.mean(axis=0)
            each = zip(self._excesses, usual, squares, there.sum(axis=0), strict=True)
            ratios = [excess.power(mean, square, n) / mean for excess, mean, square, n in each]
            peaks = abs(values) ** 2 / self._layout.full_scale(1.0) ** 2
            over = power * np.maximum(variances * ratios, peaks) / limits
        return np.sqrt(np.maximum(over, 1.0))


def _columns(series: Sequence[Series], first: int, count: int) -> Complex:
    """Give `count` values of each of the `series` from step `first` on, as [count, series]."""
    return np.stack([each.take(first, count) for each in series], axis=1)
