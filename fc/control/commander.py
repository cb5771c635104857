"""Makes each node's command, for the first frame that a command can still reach in time."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from fc.control.forecast import Forecast
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Flags
from testbed.compiled import Table
from testbed.frame import Layout
from testbed.link.messages import Search, Steer
from testbed.payload import Prediction

_MEMORY = 0.5  # seconds over which the least feedback delay that the nodes needed is remembered
_REJOINING = 1.0  # seconds for which a node that has stopped sending is expected back
_MOST_FRAMES, _MOST_SECONDS = 1000, 1.0  # the limits on how far ahead commands may aim
# Step 0 waits until each node has sent this many pilots, from which its clock and the noise are
# learnt.
_WARM_UP = 24
_TOGETHER_WITHIN = 1.0  # the most seconds that step 0 waits for all nodes to be locked at once


class Lead:
    """Chooses the lead: how many frames ahead of the last received one the commands aim.

    The lead is the least that the nodes have needed lately, so a stall never raises it. A lead that
    is too short costs little, since a late command applies at once. One that is too long makes
    every command wait, and so makes every prediction of a phase worse.

    A node whose radio has a long queue, or whose link is slow, never needs a short lead. Its least
    need applies from its first frame on, and also while it rejoins.
    """

    def __init__(self, layout: Layout) -> None:
        self.frames = layout.lead
        self._most = max(2 * layout.lead, min(_MOST_FRAMES, int(_MOST_SECONDS / layout.duration)))
        self._needed = [0] * layout.nodes
        self._usual, self._patience = layout.lead, _REJOINING / layout.duration
        self._least_ever = [self._most] * layout.nodes
        # `_slow` holds the nodes that have always needed more than the usual lead, each with the
        # number of frames since it last sent.
        self._slow: dict[int, float] = {}
        self._recent: deque[int] = deque(maxlen=max(8, round(_MEMORY / layout.duration)))
        self._counts: Counter[int] = Counter()

    def note(self, node: int, frames: int) -> None:
        """Note how many `frames` ahead a node's last command had to aim to be in time."""
        self._needed[node] = min(frames, self._most)
        if frames < self._least_ever[node]:
            self._least_ever[node] = frames
            if frames > self._usual:
                self._slow.setdefault(node, math.inf)
            else:
                self._slow.pop(node, None)

    def update(self, sending: list[int]) -> int:
        """Give how many frames ahead the next commands should aim. Call this once a frame, with the
        nodes that are `sending`."""
        floor = self._floor(set(sending)) if self._slow else 0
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
        # The commands aim one frame beyond the least delay if the nodes have often needed that
        # frame, because jitter can move a command's arrival across a frame's edge.
        least = min(counts)
        is_often_later = 3 * counts[least + 1] > counts[least]
        self.frames = max(least + 1 if is_often_later else least, floor)
        return self.frames

    def _floor(self, sending: set[int]) -> int:
        """Count one more frame, and give the least lead that the slow nodes can be reached with."""
        floor = 0
        for node, silent_for in self._slow.items():
            self._slow[node] = 0 if node in sending else silent_for + 1
            if self._slow[node] <= self._patience:
                floor = max(floor, self._least_ever[node])
        return floor


class Aim(NamedTuple):
    """The frame that the next commands are for."""

    frame: int  # the first frame that a command can still reach
    first_frame: int | None  # the frame of step 0, once that is set
    usable: int  # the number of nodes that can send in the frame that the commands are for


class Commander:
    """Makes the commands that pre-compensate each node's timing, frequency and phase."""

    def __init__(self, layout: Layout, idle: Reception) -> None:
        self.lead, self.forecast = Lead(layout), Forecast(layout, idle)
        self._layout = layout
        self._first_frame: int | None = None
        self._waited = 0.0
        # The views of the lock table's fields are made only once, because NumPy is slow to look a
        # field up and every Reception refers to the same table.
        self._sending, self._wander = idle.locks["sent"]["known"], idle.locks["tracker"]["wander"]

    def aim(self, heard: Reception, away: Flags, margin: int | None) -> Aim:
        """Choose the frame that the next commands are for, and predict the channels in that frame.

        The nodes that are `away` have nothing to send. Step 0 is set `margin` frames later than a
        command can reach, or not yet if `margin` is None.
        """
        lead = self.lead.update(self._sending.nonzero()[0].tolist())
        frame = heard.frame + lead
        if self._first_frame is None and margin is not None and self._all_ready(heard.locks):
            self._first_frame = frame + 1 + margin
        usable = self.forecast.predict(heard, away, self._layout.delay(lead))
        return Aim(frame, self._first_frame, usable)

    def commands(
        self, heard: Reception, aim: Aim, gains: Complex, sent: Prediction | None
    ) -> tuple[Table, list[Steer | Search]]:
        """Make each node's command for sending with `gains` [nodes].

        Gives the commands twice: as COMMAND records [nodes], and as messages for the link.
        """
        table, first = self.forecast.commands(heard, gains, aim.frame), aim.first_frame
        return table, [
            Steer(epoch, basis, at, first, start, ratio, lo, phase, rate, (g.real, g.imag), sent)
            if at >= 0
            else Search(basis)
            for epoch, basis, at, start, ratio, lo, phase, rate, g in table.tolist()
        ]

    def _all_ready(self, locks: Table) -> bool:
        """Whether the nodes have been tracked for long enough that the frame of step 0 can be
        set.
        """
        if not (self._wander["pilots"].min() >= _WARM_UP and locks["ever_locked"].all()):
            return False
        # After a wait, one locked node is enough to set step 0, because on a host that often drops
        # samples all nodes may seldom be locked at once. One is needed, because only a command to a
        # node makes the frame of step 0 known.
        self._waited += self._layout.duration
        enough = 1 if self._waited > _TOGETHER_WITHIN else self._layout.nodes
        return bool(np.count_nonzero(locks["state"] == State.LOCKED) >= enough)

    def use_joining_node(self, heard: Reception, away: Flags) -> bool:
        """Let the strongest node that is still joining send data, for use when no node is locked.
        Gives whether there is such a node.

        The phase of a node that sends alone does not matter, so it can start a round trip early.
        """
        joining = np.flatnonzero((heard.locks["state"] != State.SEARCHING) & ~away)
        if len(joining):
            powers = self._wander["power"]
            i = joining[np.argmax((powers * heard.locks["amplitude"] ** 2)[joining])]
            self.forecast.channel[i] = math.sqrt(powers[i]) * heard.scale
            self.forecast.usable[i] = True
        return bool(len(joining))
