"""Computes a run's ideal MSE: what its policy would reach with known channels, no feedback delay
and a filter matched to the process.

The channels are the simulator's, or on real radios the fusion center's estimates.
"""

from contextlib import closing

import numpy as np
from msgspec.structs import replace

from fc.kalman import KalmanFilter, Measurement
from fc.policies import Choice, Policy, Stretch
from hil.runs.reading.records import Records
from hil.runs.summary import is_its_own_ideal
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.experiment import Experiment
from testbed.experiment.schema import FilterSettings
from testbed.frame import Layout
from testbed.payload import payload_of
from testbed.recording import format as fmt
from testbed.recording.writer import Appender


def write_ideal(run: Records, experiment: Experiment) -> None:
    """Write the ideal MSE of each span into the run's folder.

    `experiment` must be the user's own and never the stored one, since its policy may be imported.
    """
    if is_its_own_ideal(experiment):
        return
    ideal = _Ideal(replace(experiment, filter=FilterSettings()))
    before: Complex = np.zeros(experiment.channel_shape, complex)
    name = "channel" if experiment.fc.antennas == 1 else "antenna_channels"
    with closing(Appender(run.folder / fmt.IDEAL)) as file:
        for spans in run.span_chunks():
            if run.has_truth:
                channels = spans[f"true_{name}"]
            else:
                channels = _held_while_unlocked(spans[name], before)
                before = channels[-1]
            # The ideal MSE stops at the first span whose channels are unknown, as happens at the
            # end of a run that was killed.
            known = np.isfinite(channels).reshape(len(channels), -1).all(axis=1)
            rows = slice(len(known) if known.all() else int(known.argmin()))
            if rows.stop:
                firsts, counts = spans["first"][rows], spans["count"][rows]
                readings = run.reading_records(int(firsts[0]), int(counts.sum()))["readings"]
                there = ~np.isnan(readings) | (not run.has_readings)
                sums = ideal.sums(channels[rows], firsts, there)
                file.write(np.asarray(sums * experiment.process.scale**2, fmt.IDEAL_SPAN))
            if not known.all():
                break


def _held_while_unlocked(estimates: Complex, before: Complex) -> Complex:
    """Give the spans' channel `estimates`, with each node's last estimate held while the node is
    not locked.

    A lost lock is the testbed's failing and not the channel's, so it must not raise the ideal MSE.
    `before` holds the estimates of the span before the first.
    """
    rows = np.vstack([before.ravel(), estimates.reshape(len(estimates), -1)])
    last = np.maximum.accumulate(np.arange(len(rows))[:, None] * (rows != 0), axis=0)
    return np.take_along_axis(rows, last, axis=0)[1:].reshape(estimates.shape)


class _Ideal:
    """Computes the ideal MSE over a run's channels, some spans at a time, by running the policy and
    the Kalman filter's MSE recursion.
    """

    def __init__(self, experiment: Experiment) -> None:
        # The ideal gets a new instance of the user's policy, so that it has no history from the
        # run.
        self._policy = Policy(experiment)
        self._kalman = KalmanFilter(experiment.process.alpha, experiment.process.variance)
        self._layout = Layout(experiment.air, len(experiment.nodes))
        self._payload = payload_of(experiment)
        self._choice: Choice | None = None  # the gains that the policy chose last

    def sums(self, channels: Complex, firsts: Ints, there: Flags) -> Real:
        """Give the ideal MSE summed over each span's steps, as [spans].

        `channels` is [spans, nodes], or [spans, antennas, nodes], and `firsts` [spans] are the
        spans' first steps. `there` [steps, nodes] says which nodes had a reading. The gains are
        chosen anew whenever `there` changes.
        """
        policy, starts = self._policy, firsts - firsts[0]
        cuts = np.union1d(starts, 1 + np.flatnonzero((there[1:] != there[:-1]).any(axis=1)))
        channels = channels[np.searchsorted(starts, cuts, "right") - 1]
        limits, counts = policy.limits * there[cuts], np.diff(cuts, append=len(there))
        if policy.takes_batches and not self._payload.predicts:
            choice = policy.choose(channels, 0.0, limits)
            snrs = policy.snr(choice.channel, choice.gains)
            return np.add.reduceat(self._mses(np.repeat(snrs, counts)), starts)
        steps = firsts[0] + cuts
        times = self._layout.step_times(steps).tolist()
        stretches = map(Stretch, steps.tolist(), counts.tolist(), times)
        sums = [self._stretch(*each) for each in zip(channels, limits, stretches, strict=True)]
        return np.add.reduceat(sums, np.searchsorted(cuts, starts))

    def _stretch(self, channel: Complex, limits: Real, stretch: Stretch) -> float:
        """Let the policy choose gains for a stretch of steps, and give the filter's MSE summed over
        them.
        """
        prior = self._kalman.prior(self._kalman.mse)
        policy = self._policy.sending(self._payload.variance(prior))
        told = prior if policy.is_custom else None
        self._choice = choice = policy.choose(channel, 0.0, limits, told, stretch, self._choice)
        snr = policy.snr(choice.channel, choice.gains)
        return float(self._mses(np.full(stretch.steps, snr)).sum())

    def _mses(self, snrs: Real) -> Real:
        """Advance the Kalman filter by one step for each of the linear `snrs`, and give its MSE
        after each.
        """
        gains, zeros = np.sqrt(snrs) + 0j, np.zeros(len(snrs))
        return self._kalman.take(Measurement(0 * gains, gains, 1 + zeros, zeros)).mses
