"""What a watcher remembers of the feed: a bounded stretch of the newest run."""

import math
from collections import deque

from hil.runs.feed import Update
from testbed.errors import MessageError

_TRACK = 400  # points
_UPDATES = 600
_MOST_NODES = 256


class History:
    def __init__(self) -> None:
        self.track: deque[tuple[float, ...]] = deque(maxlen=_TRACK)  # time, theta, estimate, MSE
        self.trend: deque[tuple[float, ...]] = deque(maxlen=_UPDATES)  # time, MSEs, coherence
        self.newest: Update | None = None  # that had steps in it
        self.ended = False

    def add(self, update: Update) -> None:
        if len(update.names) > _MOST_NODES:
            raise MessageError("a malformed update: too many nodes")
        if update.time:
            old = self.newest
            if old and (self.ended or update.steps <= old.steps or update.names != old.names):
                self.track.clear()  # another run has begun
                self.trend.clear()
            series = update.time, update.theta, update.estimate, update.expected_mse
            self.track.extend(zip(*series, strict=True))
            expected = sum(update.expected_mse) / len(update.time)
            self.trend.append((update.time[-1], update.squared_error, expected, update.coherence))
            self.newest = update
        self.ended = update.last

    def line(self) -> str:
        """The newest figures in words."""
        if (update := self.newest) is None:
            return "waiting for a run"
        time, measured, expected, coherence = self.trend[-1]
        locked = sum(size > 0 for size in update.channels)
        parts = [f"step {update.steps}", f"{time:.4g} s", f"locked {locked}/{len(update.names)}"]
        figures = {"coherence": coherence, "MSE": measured, "expected MSE": expected}
        parts += [f"{name} {x:.4g}" for name, x in figures.items() if math.isfinite(x)]
        return "  ".join(parts + [f"erased {100 * update.erased:.3g}%"] * (update.erased > 0))
