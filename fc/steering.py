"""Predicts each node's channel for the frame that a command can still reach, and commands it."""

import cmath
import math
from collections import deque

import numpy as np

from fc.lead import Lead
from fc.policies import Policy
from fc.receiver.lock import Lock
from fc.receiver.receiver import Receiver
from testbed.experiment import Experiment
from testbed.link.messages import Search, Steer

_WARM_UP = 24  # pilots from every node before step 0: enough to learn its clock and the noise
_TOGETHER_WITHIN = 1.0  # s


class Steering:
    def __init__(self, experiment: Experiment, receiver: Receiver) -> None:
        self.may_start = True
        self.away: set[int] = set()  # nodes with no observation to send
        self._policy = Policy(experiment)
        self._receiver, self._layout = receiver, receiver.layout
        self._first_frame: int | None = None
        self._waited = 0.0
        self.lead = Lead(receiver.layout)
        self._unreached: deque[tuple[int, bool]] = deque()  # by the frame that they hold from

    def infeasible(self, frame: int) -> bool:
        """Whether the gains for this frame fell short of the target."""
        while len(self._unreached) > 1 and self._unreached[1][0] <= frame:
            self._unreached.popleft()
        return bool(self._unreached) and self._unreached[0][1]

    def commands(self, prior_mse: float) -> list[Steer | Search]:
        """One for each node, from the receiver's last frame."""
        locks, layout, basis = self._receiver.locks, self._layout, self._receiver.frame
        lead = self.lead.update([i for i, lock in enumerate(locks) if lock.sent])
        frame = basis + lead
        if self._first_frame is None and self.may_start and self._all_ready():
            self._first_frame = frame + 1

        ahead = lead * layout.duration - layout.pilot_lag
        phases = [_phase(lock, ahead) for lock in locks]
        gains = [0j] * len(locks)
        if self._first_frame is not None:
            gains = self._gains(phases, ahead, frame, prior_mse)
        return [self._command(*each, frame) for each in zip(locks, phases, gains, strict=True)]

    def _all_ready(self) -> bool:
        locks = self._receiver.locks
        if not all(lock.wander.pilots >= _WARM_UP and lock.ever_locked for lock in locks):
            return False
        # On a host that slips often, all may seldom be locked at the same moment.
        self._waited += self._layout.duration
        return all(lock.locked for lock in locks) or self._waited > _TOGETHER_WITHIN

    def _gains(
        self, phases: list[float], ahead: float, frame: int, prior_mse: float
    ) -> list[complex]:
        locks, scale = self._receiver.locks, self._receiver.scale
        channel, error, usable = [0j] * len(locks), [0.0] * len(locks), [False] * len(locks)
        for i, lock in enumerate(locks):
            if lock.locked and lock.tracker and i not in self.away:
                size = lock.tracker.size
                predicted = max(size.value + size.rate * ahead, size.value / 2)
                channel[i], usable[i] = cmath.rect(predicted * scale, phases[i]), True
                # The error that is left after the frame: the filter will see the rest.
                error[i] = lock.tracker.error * scale**2
        if not any(usable):
            # A node alone needs no phase, so one can send data a round trip before the others.
            joining = [i for i, lock in enumerate(locks) if lock.held and i not in self.away]
            if not joining:
                return channel
            i = max(joining, key=lambda i: locks[i].wander.power * locks[i].amplitude ** 2)
            channel[i], usable[i] = complex(math.sqrt(locks[i].wander.power) * scale), True
        limits = self._policy.limits if all(usable) else self._policy.limits * usable
        prior = prior_mse if self._policy.is_custom else None
        gains, reached = self._policy.gains(np.array(channel), np.array(error), limits, prior)
        self._unreached.append((frame, not reached))
        return list(gains.tolist())

    def _command(self, lock: Lock, phase: float, gain: complex, frame: int) -> Steer | Search:
        fix, tracker, basis = lock.fix, lock.tracker, self._receiver.frame
        if fix is None:
            return Search()
        if tracker:
            ratio, rate = tracker.ratio, tracker.phase.rate
            start = tracker.timing.value + (frame - basis) * self._layout.length * ratio
        else:
            start, ratio, rate = fix.index_at(frame * self._layout.length), fix.ratio, 0.0
        gain *= cmath.rect(1, phase)  # what is left for the gain, once the steering has turned
        parts = (gain.real, gain.imag)
        return Steer(
            fix.epoch,
            basis,
            frame,
            self._first_frame,
            start,
            ratio,
            fix.carrier,
            -phase,
            -rate,
            parts,
        )


def _phase(lock: Lock, ahead: float) -> float:
    return lock.tracker.phase.value + lock.tracker.phase.rate * ahead if lock.tracker else 0.0
