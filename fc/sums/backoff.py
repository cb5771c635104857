"""Turns the nodes down while the receiver clips, and up again when there is room."""

import numpy as np

from testbed.arrays import Real

# A node's amplitude is changed by this factor at a time. The trackers take such a step for a jump,
# which they follow at once. They would lag behind a much smaller one, and take a much larger one
# for a pilot that has vanished.
_STEP = 0.8
_LEAST = 0.05
_QUIET_FRAMES = 64  # The nodes are turned up after so many frames that had room for a step.
_ROOM = 0.85  # After a step up, the peaks must stay below this share of the ADC's limit.


class Backoff:
    """Turns the nodes down while the receiver clips, and up again when there is room. `scales`
    [nodes] multiply all that each node sends, so the receiver sees them as part of the channels."""

    def __init__(self, nodes: int) -> None:
        self.scales: Real = np.ones(nodes)
        self.is_active = False  # whether any node is turned down
        self._settled = 0  # the first frame that shows the effect of the last step
        self._quiet = 0  # frames in a row that had room for a step up

    def clipped(self, frame: int, next_frame: int, pilots: Real, in_data: bool) -> None:
        """Turn nodes down after a `frame` that clipped. The change can take effect in `next_frame`.

        `pilots` [nodes] are the amplitudes with which the pilots arrive. If only those clipped, the
        strongest nodes are turned down, which costs nothing as the weakest sets the sum's level.
        """
        self._quiet = 0
        if frame >= self._settled:
            chosen = in_data | (pilots >= _STEP**2 * pilots.max())
            self._step(np.where(chosen, _STEP, 1.0), next_frame)

    def clean(self, next_frame: int, peak: float) -> None:
        """Count a frame that did not clip, and turn the nodes up after enough frames with room.
        `peak` is the frame's largest sample as a share of the ADC's limit."""
        self._quiet = self._quiet + 1 if peak < _ROOM * _STEP else 0
        if self._quiet >= _QUIET_FRAMES:
            self._step(1 / _STEP, next_frame)

    def _step(self, factors: Real | float, next_frame: int) -> None:
        scales = self.scales * factors
        self.scales = np.where(scales < _LEAST, self.scales, np.minimum(scales.round(9), 1.0))
        self.is_active = bool(self.scales.min() < 1)
        self._settled, self._quiet = next_frame + 1, 0
