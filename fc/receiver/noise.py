"""The receiver's noise floor, which sets the scale of everything that the filter sees."""

from fc.receiver.demodulator import Demodulated
from testbed.frame import SPARE_CODES, Layout

DISTORTION = 1e-4  # Images and phase noise may spill this share of a signal's power beside the IF.
_MEMORY = 4.0  # seconds over which the noise floor is averaged
_NEW_FLOOR_AFTER = 0.5  # seconds after which lasting interference becomes the new noise floor
_LEAST = 1e-30  # the least noise floor, since it is divided by and a radio may give only zeros


class NoiseFloor:
    """Tracks the receiver's noise `power` in one slot's mean, in counts^2."""

    def __init__(self, layout: Layout, gate: float, bins: int = 4) -> None:
        """Set up a noise floor that has not been measured yet.

        `bins` is the number of empty frequency bins in which each slot shows the noise.
        """
        self.power = _LEAST
        self.frames = 0  # the number of frames that the present floor was learnt from
        self._most_frames = _MEMORY / layout.duration
        self._loud_frames, self._most_loud = 0, _NEW_FLOOR_AFTER / layout.duration
        # These limits on a frame's measured noise are multiples of the floor. Noise alone exceeds
        # each in about one frame in a million.
        self._frame_limit = 1 + gate * 5.8 / (bins * (layout.silent + 1)) ** 0.5
        self._slot_limit = 1 + gate * 5.5 * (4 / bins) ** 0.7
        self._unused_limit = 1 + gate * 17 / (SPARE_CODES + 1)

    def follow(self, floors: list["NoiseFloor"]) -> None:
        """Set this floor to the mean of several antennas' `floors`, instead of learning it from
        frames."""
        self.power = sum([floor.power for floor in floors]) / len(floors)
        self.frames = min([floor.frames for floor in floors])

    def exceeded(self, frame: Demodulated, distortion: float) -> bool:
        """Whether the empty frequency bins beside the signal hold more power than the noise floor
        and `distortion` explain.

        Interference puts power there, and so do slot edges that are out of place.
        """
        usual = self.power * (1 + 1 / (1 + self.frames)) + distortion
        return (
            frame.beside > usual * self._frame_limit or frame.beside_peak > usual * self._slot_limit
        )

    def is_loud(self, frame: Demodulated) -> bool:
        """Whether the frame's data slots have more noise than the floor. If they do not, the floor
        is updated from them."""
        loud = self.exceeded(frame, DISTORTION * frame.data_peak)
        self._loud_frames = self._loud_frames + 1 if loud else 0
        if not self.frames or self._loud_frames > self._most_loud or frame.beside < self.power / 4:
            self.frames, self._loud_frames, loud = 0, 0, False
        if not loud:
            self.frames += 1
            self.power += (frame.beside - self.power) / min(self.frames, self._most_frames)
            self.power = max(self.power, _LEAST)
        return loud

    def interference(self, frame: Demodulated) -> float | None:
        """Give the power that a frame with raised noise has above the noise floor, or None if only
        some of its slots have it.
        """
        even = frame.beside_peak <= frame.beside * self._slot_limit / 2
        return max(frame.beside - self.power, 0.0) if even else None

    def is_out_of_step(self, frame: Demodulated, crosstalk: float) -> bool:
        """Whether the unused pilot codes hold more power than the noise and the pilots' `crosstalk`
        explain, which shows that some node's timing has slipped.
        """
        return frame.unused > (self.power + crosstalk) * self._unused_limit
