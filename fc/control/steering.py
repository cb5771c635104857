"""Commands each node for the first frame that a command can still reach."""

import math
from typing import NamedTuple

import numpy as np

from fc.control.forecast import Forecast
from fc.control.lead import Lead
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Flags
from testbed.compiled import Table
from testbed.frame import Layout
from testbed.link.messages import Search, Steer
from testbed.payload import Prediction

_WARM_UP = 24  # Step 0 waits for so many pilots from each node, to learn its clock and the noise.
_TOGETHER_WITHIN = 1.0  # It then waits so many seconds at most for all to be locked at once.


class Aim(NamedTuple):
    frame: int  # the first that a command can still reach
    first_frame: int | None  # the frame of step 0, once that is set
    usable: int  # the number of nodes that can send in it


class Steering:
    def __init__(self, layout: Layout, idle: Reception) -> None:
        self.lead, self.forecast = Lead(layout), Forecast(layout, idle)
        self._layout = layout
        self._first_frame: int | None = None
        self._waited = 0.0
        # Every reception shows the same table, and NumPy is slow to look a field up.
        self._sending, self._wander = idle.locks["sent"]["known"], idle.locks["tracker"]["wander"]

    def aim(self, heard: Reception, away: Flags, margin: int | None) -> Aim:
        """Choose the frame that the next commands are for, and bring `forecast` up to it.

        The nodes that are `away` have nothing to send. Step 0 is set `margin` frames later than a
        command can reach, or not yet if that is None.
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
        """A command for each node, both as [nodes] of COMMAND and as messages."""
        table, first = self.forecast.commands(heard, gains, aim.frame), aim.first_frame
        return table, [
            Steer(epoch, basis, at, first, start, ratio, lo, phase, rate, (g.real, g.imag), sent)
            if at >= 0
            else Search(basis)
            for epoch, basis, at, start, ratio, lo, phase, rate, g in table.tolist()
        ]

    def _all_ready(self, locks: Table) -> bool:
        if not (self._wander["pilots"].min() >= _WARM_UP and locks["ever_locked"].all()):
            return False
        # On a host that slips often, all nodes may seldom be locked at the same moment. At least
        # one must be, because only a command makes the frame of step 0 known.
        self._waited += self._layout.duration
        enough = 1 if self._waited > _TOGETHER_WITHIN else self._layout.nodes
        return bool(np.count_nonzero(locks["state"] == State.LOCKED) >= enough)

    def use_joining_node(self, heard: Reception, away: Flags) -> bool:
        """With no node locked, make the strongest joining node usable. Gives whether there is one.

        The phase of a node that sends alone does not matter, so it can start a round trip early.
        """
        joining = np.flatnonzero((heard.locks["state"] != State.SEARCHING) & ~away)
        if len(joining):
            powers = self._wander["power"]
            i = joining[np.argmax((powers * heard.locks["amplitude"] ** 2)[joining])]
            self.forecast.channel[i] = math.sqrt(powers[i]) * heard.scale
            self.forecast.usable[i] = True
        return bool(len(joining))
