"""Holds received frames back until the nodes' reports of them have come over a slow link."""

from collections import deque
from collections.abc import Iterator

from fc.receiver.receiver import Continuity
from testbed.arrays import Complex, Flags
from testbed.frame import Layout

Frame = tuple[Complex, Continuity]

_LONGEST_WAIT = 0.15  # With a longer wait in seconds, the nodes would refuse the commands as stale.
_MEMORY = 5.0  # The delay of a report is forgotten over so many seconds.


class Backlog:
    """A frame waits only about as long as reports have lately been late.

    So on a fast link a node that dies holds up neither the frames nor the other nodes' commands.
    """

    def __init__(self, layout: Layout) -> None:
        self._frames: deque[Frame] = deque()
        self._received = 0  # frames
        self._reported = [-1] * layout.nodes  # the newest frame that each node has reported
        self._patience = 0.0  # frames
        self._most, self._decay = _LONGEST_WAIT / layout.duration, 1 - layout.duration / _MEMORY

    def __len__(self) -> int:
        return len(self._frames)

    def note(self, node: int, frame: int) -> None:
        """A node has reported a frame."""
        self._reported[node] = frame
        # The frame that is now being received will have come before this report is looked at.
        if (late := self._received - frame) > 0:
            self._patience = max(self._patience, min(2.0 * late + 2, self._most))

    def pass_on(self, frame: Frame, sending: Flags) -> Iterator[Frame]:
        """Take a frame, and give those that the nodes that are `sending` have reported."""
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
