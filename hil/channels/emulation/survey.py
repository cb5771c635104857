"""Measures the magnitude of each node's real path from its pilots, before emulation begins."""

import numpy as np

from fc.hub import Hub
from hil.runs.latency import late_delay
from testbed.arrays import Real

# While the real paths are measured, the nodes start 10 dB below their full amplitude, and change it
# in steps of 10 dB. That equals the margin that the paths should have for fading.
_STEP = 10 ** (-10 / 20)
_LOWEST = 1e-3
_CLIPPING = 0.05  # The nodes' levels are lowered if more than this share of the recent frames clip.
_UNHEARD_FOR = 1.5  # s after which a node that has not locked is made 10 dB louder
_SETTLING = 0.4  # s to wait after a change of level, for its effect on clipping to show
_LISTENING = 0.2  # s for which each node's pilots are averaged
_LEAST_FRAMES = 24


class Survey:
    """Measures the nodes' real paths.

    It finds transmit levels at which all nodes lock without clipping, and averages their pilots at
    those levels.
    """

    def __init__(self, center: Hub) -> None:
        self._center, layout = center, center.receiver.layout
        # `levels` [nodes] scale the nodes' amplitudes while their paths are measured.
        self.levels: Real = np.full(layout.nodes, _STEP)
        self._sums, self._counts = np.zeros(layout.nodes), np.zeros(layout.nodes)
        self._enough = max(_LEAST_FRAMES, _LISTENING / layout.duration)
        self._settling = _SETTLING + late_delay(center.experiment)
        self._changed = -np.inf  # the air time in s at which the levels last changed

    def step(self) -> Real | None:
        """Take in the last frame's pilots. Gives the real paths' magnitudes [nodes] in the paper's
        units once they are all measured, and None until then."""
        center, receiver = self._center, self._center.receiver
        links = receiver.links
        if center.now < self._changed + self._settling:
            return None
        if receiver.clipped > _CLIPPING:
            # Clipping lowers the nodes' levels only once all nodes are connected, because a radio
            # that is still being opened sends calibration tones, which clip at any level.
            if self.levels.max() > _LOWEST and all(x.peer for x in center.roster.members):
                self._change(self.levels * _STEP)
            return None
        since = np.array([x.first_heard for x in center.roster.members], float)
        unheard = center.now > np.maximum(since, self._changed) + _UNHEARD_FOR + self._settling
        unheard &= (self._counts == 0) & (self.levels < 1)
        if unheard.any():
            self._change(np.where(unheard, np.minimum(self.levels / _STEP, 1), self.levels))
            return None
        # Only recent frames count in the average of a node's pilots, because the first node to lock
        # may wait long for the last.
        locked = links.locked
        kept = np.where(locked & (self._counts >= self._enough), 1 - 1 / self._enough, 1.0)
        self._sums = kept * self._sums + locked * links.magnitude
        self._counts = kept * self._counts + locked
        if self._counts.min() < self._enough or not locked.all():
            return None
        return self._sums / self._counts * receiver.last.scale / self.levels

    def _change(self, levels: Real) -> None:
        self.levels, self._changed = levels, self._center.now
        self._sums[:] = self._counts[:] = 0
