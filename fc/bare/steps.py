"""Turns the frames of a bare recording into Kalman steps, without any of the agents' messages."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from fc.access import access_of
from fc.bare.coherent import BareCoherent
from fc.bare.frames import Heard
from fc.bare.orthogonal import BareOrthogonal
from fc.estimation.filtering import Filter
from fc.estimation.gain import persistence
from fc.estimation.steps import NODE_RESULT, FrameResult
from fc.kalman import Measurement
from testbed.arrays import Ints, Real
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.recording.erasure import Erasure

_HAS_DATA = 3.0  # A frame carries data if its precoded pilots have at least this SNR.
_PRESENT = 6.0  # A node is present if its pilot has at least this SNR.
_VANISHED = 0.1  # A strong pilot has vanished if it falls to this share of its power in one frame.
# Data has surely begun once the precoded pilots reach this SNR, which noise alone never gives.
_CLEAR = 12.0
_EMPTY = 2.5  # Below this SNR, a frame is taken to have no precoded pilots.
# A frame is taken for step 0 only if the `_SURE` frames before it have no data, and as many after
# it have data.
_SURE = 3


class BareEstimator:
    """Runs the Kalman filter over the frames of a recording that has no journal."""

    def __init__(self, experiment: Experiment, layout: Layout, first_frame: int) -> None:
        self.done, self.heard = False, 0  # `heard` is the number of nodes heard in the last frame.
        self._experiment, self._layout = experiment, layout
        self._first = self._next = first_frame
        self._passed_over = False  # whether the last frame was missing or could not be trusted
        self._filter, self._access = Filter(experiment), access_of(experiment)
        reader = BareCoherent if layout.access.adds_in_air else BareOrthogonal
        self._read = reader(experiment, layout)
        limits = [node.power_limit for node in experiment.nodes]
        self._amplitudes = np.array([layout.pilot_amplitude(limit) for limit in limits])
        self._powers: Real = np.zeros(layout.nodes)  # each node's pilot SNR in the last frame
        self._nodes = np.zeros(layout.nodes, NODE_RESULT)
        self._nodes["gains"], self._nodes["offset"] = complex(math.nan, math.nan), math.nan

    def steps(self, heard: Heard) -> Iterator[FrameResult]:
        """Yield the filter's result for this frame, after an erased result for each frame that was
        skipped before it."""
        while self._next <= heard.number and not self.done:
            yield self._step(heard if self._next == heard.number else None)
            self._next += 1

    def _step(self, heard: Heard | None) -> FrameResult:
        layout, most = self._layout, self._experiment.steps
        since = self._next - self._first
        first, slots = layout.steps_in(since)
        if most is not None:
            slots = slots[: most - first]
            self.done = first + len(slots) == most
        found = self._measure(heard, slots) if heard else None
        # The frame after a corrupted or missing one is erased too, because the disturbance may have
        # lasted into its data.
        if self._passed_over:
            found = None
        self._passed_over = heard is None
        measurement = found or self._access.erased(len(slots))
        middle = since * layout.length + layout.data_time - float(layout.instants[layout.data[0]])
        return FrameResult(
            frame=self._next,
            time=middle / layout.air.sample_rate,
            first_step=first,
            slots=slots,
            measurement=measurement,
            filtered=self._filter(measurement, persistence(layout)),
            erasure=Erasure.NONE if found else Erasure.UNKNOWN,
            coherence=self._read.coherence if found else math.nan,
            nodes=self._nodes,
            energy=[math.nan] * layout.nodes,
            sent_variance=self._experiment.process.variance,
        )

    def _measure(self, heard: Heard, slots: Ints) -> Measurement | None:
        before, pilots = self._powers, np.abs(heard.frame.pilots)
        self._powers = np.square(pilots) * (self._layout.codes / heard.noise)
        present = self._powers > _PRESENT
        self.heard = int(np.count_nonzero(present))
        # A node whose pilot has vanished stopped sending at an unknown time during the frame's
        # data, so the frame cannot be used.
        vanished = (before > 10 * _PRESENT) & (self._powers < _VANISHED * before)
        if vanished.any() or not self.heard or data_level(heard, self._layout) < _HAS_DATA:
            return None
        scale = math.sqrt(self._experiment.fc.noise_variance / heard.noise)
        magnitudes = pilots / self._amplitudes * present
        self._nodes = self._nodes.copy()
        self._nodes["channel"] = magnitudes * scale
        return self._read(heard, slots, magnitudes, scale, self._filter.kalman.signal_power)


class Start(NamedTuple):
    """The first frame with data in a recording, and whether that frame holds the run's step 0."""

    frame: int
    is_step_0: bool


def data_level(heard: Heard, layout: Layout) -> float:
    """Give the SNR of a frame's precoded pilots, which shows whether the frame carries data."""
    precoded = heard.frame.slots[np.unique(layout.first_slots)[:, None] + layout.precoded]
    return float(np.vdot(precoded, precoded).real) / precoded.size / heard.noise


def find_start(frames: Iterator[Heard], layout: Layout) -> Start | None:
    """Find the first frame that carries data, or give None if there is none.

    The frame holds step 0 if the frames just before it have pilots and no data. Nodes that rejoin
    later in a run send data at once, so a rejoin is not mistaken for step 0.
    """
    before: deque[tuple[int, float]] = deque(maxlen=_SURE)
    for heard in frames:
        level = data_level(heard, layout)
        if level < _CLEAR:
            before.append((heard.number, level))
            continue
        unbroken = len(before) == _SURE and before[0][0] == heard.number - _SURE
        # A frame counts as step 0 only if those before it are clearly empty and those after it
        # clearly have data, because a weak signal may flicker around the threshold.
        empty = unbroken and sum(x for _, x in before) < _EMPTY * _SURE
        stays = all(data_level(later, layout) > _CLEAR for later in islice(frames, _SURE))
        return Start(heard.number, empty and stays)
    return None
