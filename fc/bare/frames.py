"""Follows the frames through a bare recording and its gaps, from the samples alone."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from fc.bare.sync import WINDOW, FrameFinder, Sync
from fc.receiver.demodulator import Demodulated, Demodulator
from fc.receiver.noise import NoiseFloor
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import SCRAMBLE_PERIOD, Layout
from testbed.recording.format import EventKind

_LOST_AFTER = 4  # The frame timing is searched for again after this many corrupted frames in a row.
_REJOIN = 0.5  # the most seconds that the nodes take to regain the frame timing after an overflow
# Frame numbers wrap around, so a step back of more frames than this is read as a long gap forwards.
_MOST_BACKWARDS = SCRAMBLE_PERIOD // 8
# The range allowed for the learnt share of the pilots' power that leaks onto the unused codes.
_CROSSTALK = (1e-3, 2e-2)
_HEARD = 8.0  # the least SNR of all the pilots together at which a frame is used
# A sample of magnitude `_WILD` or more shows that the file is damaged. The unit is 1/64 of the
# samples' median magnitude.
_WILD = 1e6


class Samples(Protocol):
    """A recording's complex samples, which can be read at any position."""

    length: int

    def read(self, first: int, count: int) -> Complex:
        """Give `count` samples from index `first` on, or fewer at the end of the recording."""

    def skipped(self, position: int) -> int:
        """The number of samples that the recording is known to lack before `position`."""


class Heard(NamedTuple):
    """An uncorrupted, demodulated frame of a recording, with its number and its noise power.

    The scale of its values is the same for the whole recording.
    """

    number: int
    frame: Demodulated
    noise: float  # the noise power in one slot


