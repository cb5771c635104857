"""Predicts each node's channel for the frame that a command can still reach, and commands it."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fc.adaptive.allocator import Allocator, Reach
from fc.estimator import Estimator, FrameResult
from fc.lead import Lead
from fc.receiver.lock import Lock
from fc.receiver.receiver import Receiver
from testbed.experiment import Experiment
from testbed.link.messages import Search, Steer
from testbed.prediction import Prediction

_WARM_UP = 24  # pilots from every node before step 0: enough to learn its clock and the noise
_TOGETHER_WITHIN = 1.0  # s
_SETTLED = 8  # pilots after which a new lock's predictions are as good as they will get


class _Plan(NamedTuple):
    frame: int  # that it holds from
    sizes: list[float]  # [nodes]: the predicted channels of those that have settled, in ADC counts
    reach: Reach


class Steering:
    def __init__(self, experiment: Experiment, receiver: Receiver, estimator: Estimator) -> None:
        self.may_start = True
        self.away: set[int] = set()  # nodes with no observation to send
        self.lead = Lead(receiver.layout)
        self._receiver, self._layout, self._estimator = receiver, receiver.layout, estimator
        self._allocator = Allocator(experiment, self._layout, estimator.kalman, receiver.event)
        self._predicts = experiment.air.send == "innovation"
        self._first_frame: int | None = None
        self._waited = 0.0
        self._pilot_phases = self._layout.pilot_phases.tolist()
        self._plans = deque([_Plan(-1, [0.0] * len(experiment.nodes), Reach.MET)])

    def commands(self) -> list[Steer | Search]:
        """One for each node, from the receiver's last frame."""
        locks, layout, basis = self._receiver.locks, self._layout, self._receiver.frame
        lead = self.lead.update([i for i, lock in enumerate(locks) if lock.sent])
        frame = basis + lead
        if self._first_frame is None and self.may_start and self._all_ready():
            self._first_frame = frame + 1

        ahead = layout.delay(lead)
        phases = [_phase(lock, ahead) for lock in locks]
        sizes = [_size(lock, ahead) for lock in locks]
        gains, reach, prediction = [0j] * len(locks), Reach.MET, None
        if self._first_frame is not None:
            prediction = self._estimator.prediction() if self._predicts else None
            gains, reach = self._gains(sizes, phases, frame - self._first_frame, prediction)
        settled = [bool(lock.tracker and lock.tracker.pilots >= _SETTLED) for lock in locks]
        while len(self._plans) > 1 and self._plans[-1].frame >= frame:
            self._plans.pop()
        self._plans.append(
            _Plan(frame, [x * y for x, y in zip(sizes, settled, strict=True)], reach)
        )
        turns = [a - b for a, b in zip(phases, self._pilot_phases, strict=True)]
        each = zip(locks, turns, gains, strict=True)
        return [self._command(*node, frame, prediction) for node in each]

    def review(self, result: FrameResult | None) -> bool:
        """Learn from how the receiver's last frame turned out. Gives whether its gains were meant
        to reach the target.
        """
        receiver, plans, lag = self._receiver, self._plans, self._layout.pilot_lag
        while len(plans) > 1 and plans[1].frame <= receiver.frame:
            plans.popleft()
        if receiver.demodulated:
            scale = receiver.scale
            predicted, arrived = [0.0] * len(receiver.locks), [0j] * len(receiver.locks)
            for i, (lock, size) in enumerate(zip(receiver.locks, plans[0].sizes, strict=True)):
                if size and lock.locked and lock.tracker and lock.sent:
                    turn = lock.sent.phase + lock.sent.rate * lag - self._pilot_phases[i]
                    steering = cmath.rect(scale, turn)
                    predicted[i], arrived[i] = size * scale, lock.tracker.channel * steering
            if any(predicted):
                wander = [lock.wander.white for lock in receiver.locks]
                self._allocator.learn(predicted, arrived, wander, self.away)
        if result:
            self._allocator.observe(result, plans[0].reach)
        return plans[0].reach is not Reach.MISSED

    def _all_ready(self) -> bool:
        locks = self._receiver.locks
        if not all(lock.wander.pilots >= _WARM_UP and lock.ever_locked for lock in locks):
            return False
        # On a host that slips often, all may seldom be locked at the same moment.
        self._waited += self._layout.duration
        return all(lock.locked for lock in locks) or self._waited > _TOGETHER_WITHIN

    def _gains(
        self, sizes: list[float], phases: list[float], frame: int, prediction: Prediction | None
    ) -> tuple[list[complex], Reach]:
        """`frame` counts from step 0's."""
        locks, scale, frame = self._receiver.locks, self._receiver.scale, max(frame, 0)
        channel, error, usable = [0j] * len(locks), [0.0] * len(locks), [False] * len(locks)
        for i, lock in enumerate(locks):
            if lock.locked and lock.tracker and i not in self.away:
                channel[i], usable[i] = cmath.rect(sizes[i] * scale, phases[i]), True
                # The error that is left after the frame: the filter will see the rest.
                error[i] = lock.tracker.error * scale**2
        if not any(usable):
            # A node alone needs no phase, so one can send data a round trip before the others.
            joining = [i for i, lock in enumerate(locks) if lock.held and i not in self.away]
            if not joining:
                self._allocator.pass_over(frame)
                return channel, Reach.MET
            i = max(joining, key=lambda i: locks[i].wander.power * locks[i].amplitude ** 2)
            channel[i], usable[i] = complex(math.sqrt(locks[i].wander.power) * scale), True
        gains, reach = self._allocator.gains(
            np.array(channel), np.array(error), np.array(usable), frame, prediction
        )
        return gains.tolist(), reach

    def _command(
        self, lock: Lock, phase: float, gain: complex, frame: int, prediction: Prediction | None
    ) -> Steer | Search:
        fix, tracker, basis = lock.fix, lock.tracker, self._receiver.frame
        if fix is None:
            return Search()
        if tracker:
            ratio, rate = tracker.ratio, tracker.phase.rate
            start = tracker.timing.value + (frame - basis) * self._layout.length * ratio
        else:
            start, ratio, rate = fix.index_at(frame * self._layout.length), fix.ratio, 0.0
        gain *= cmath.rect(1, phase)  # what is left for the gain, once the steering has turned
        timing = (fix.epoch, basis, frame, self._first_frame, start, ratio, fix.carrier)
        return Steer(*timing, -phase, -rate, (gain.real, gain.imag), prediction)


def _phase(lock: Lock, ahead: float) -> float:
    return lock.tracker.phase.value + lock.tracker.phase.rate * ahead if lock.tracker else 0.0


def _size(lock: Lock, ahead: float) -> float:
    if not (lock.locked and lock.tracker):
        return 0.0
    size = lock.tracker.size
    return max(size.value + size.rate * ahead, size.value / 2)
