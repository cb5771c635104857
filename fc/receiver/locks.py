"""All nodes' locks as one table, and the commands and reports that say what each one sends."""

import math

import numpy as np

from fc.receiver.bursts import Fix
from fc.receiver.lock import LOCK, State
from fc.receiver.tracker import advance_tracker, prepare_trackers, sample_ratio
from testbed.compiled import Record, Table, kernel, record
from testbed.frame import Layout
from testbed.link.messages import REPORT_EVERY, Report, Steer

_MOST_AHEAD = 1024  # frames of reports and commands
_UNKNOWN_SPREAD = 100.0  # rad/s, for a node whose burst a replay did not hear

# A Steer's numbers, in its order. The frame is -1 for a node that is told to search.
COMMAND = record(
    epoch=int, basis=int, frame=int, start=float, ratio=float, carrier=float, phase=float,
    rate=float, gain=complex,
)  # fmt: skip


class Locks:
    """`table` [nodes] holds records of lock.LOCK. The other arrays are views of its fields."""

    def __init__(self, layout: Layout, power_limits: list[float]) -> None:
        self.table = table = np.zeros(layout.nodes, LOCK)
        table["amplitude"] = [layout.pilot_amplitude(limit) for limit in power_limits]
        table["doubt_until"], table["rate_spread"] = -1, _UNKNOWN_SPREAD
        prepare_trackers(table["tracker"], layout)
        self.states, self.sending = table["state"], table["sent"]["known"]
        self.doubt_until, self.wander = table["doubt_until"], table["tracker"]["wander"]
        self.epochs = [-1] * layout.nodes  # the newest that each node has told of
        self.dropped = [-1] * layout.nodes  # the epoch that was given up
        self.reports: dict[int, Report] = {}  # by node, for the current frame
        self._layout = layout
        self._commands = np.zeros((layout.nodes, _MOST_AHEAD), COMMAND)  # the oldest first
        self._due: dict[int, dict[int, Report]] = {}  # by frame and node
        _queue(table[:0], self._commands, self._commands[0])  # these calls compile them
        _advance(table[:0], self._commands, 0)
        _timing(table, 0)

    @property
    def locked(self) -> np.ndarray:
        """bool [nodes]."""
        return self.states == State.LOCKED.value

    def held(self, node: int) -> bool:
        """Whether the node is, or is about to be, sending frames."""
        return bool(self.states.item(node) != State.SEARCHING)

    def timing(self, node: int, frame: int) -> Fix:
        """How a locked node's stream lies against ours in the current frame."""
        start, ratio = _timing(self.table, node)
        return Fix(node, self.epochs[node], start, frame * self._layout.length, ratio, 0.0, 0.0)

    def found(self, fix: Fix) -> None:
        """Its burst was heard."""
        lock = self.table[fix.node]
        if not self.held(fix.node):
            lock["fix"] = fix.epoch, fix.sample, fix.at, fix.ratio, fix.carrier
            lock["rate_spread"] = math.tau * fix.spread * self._layout.air.sample_rate
            lock["state"], self.dropped[fix.node] = State.FOUND, -1

    def drop(self, node: int) -> None:
        lock, self.dropped[node] = self.table[node], self.epochs[node]
        lock["state"], lock["rate_spread"] = State.SEARCHING, _UNKNOWN_SPREAD
        lock["told"]["known"] = lock["sent"]["known"] = False
        for name in ("strikes", "faint", "vouched_until", "jumps", "queued"):
            lock[name] = 0
        for reports in (self.reports, *self._due.values()):
            reports.pop(node, None)

    def add_report(self, node: int, report: Report, frame: int) -> None:
        """`frame` is the next to be received."""
        if frame <= report.frame < frame + _MOST_AHEAD:
            self._due.setdefault(report.frame, {})[node] = report
        elif report.frame < frame:  # too late for its frame, but the node is on the air
            vouched = self.table["vouched_until"]
            vouched[node] = max(vouched[node], frame)

    def add_commands(self, commands: Table) -> None:
        """[nodes] of COMMAND."""
        _queue(self.table, self._commands, commands)

    def add_command(self, node: int, c: Steer) -> None:
        """The same for one node, in a replay. If it has been dropped, the live run had kept it."""
        numbers = (c.epoch, c.basis, c.frame, c.start, c.ratio, c.carrier, c.phase, c.rate)
        command, one = np.array([(*numbers, complex(*c.gain))], COMMAND), slice(node, node + 1)
        _queue(self.table[one], self._commands[one], command)
        self.dropped[node] = -1

    def advance(self, frame: int) -> None:
        """Predict this frame's channels, and look up what each node sent in it."""
        _advance(self.table, self._commands, frame)
        self.reports = self._due.pop(frame, {})
        for node, r in self.reports.items():
            lock, basis = self.table[node], r.basis
            if basis is None:
                basis = lock["told"]["basis"] if lock["told"]["known"] else frame
            steering = (r.start, r.ratio, r.phase, r.rate, complex(*r.gain))
            lock["sent"] = (True, *steering, min(basis, frame), True, True)
            lock["vouched_until"] = frame + REPORT_EVERY


@kernel
def _timing(locks: Table, node: int) -> tuple[float, float]:
    return locks[node].tracker.timing.value, sample_ratio(locks[node].tracker)


@kernel
def _queue(locks: Table, queues: Table, commands: Table) -> None:
    """A command takes the place of any for the same frame or later."""
    for node, lock in enumerate(locks):
        queue, command = queues[node], commands[node]
        if command.frame < 0:
            continue
        while lock.queued and queue[lock.queued - 1].frame >= command.frame:
            lock.queued -= 1
        if lock.queued == len(queue):
            _drop_oldest(lock, queue)
        queue[lock.queued] = command
        lock.queued += 1
        lock.state = max(lock.state, State.FOUND.value)


@kernel
def _drop_oldest(lock: Record, queue: Table) -> None:
    lock.queued -= 1
    for place in range(lock.queued):
        queue[place] = queue[place + 1]


@kernel
def _advance(locks: Table, queues: Table, frame: int) -> None:
    for node, lock in enumerate(locks):
        tracker, queue, told = lock.tracker, queues[node], lock.told
        if lock.state >= State.FOLLOWING:
            lock.before, lock.before_error = tracker.channel, tracker.error
            advance_tracker(tracker)
        while lock.queued > 1 and queue[1].frame <= frame:
            _drop_oldest(lock, queue)
        command = queue[0]
        told.known = lock.queued > 0 and command.frame <= frame
        if told.known:  # a node carries a command on until it has the next
            late = frame - command.frame
            told.start = command.start + late * tracker.length * command.ratio
            told.phase = command.phase + command.rate * late * tracker.dt
            told.ratio, told.rate, told.gain = command.ratio, command.rate, command.gain
            told.basis, told.vouched = command.basis, frame < lock.vouched_until
        lock.sent = told
        lock.sent.known = told.known and lock.vouched_until > 0  # it has shown that it obeys
