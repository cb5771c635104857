"""How many frames ahead of its pilots a command aims."""

from collections import Counter, deque

from testbed.frame import Layout

_MEMORY = 0.5  # s
_MOST_FRAMES, _MOST_SECONDS = 1000, 1.0


class Lead:
    """Follows the least lead that the nodes have needed lately, so that a stall never raises it.

    A lead that is too short costs little, since a late command applies at once. One that is too
    long makes every command wait, and so makes every prediction of a phase worse.
    """

    def __init__(self, layout: Layout) -> None:
        self.frames = layout.lead
        self._most = max(2 * layout.lead, min(_MOST_FRAMES, int(_MOST_SECONDS / layout.duration)))
        self._needed = [0] * layout.nodes
        self._recent: deque[int] = deque(maxlen=max(8, round(_MEMORY / layout.duration)))
        self._counts: Counter[int] = Counter()

    def note(self, node: int, frames: int) -> None:
        """A node says how far ahead its last command had to aim to be in time."""
        self._needed[node] = min(frames, self._most)

    def update(self, sending: list[int]) -> int:
        """Call once a frame, with the nodes that are on the air. Gives the lead."""
        needed = max([self._needed[node] for node in sending], default=0)
        if needed <= 0:
            return self.frames
        recent, counts = self._recent, self._counts
        if len(recent) == recent.maxlen:
            counts[recent[0]] -= 1
            if not counts[recent[0]]:
                del counts[recent[0]]
        recent.append(needed)
        counts[needed] += 1
        # Jitter moves a command across a frame's edge, so allow one more if that is common.
        least = min(counts)
        self.frames = least + (3 * counts[least + 1] > counts[least])
        return self.frames
