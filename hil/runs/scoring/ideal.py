"""A run's ideal: its policy, with the channel known, no delay and a tuned filter.

The channel is the simulator's, or on radios the fusion center's estimate.
"""

from contextlib import closing

import numpy as np
from msgspec.structs import replace

from fc.kalman import KalmanFilter, Measurement
from fc.policies import Policy, Stretch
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
    before: Complex = np.zeros(len(run.names), complex)
    with closing(Appender(run.folder / fmt.IDEAL)) as file:
        for spans in run.span_chunks():
            if run.has_truth:
                channels = spans["true_channel"]
            else:
                channels = _bridged(spans["channel"], before)
                before = channels[-1]
            known = np.isfinite(channels).all(axis=1)  # A killed run's log may end early.
            rows = slice(len(known) if known.all() else int(known.argmin()))
            if rows.stop:
                firsts, counts = spans["first"][rows], spans["count"][rows]
                readings = run.reading_records(int(firsts[0]), int(counts.sum()))["readings"]
                there = ~np.isnan(readings) | (not run.has_readings)
                sums = ideal.sums(channels[rows], firsts, there)
                file.write(np.asarray(sums * experiment.process.scale**2, fmt.IDEAL_SPAN))
            if not known.all():
                break


def _bridged(estimates: Complex, before: Complex) -> Complex:
    """[spans, nodes], with a node's last estimate held while it has none.

    A lost lock is the loop's failing and not the channel's, so the ideal must not share it.
    """
    rows = np.vstack([before, estimates])
    last = np.maximum.accumulate(np.arange(len(rows))[:, None] * (rows != 0), axis=0)
    return np.take_along_axis(rows, last, axis=0)[1:]


class _Ideal:
    def __init__(self, experiment: Experiment) -> None:
        self._policy = Policy(experiment)  # a policy of the user's own starts afresh
        self._kalman = KalmanFilter(experiment.process.alpha, experiment.process.variance)
        self._layout = Layout(experiment.air, len(experiment.nodes))
        self._payload = payload_of(experiment)

    def sums(self, channels: Complex, firsts: Ints, there: Flags) -> Real:
        """[spans]: the sum of the MSE over each span's steps, for channels [spans, nodes].

        `there` [steps, nodes] says which nodes had a reading. The gains change when that does.
        """
        policy, starts = self._policy, firsts - firsts[0]
        cuts = np.union1d(starts, 1 + np.flatnonzero((there[1:] != there[:-1]).any(axis=1)))
        channels = channels[np.searchsorted(starts, cuts, "right") - 1]
        limits, counts = policy.limits * there[cuts], np.diff(cuts, append=len(there))
        if policy.takes_batches and not self._payload.predicts:
            snrs = policy.snr(channels, policy.gains(channels, 0.0, limits)[0])
            return np.add.reduceat(self._mses(np.repeat(snrs, counts)), starts)
        steps = firsts[0] + cuts
        times = self._layout.step_times(steps).tolist()
        stretches = map(Stretch, steps.tolist(), counts.tolist(), times)
        sums = [self._stretch(*each) for each in zip(channels, limits, stretches, strict=True)]
        return np.add.reduceat(sums, np.searchsorted(cuts, starts))

    def _stretch(self, channel: Complex, limits: Real, stretch: Stretch) -> float:
        prior = self._kalman.prior(self._kalman.mse)
        policy = self._policy.sending(self._payload.variance(prior))
        gains = policy.gains(channel, 0.0, limits, prior if policy.is_custom else None, stretch)[0]
        return float(self._mses(np.full(stretch.steps, policy.snr(channel, gains))).sum())

    def _mses(self, snrs: Real) -> Real:
        gains, zeros = np.sqrt(snrs) + 0j, np.zeros(len(snrs))
        return self._kalman.take(Measurement(0 * gains, gains, 1 + zeros, zeros)).mses
