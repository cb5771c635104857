"""Commands each node for the frame that a command can still reach."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fc.control.allocator import Allocator, Reach
from fc.control.forecast import Forecast
from fc.control.lead import Lead
from fc.estimation.steps import Estimator, FrameResult
from fc.receiver.lock import State
from fc.receiver.receiver import Receiver
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.link.messages import Search, Steer
from testbed.prediction import Prediction

_WARM_UP = 24  # pilots from every node before step 0: enough to learn its clock and the noise
_TOGETHER_WITHIN = 1.0  # s


class _Plan(NamedTuple):
    frame: int  # that it holds from
    sizes: Real  # [nodes]: the predicted channels of those that have settled, in ADC counts
    reach: Reach


class Steering:
    def __init__(self, experiment: Experiment, receiver: Receiver, estimator: Estimator) -> None:
        self.may_start = True
        self.lead = Lead(receiver.layout)
        self._receiver, self._layout, self._estimator = receiver, receiver.layout, estimator
        self._forecast = Forecast(receiver.locks, self._layout)
        self.away = self._forecast.away  # bool [nodes]: those with no observation to send
        self._allocator = Allocator(experiment, self._layout, estimator.kalman, receiver.event)
        self._predicts = experiment.air.send == "innovation"
        self._first_frame: int | None = None
        self._waited = 0.0
        self._silence: Complex = np.zeros(self._layout.nodes, complex)
        self._white = receiver.locks.wander["white"]
        self._plans = deque([_Plan(-1, self._forecast.settled, Reach.MET)])

    def commands(self) -> list[Steer | Search]:
        """One for each node, from the receiver's last frame. The receiver takes note of them."""
        receiver, forecast, basis = self._receiver, self._forecast, self._receiver.frame
        lead = self.lead.update(receiver.locks.sending.nonzero()[0].tolist())
        frame = basis + lead
        if self._first_frame is None and self.may_start and self._all_ready():
            self._first_frame = frame + 1

        usable = forecast.predict(self._layout.delay(lead), receiver.scale)
        gains, reach, sent, first = self._silence, Reach.MET, None, self._first_frame
        if first is not None:
            sent = self._estimator.prediction() if self._predicts else None
            gains, reach = self._gains(usable, max(frame - first, 0), sent)
        while len(self._plans) > 1 and self._plans[-1].frame >= frame:
            self._plans.pop()
        self._plans.append(_Plan(frame, forecast.settled, reach))

        table = forecast.commands(gains, basis, frame)
        commands = [
            Steer(epoch, basis, at, first, start, ratio, lo, phase, rate, (g.real, g.imag), sent)
            if at >= 0
            else Search()
            for epoch, _, at, start, ratio, lo, phase, rate, g in table.tolist()
        ]
        receiver.locks.add_commands(table)
        for command in commands:
            if isinstance(command, Steer):
                receiver.note_order(command)
                break
        return commands

    def review(self, result: FrameResult | None) -> bool:
        """Learn from how the receiver's last frame turned out. Gives whether its gains were meant
        to reach the target.
        """
        receiver, plans = self._receiver, self._plans
        while len(plans) > 1 and plans[1].frame <= receiver.frame:
            plans.popleft()
        if receiver.demodulated:
            predicted, arrived, some = self._forecast.outcome(plans[0].sizes, receiver.scale)
            if some:
                self._allocator.learn(predicted, arrived, self._white, self.away)
        if result:
            self._allocator.observe(result, plans[0].reach)
        return plans[0].reach is not Reach.MISSED

    def _all_ready(self) -> bool:
        locks = self._receiver.locks
        if not (locks.wander["pilots"].min() >= _WARM_UP and locks.table["ever_locked"].all()):
            return False
        # On a host that slips often, all may seldom be locked at the same moment.
        self._waited += self._layout.duration
        # One must be, since only a command makes step 0 known.
        enough = 1 if self._waited > _TOGETHER_WITHIN else self._layout.nodes
        return self._receiver.locked >= enough

    def _gains(self, usable: int, frame: int, sent: Prediction | None) -> tuple[Complex, Reach]:
        """`frame` counts from step 0's, and `usable` is the number of nodes that can send."""
        locks, forecast = self._receiver.locks, self._forecast
        if not usable:
            # A node alone needs no phase, so one can send data a round trip before the others.
            joining = np.flatnonzero((locks.states != State.SEARCHING) & ~self.away)
            if not len(joining):
                self._allocator.pass_over(frame)
                return self._silence, Reach.MET
            powers = locks.wander["power"]
            i = joining[np.argmax((powers * locks.table["amplitude"] ** 2)[joining])]
            forecast.channel[i] = math.sqrt(powers[i]) * self._receiver.scale
            forecast.usable[i] = True
        return self._allocator.gains(forecast.channel, forecast.error, forecast.usable, frame, sent)
