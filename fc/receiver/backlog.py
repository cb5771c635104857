"""Holds received frames back until the nodes' reports of them have come over a slow link."""

from collections import deque
from collections.abc import Iterator

from fc.receiver.receiver import Continuity
from testbed.arrays import Complex, Flags
from testbed.frame import Layout

Frame = tuple[Complex, Continuity]

# A received frame waits at most this many seconds for the nodes' reports. With a longer wait, the
# nodes would refuse the commands as stale.
_LONGEST_WAIT = 0.15
_MEMORY = 5.0  # seconds over which the longest delay of a node's report is forgotten


class Backlog:
    """Holds received frames back until the nodes' reports of them have come.

    A frame waits only about as long as reports have lately been late. On a fast link, a node that
    dies therefore holds up neither the frames nor the other nodes' commands.
    """

    def __init__(self, layout: Layout) -> None:
        self._frames: deque[Frame] = deque()
        self._received = 0  # the number of frames received
        self._reported = [-1] * layout.nodes  # the newest frame that each node has reported
        self._patience = 0.0  # how many frames may wait for late reports
        self._most, self._decay = _LONGEST_WAIT / layout.duration, 1 - layout.duration / _MEMORY

    def __len__(self) -> int:
        return len(self._frames)

    def note(self, node: int, frame: int) -> None:
        """Record that `node` has reported `frame`. If the report is late, later frames may wait
        longer."""
        self._reported[node] = frame
        # `late` is how many frames the report came too late. It includes the frame that is now
        # being received, which will have been added before this report is used.
        if (late := self._received - frame) > 0:
            self._patience = max(self._patience, min(2.0 * late + 2, self._most))

    def pass_on(self, frame: Frame, sending: Flags) -> Iterator[Frame]:
        """Add a received frame, and yield the held frames that all `sending` nodes have reported,
        or that have waited long enough."""
        frames = self._frames
        frames.append(frame)
        self._received += 1
        self._patience *= self._decay
        while frames:
            if len(frames) <= self._patience:
                oldest = self._received - len(frames)
                if any(self._reported[node] < oldest for node in sending.nonzero()[0].tolist()):
                    return
            yield frames.popleft()
