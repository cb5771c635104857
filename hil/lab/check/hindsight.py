"""Runs the receiver's phase predictor over recorded pilots, to find its error at any delay.

No model of the clocks is assumed. A steady drift, for instance, costs only what the predictor
really loses by it.
"""

import math

import numpy as np

from fc.control.forecast import phase_errors
from fc.receiver.extrapolation import predict_channel
from fc.receiver.tracker import (
    TRACKER,
    advance_tracker,
    prepare_trackers,
    start_tracking,
    take_pilot,
)
from hil.lab.check.findings import DelayCost
from hil.lab.check.tracks import LEAST_PILOTS, Track, coherence
from testbed.arrays import Complex, Real
from testbed.compiled import Table, kernel
from testbed.frame import Layout

# Predictions count once the tracker has had so many pilots of a lock. A run, too, waits for the
# trackers before its first step.
_SETTLING = 24
_BURST_SPREAD = 20.0  # rad/s by which a node's joining burst is taken to have missed its frequency
_LONGEST_DELAY = 0.3  # s. The check recommends no queue with a longer delay than this.
_LEAD_RATIO = 1.25  # the ratio between one feedback delay that is tried and the next
# The shortest delay that is tried is 2 frames. With 1, the same pilot would enter both the
# prediction and the phase that it is compared with.
_LEAST_LEAD = 2


def residuals(track: Track, layout: Layout, lead: int, gate: float) -> Complex:
    """Give the phase errors that the predictor leaves, as unit phasors [frames - 1].

    Each frame's phase is predicted from the pilots up to `lead` frames earlier. The result is NaN
    where there is no pilot or no prediction. `gate` is the experiment's `receiver.gate`.
    """
    trackers = np.zeros(1, TRACKER)
    prepare_trackers(trackers, layout)
    trackers["lead"] = lead
    # The copies are contiguous, so the kernel is compiled for only one kind of array.
    pilots, ratios, noises = track.channel.copy(), track.ratio.copy(), track.variance.copy()
    phases = _predict(trackers, pilots, ratios, noises, float(gate), layout.delay(lead))
    # These phases were predicted from the node's own pilots. The turn that the data's combiner adds
    # with several antennas (`combining`) is not in them, so it must not count as an error.
    return track._replace(precompensation=np.exp(-1j * phases), combining=None).residuals(layout)


@kernel
def _predict(
    trackers: Table, pilots: Complex, ratios: Real, noises: Real, gate: float, delay: float
) -> Real:
    """Give the phase [frames] that is predicted for each frame's data, `delay` s beforehand.

    A node gets a new frequency ratio with each lock, so a change in `ratios` marks a new lock.
    """
    tracker, ratio, phases = trackers[0], math.nan, np.full(len(pilots), np.nan)
    for frame in range(len(pilots) - tracker.lead):
        if not math.isnan(ratio):
            advance_tracker(tracker)
        if math.isnan(pilots[frame].real):
            continue
        if ratios[frame] != ratio:
            ratio = ratios[frame]
            start_tracking(tracker, pilots[frame], noises[frame], 0.0, ratio, _BURST_SPREAD)
        else:
            take_pilot(tracker, pilots[frame], noises[frame], gate, True)
        if tracker.pilots >= _SETTLING and ratios[frame + tracker.lead] == ratio:
            phases[frame + tracker.lead] = predict_channel(tracker, delay)[1]
    return phases


def delay_costs(tracks: list[Track], layout: Layout, lead: int, gate: float) -> list[DelayCost]:
    """Give the coherence that is lost to each of a range of feedback delays, the shortest first.

    The nodes are assumed to send with the magnitudes that they used in the check. `lead` is the
    measured feedback delay in frames, and is among the delays that are tried. The list is empty if
    there are too few pilots.
    """
    if not all(track.has_pilots for track in tracks):
        return []
    most = max(lead + 1, math.ceil((_LONGEST_DELAY + layout.pilot_lag) / layout.duration))
    count = math.ceil(math.log(most / _LEAST_LEAD, _LEAD_RATIO)) + 1
    tried = np.geomspace(_LEAST_LEAD, most, count).round().astype(int).tolist()
    leads = sorted({*tried, _LEAST_LEAD + 1, lead, lead + 1} - {1})
    aligned = [track._replace(gain=abs(track.gain) + 0j) for track in tracks]
    losses = []
    for each in leads:
        left = [residuals(track, layout, each, gate) for track in tracks]
        if (kept := coherence(aligned, left, layout)) is None:
            break
        losses.append(1 - kept)
    if len(losses) < 2:
        return []
    delays = [layout.delay(each) for each in leads[: len(losses)]]
    # Noisy pilots cost some coherence even with no delay, and a queue is not to blame for that.
    slope = max(0.0, (losses[1] - losses[0]) / (delays[1] - delays[0]))
    without_delay = max(0.0, losses[0] - slope * delays[0])
    costs = np.maximum.accumulate(np.array(losses) - without_delay).tolist()
    return [DelayCost(0.0, 0.0), *map(DelayCost, delays, costs)]


def split_errors(left: list[Complex], noises: list[float]) -> tuple[float, Real]:
    """Split the phase errors of radios into the part that all share and each one's own, in rad^2.

    `left` holds each radio's residuals [frames - 1], and `noises` the variance that the pilots'
    noise adds to them. The shared part is the wander of the fusion center's crystal. With a single
    radio the two cannot be told apart, and each gets half.
    """
    total = np.array([error_variance(each) for each in left])
    if len(left) == 1:
        half = np.maximum(total - noises, 0.0) / 2
        return float(half[0]), half
    own = phase_errors(np.nan_to_num(np.array(left).T))
    # The error that all radios share is estimated from the steadier half of them, whose own errors
    # obscure it least.
    steady = total <= np.median(total)
    shared = max(0.0, float(np.mean((total - own)[steady])))
    return shared, np.maximum(own - noises, 0.0)


def error_variance(left: Complex) -> float:
    """Give the variance in rad^2 of the Gaussian phase error that would leave these residuals."""
    return float(phase_errors(np.nan_to_num(left)[:, None])[0])


def are_enough(left: Complex) -> bool:
    """Whether so many of the residuals are known that their variance can be estimated."""
    return bool(np.isfinite(left).sum() >= max(LEAST_PILOTS, len(left) / 4))