class BareReceiver:
    """Finds and demodulates the frames of a recording that has no journal, also across gaps."""

    def __init__(
        self,
        experiment: Experiment,
        samples: Samples,
        tell: Callable[[int, EventKind, str], None] = lambda frame, kind, text: None,
        interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        self.layout = layout = Layout(experiment.air, len(experiment.nodes))
        self.end, self.found = samples.length, False
        self._samples, self._tell, self._interrupted = samples, tell, interrupted
        self._finder, self._demodulate = FrameFinder(layout), Demodulator(layout)
        self._noise = NoiseFloor(layout, experiment.receiver.gate)
        self._unit, self._crosstalk, self._has_zeros = 1.0, _CROSSTALK[0], False
        # `_told` is the last frame that was reported as corrupted, so that a series of corrupted
        # frames is logged only once.
        self._told = -SCRAMBLE_PERIOD

    def frames(self) -> Iterator[Heard]:
        """Yield the recording's uncorrupted frames.

        Their numbers always rise, and do not wrap around at SCRAMBLE_PERIOD.
        """
        length = self.layout.length
        if not (found := self._search(0)):
            return
        self.found = True
        self._calibrate(found)
        position, number = self._rewound(found, 0)
        last, corrupted, settled = number - 1, 0, found.start
        while position + length <= self.end + self.layout.air.guard and not self._interrupted():
            frame = self._trusted(position, number)
            if frame and number > last:
                last = number
                yield Heard(number, frame, self._noise.power)
            corrupted = 0 if frame else corrupted + 1
            position, number = position + length, number + 1
            if corrupted >= _LOST_AFTER and position > settled:
                back = min(corrupted, WINDOW)
                lost = Sync(position - back * length, number - back)
                if not (found := self._find_again(lost)):
                    return
                settled = max(found.start, position) + WINDOW // 2 * length
                position, number = self._rewound(found, lost.start - length)
                corrupted = 0

    def _find_again(self, lost: Sync) -> Sync | None:
        length, slot = self.layout.length, self.layout.air.slot
        # The old frame timing is tried first, over the next `_REJOIN` seconds. When the recorded
        # fusion center lost samples, it soon steered the nodes back to its own frame boundaries.
        for ahead in range(0, int(_REJOIN / self.layout.duration) + WINDOW, WINDOW // 2):
            first = max(0, lost.start + ahead * length - slot)
            guess = Sync(lost.start + ahead * length - first, lost.frame + ahead)
            if sync := self._finder.confirm(self._window(first), guess):
                if abs(sync.start - guess.start) > self.layout.air.guard // 2:
                    self._tell(
                        lost.frame, EventKind.CAPTURE_GAP, "the frames have moved by part of a slot"
                    )
                elif lost.frame > self._told + WINDOW:
                    self._tell(lost.frame, EventKind.INTERFERENCE, "frames are corrupted or silent")
                self._told = lost.frame
                return Sync(first + sync.start, sync.frame)
        if not (found := self._search(max(0, lost.start))):
            return None
        skipped = self._samples.skipped(found.start + WINDOW * length)
        skipped -= self._samples.skipped(lost.start - length)
        counted = lost.frame + round((found.start - lost.start) / length)
        least = counted + skipped // length - _MOST_BACKWARDS
        number = least + (found.frame - least) % SCRAMBLE_PERIOD
        missing = (number - lost.frame) * length - (found.start - lost.start)
        self._tell(
            lost.frame,
            EventKind.CAPTURE_GAP,
            f"found the frames again; {missing} samples are missing",
        )
        return Sync(found.start, number)

    def _search(self, position: int) -> Sync | None:
        while position < self.end and not self._interrupted():
            if sync := self._finder.search(self._window(position)):
                return Sync(position + sync.start, sync.frame)
            position += WINDOW * 3 // 4 * self.layout.length
        return None

    def _window(self, first: int) -> Complex:
        return self._samples.read(first, (WINDOW + 2) * self.layout.length)

    def _rewound(self, sync: Sync, earliest: int) -> Sync:
        """Give the frame timing `sync` moved back by up to WINDOW frames, but not to before the
        sample `earliest`.

        The frames may have begun before the window in which they were found.
        """
        room = (sync.start - earliest + self.layout.air.guard // 2) // self.layout.length
        back = min(room, WINDOW)
        return Sync(sync.start - back * self.layout.length, sync.frame - back)

    def _calibrate(self, sync: Sync) -> None:
        """Set the scale of the samples and the noise floor, from the first frames that were found.

        Only the quieter of those frames count for the noise.
        """
        magnitudes = abs(self._window(max(0, sync.start)))
        self._unit = float(np.median(magnitudes[(magnitudes > 0) & (magnitudes < np.inf)])) / 64
        tried = (
            self._frame(sync.start + k * self.layout.length, sync.frame + k) for k in range(WINDOW)
        )
        frames = [frame for frame in tried if frame and frame.beside > 0]
        if not frames:
            return
        # In a recording with few bits, quiet slots can be exactly zero. In any other recording, a
        # slot of zeros marks a gap.
        self._has_zeros = sum(not frame.slots.all() for frame in frames) > len(frames) / 2
        quiet = np.quantile([frame.beside for frame in frames], 0.3)
        for frame in frames:
            if quiet / 1.5 <= frame.beside <= 1.5 * quiet:
                self._noise.is_loud(frame)

    def _frame(self, position: int, number: int) -> Demodulated | None:
        length, early = self.layout.length, max(0, -position)
        samples = self._samples.read(position + early, length - early)
        if len(samples) < length - self.layout.air.guard:
            return None
        if len(samples) < length:
            samples = np.pad(samples, (early, length - early - len(samples)))
        with np.errstate(all="ignore"):
            parts = samples.view(samples.real.dtype) / self._unit
        if not abs(parts).max() < _WILD:
            return None
        return self._demodulate(parts.astype(np.float32, copy=False).view(np.complex64), number)

    def _trusted(self, position: int, number: int) -> Demodulated | None:
        frame, noise = self._frame(position, number), self._noise
        if frame is None or not (self._has_zeros or frame.slots.all()):
            return None
        total = float(np.vdot(frame.pilots, frame.pilots).real)
        if noise.is_loud(frame) or noise.is_out_of_step(frame, self._crosstalk * total):
            return None
        if total * self.layout.codes < noise.power * (self.layout.nodes + _HEARD):
            return None
        share = self._crosstalk + ((frame.unused - noise.power) / total - self._crosstalk) / 64
        self._crosstalk = min(max(share, _CROSSTALK[0]), _CROSSTALK[1])
        return frame
