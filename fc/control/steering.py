"""Commands each node for the first frame that a command can still reach."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fc.control.allocator import Allocator, Reach, Tell
from fc.control.forecast import Forecast
from fc.control.lead import Lead
from fc.estimation.steps import FrameResult
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Flags, Real
from testbed.compiled import Table
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Search, Steer
from testbed.payload import Prediction, payload_of

_WARM_UP = 24  # Step 0 waits for so many pilots from each node, to learn its clock and the noise.
_TOGETHER_WITHIN = 1.0  # It then waits so many seconds at most for all to be locked at once.


class _Plan(NamedTuple):
    frame: int  # the first frame that it holds for
    sizes: Real  # [nodes]: as in Forecast.settled
    reach: Reach


class Steering:
    def __init__(
        self, experiment: Experiment, layout: Layout, idle: Reception, event: Tell
    ) -> None:
        self.lead = Lead(layout)
        self._layout, self._forecast = layout, Forecast(layout, idle)
        self._allocator = Allocator(experiment, layout, event)
        self._predicts = payload_of(experiment).predicts
        self._first_frame: int | None = None
        self._waited = 0.0
        self._silence: Complex = np.zeros(layout.nodes, complex)
        # Every reception shows the same table, and NumPy is slow to look a field up.
        self._sending, self._wander = idle.locks["sent"]["known"], idle.locks["tracker"]["wander"]
        self._white = self._wander["white"]
        self._plans = deque([_Plan(-1, self._forecast.settled, Reach.MET)])

    def commands(
        self, heard: Reception, belief: Prediction, away: Flags, margin: int | None
    ) -> tuple[Table, list[Steer | Search]]:
        """A command for each node, both as [nodes] of COMMAND and as messages.

        `belief` is the Kalman filter's state, and the nodes that are `away` have nothing to send.
        Step 0 is set `margin` frames later than a command can reach, or not yet if that is None.
        """
        forecast, basis = self._forecast, heard.frame
        lead = self.lead.update(self._sending.nonzero()[0].tolist())
        frame = basis + lead
        if self._first_frame is None and margin is not None and self._all_ready(heard.locks):
            self._first_frame = frame + 1 + margin

        usable = forecast.predict(heard, away, self._layout.delay(lead))
        gains, reach, sent, first = self._silence, Reach.MET, None, self._first_frame
        if first is not None:
            sent, since = belief if self._predicts else None, max(frame - first, 0)
            if usable or self._use_joining_node(heard, away):
                known = (forecast.channel, forecast.error, forecast.usable)
                gains, reach = self._allocator.gains(*known, since, belief)
            else:
                self._allocator.pass_over(since)
        while len(self._plans) > 1 and self._plans[-1].frame >= frame:
            self._plans.pop()
        self._plans.append(_Plan(frame, forecast.settled, reach))

        table = forecast.commands(heard, gains, frame)
        return table, [
            Steer(epoch, basis, at, first, start, ratio, lo, phase, rate, (g.real, g.imag), sent)
            if at >= 0
            else Search(basis)
            for epoch, _, at, start, ratio, lo, phase, rate, g in table.tolist()
        ]

    def review(self, heard: Reception, result: FrameResult | None, away: Flags) -> bool:
        """Learn from how a frame turned out. Gives whether its gains could reach the target."""
        plans = self._plans
        while len(plans) > 1 and plans[1].frame <= heard.frame:
            plans.popleft()
        if heard.demodulated:
            predicted, arrived, some = self._forecast.outcome(heard, plans[0].sizes)
            if some:
                self._allocator.learn(predicted, arrived, self._white, away)
        if result:
            self._allocator.observe(result, plans[0].reach)
        return plans[0].reach is not Reach.MISSED

    def _all_ready(self, locks: Table) -> bool:
        if not (self._wander["pilots"].min() >= _WARM_UP and locks["ever_locked"].all()):
            return False
        # On a host that slips often, all nodes may seldom be locked at the same moment. At least
        # one must be, because only a command makes the frame of step 0 known.
        self._waited += self._layout.duration
        enough = 1 if self._waited > _TOGETHER_WITHIN else self._layout.nodes
        return bool(np.count_nonzero(locks["state"] == State.LOCKED) >= enough)

    def _use_joining_node(self, heard: Reception, away: Flags) -> bool:
        """With no node locked, make the strongest joining node usable. Gives whether there is one.

        The phase of a node that sends alone does not matter, so it can start a round trip early.
        """
        joining = np.flatnonzero((heard.locks["state"] != State.SEARCHING) & ~away)
        if len(joining):
            powers = self._wander["power"]
            i = joining[np.argmax((powers * heard.locks["amplitude"] ** 2)[joining])]
            self._forecast.channel[i] = math.sqrt(powers[i]) * heard.scale
            self._forecast.usable[i] = True
        return bool(len(joining))
