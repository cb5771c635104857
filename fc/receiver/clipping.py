"""Finds the samples at the ADC's limit, and the receive gain at which there would be none."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.radio.capabilities import Capabilities

_MEMORY = 50  # the number of frames over which the share of clipping is averaged
_CREST = 6.0  # The advised RX gain leaves room in the ADC for this many times the rms of I or Q.
_HEAVY = 0.3  # A slot with this share of its values at the limit is heavily clipped.
_NOTICE_EVERY = 5.0  # seconds between two reports of clipping
# A report of clipping is repeated at once if its advised gain falls by this many dB.
_MUCH_LOWER = 9.0
# Before step 0 a few frames may clip on the calibration tones of radios that are being opened, so
# clipping is reported then only if this share of the recent frames has some.
_LASTING = 0.25


class Clipped(NamedTuple):
    """The shares of a frame's I and Q values that are at the ADC's limit, from 0 to 1."""

    frame: float = 0.0  # the clipped share of the whole frame
    data: float = 0.0  # the clipped share of the data and the precoded pilots
    silent: float = 0.0  # the clipped share of the silent slot, where no locked node sends
    worst_slot: float = 0.0  # the clipped share of the slot that clips most


NOT_CLIPPED = Clipped()


class ClippingMeter:
    """Measures each frame's clipping, and advises a gain from the frames that clipped."""

    def __init__(self, experiment: Experiment, layout: Layout, radio: Capabilities) -> None:
        self.recent = 0.0  # the share of recent frames that clipped
        self._layout, self._level = layout, np.float32(radio.clip_level)
        self._gain, self._steps = experiment.fc.rx_gain, radio.rx_gain_steps
        self._least_gain = radio.rx_gain_at(experiment.air.carrier)[0]
        # `_shares` sums each slot's clipped share over the frames that clipped, and `_counts`
        # counts the terms. A joining burst may fall in any slot, so an extra last entry pools the
        # slots that lie inside a heavily clipped stretch.
        self._shares: Real = np.zeros(layout.slots + 1)
        self._counts: Real = np.zeros(layout.slots + 1)
        self._clean_frames = 0  # the number of frames since the last one that clipped
        self._next_notice, self._noticed_gain = 0.0, math.inf
        # These calls compile the kernel, also for a driver whose blocks are read-only.
        _count_clipped(np.zeros(0, np.float32), self._level)
        _count_clipped(np.frombuffer(b"", np.float32), self._level)

    def measure(self, samples: Complex) -> Clipped:
        """Give the shares of a frame's samples, complex64 [length] in ADC counts, that are at the
        ADC's limit."""
        parts = samples.view(np.float32)
        clips = _count_clipped(parts, self._level) > 0
        self.recent += (clips - self.recent) / _MEMORY
        if not clips:
            self._clean_frames += 1
            return NOT_CLIPPED
        layout = self._layout
        shares = (abs(parts) >= self._level).reshape(layout.slots, -1).mean(axis=1)
        kept = (1 - 1 / _MEMORY) ** (1 + self._clean_frames)
        heavy = shares > _HEAVY
        inside = shares[1:-1][heavy[:-2] & heavy[1:-1] & heavy[2:]]
        self._shares = kept * self._shares + np.append(shares, inside.sum())
        self._counts = kept * self._counts + np.append(np.ones(layout.slots), len(inside))
        self._clean_frames = 0
        data, silent = shares[: layout.silent].mean(), shares[layout.silent]
        return Clipped(float(shares.mean()), float(data), float(silent), float(shares.max()))

    def gain(self) -> float:
        """Give the receive gain, in whole dB, at which the recent frames would not have clipped.

        Clipping hides the peak, so the level is inferred from how often the worst slot is at the
        limit L. Gaussian values of standard deviation s are there with the probability 2 Q(L / s).
        A slot with a constant envelope then gets 12 to 18 dB of headroom.
        """
        # The count is raised by 1, so that the share stays below 1 and the inferred level finite,
        # even when every value of a slot has clipped.
        share = float(np.max(self._shares / (self._counts + 1)))
        limit_in_deviations = -NormalDist().inv_cdf(max(share / 2, 1e-6))
        return math.floor(self._gain + 20 * math.log10(limit_in_deviations / _CREST))

    def remedy(self) -> str:
        """A sentence, without its full stop, on what to set so that the receiver does not clip."""
        gain, least = self.gain(), math.ceil(self._least_gain)
        if gain >= least:
            # A radio with few gains would take the nearest, which might be the one that clips.
            advised = max([step for step in self._steps if step <= gain], default=gain)
            return f"Set fc.rx_gain to {advised:g}, from {self._gain:g}"
        return (
            f"Set fc.rx_gain to {least}, the radio's least, and take {least - gain} dB more off "
            "with the nodes' tx_gain or an attenuator"
        )

    def is_notice_due(self, time: float, begun: bool) -> bool:
        """Whether the clipping of the last frame should be reported now, at `time` seconds of air.

        Reports are spaced out, so that they do not fill the log.
        """
        if not (begun or self.recent > _LASTING):
            return False
        gain = self.gain()
        if time < self._next_notice and gain > self._noticed_gain - _MUCH_LOWER:
            return False
        self._next_notice, self._noticed_gain = time + _NOTICE_EVERY, gain
        return True


@kernel
def _count_clipped(parts: Real, level: np.float32) -> int:
    """How many of the float32 `parts` have a magnitude of `level` or more."""
    count = 0
    for n in range(len(parts)):
        count += int(abs(parts[n]) >= level)
    return count
