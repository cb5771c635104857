"""Works out what each node put in each frame, from the commands to it and its reports.

A node follows its last command until the next one takes effect, and reports any frame for which it
did otherwise. Commands and reports both come before their frame does, so they wait here for it.
"""

import math

import numpy as np

from fc.receiver.locks import State
from testbed.compiled import Record, Table, kernel, record
from testbed.frame import Layout
from testbed.link.messages import REPORT_EVERY, Report, Steer
from testbed.payload import Prediction

_MOST_AHEAD = 1024  # the most future frames for which commands and reports are kept

# COMMAND is the record that holds the numbers of a Steer message, in the same order. Its `frame` is
# -1 for a node that is told to send joining bursts.
COMMAND = record(
    epoch=int, basis=int, frame=int, start=float, ratio=float, carrier=float, phase=float,
    rate=float, gain=complex,
)  # fmt: skip


class Ledger:
    """Works out, frame by frame, what each node was commanded to send and what it did send.

    The results go into the fields `told` and `sent` of the lock records.
    """

    def __init__(self, locks: Table, layout: Layout) -> None:
        self.frame = -1  # the number of the current frame
        self.first_frame: int | None = None  # the frame of step 0
        self.lead = layout.lead  # how many frames ahead the last command aimed
        self.reports: dict[int, Report] = {}  # the current frame's reports, by node
        # `predictions` holds the prediction of theta that each recent command carried, keyed by the
        # frame from whose pilots the command was computed.
        self.predictions: dict[int, Prediction] = {}
        self._locks = locks
        # `_commands` is each node's queue of commands, with the oldest first.
        self._commands = np.zeros((layout.nodes, _MOST_AHEAD), COMMAND)
        self._due: dict[int, dict[int, Report]] = {}  # reports of coming frames, by frame and node
        # `_energy_due` holds the (node, energy) pairs that were reported for each coming frame.
        self._energy_due: dict[int, list[tuple[int, float]]] = {}
        self._energy = [0.0] * layout.nodes
        _queue(locks[:0], self._commands, self._commands[0])  # These calls compile the kernels.
        _look_up(locks[:0], self._commands, 0)
        _note_report(locks[:1].copy(), 0, 0, 0, 0.0, 1.0, 0.0, 0.0, 0j)

    def add_commands(self, commands: Table, any_one: Steer) -> None:
        """Queue a frame's commands, given as [nodes] of COMMAND. `any_one` is one of them as a
        message, for the fields that they share."""
        _queue(self._locks, self._commands, commands)
        self._note_shared(any_one)

    def add_command(self, node: int, c: Steer) -> None:
        """Enter one command from a capture's journal."""
        numbers = (c.epoch, c.basis, c.frame, c.start, c.ratio, c.carrier, c.phase, c.rate)
        command, one = np.array([(*numbers, complex(*c.gain))], COMMAND), slice(node, node + 1)
        _queue(self._locks[one], self._commands[one], command)
        self._note_shared(c)

    def add_report(self, node: int, report: Report) -> None:
        """Keep a node's report until its frame comes."""
        if self.frame < report.frame <= self.frame + _MOST_AHEAD:
            self._due.setdefault(report.frame, {})[node] = report
        elif report.frame <= self.frame:
            # A report that comes too late for its frame still confirms that the node is
            # transmitting.
            confirmed = self._locks["confirmed_until"]
            confirmed[node] = max(confirmed[node], self.frame + 1)

    def add_energy(self, node: int, report: Report) -> None:
        """Add the energy that a node reports to its total, once the report's frame has come.
        Reports in the oldest journals state no energy, and count as NaN."""
        energy = math.nan if report.energy is None else report.energy
        if report.frame <= self.frame:
            self._energy[node] += energy
        elif report.frame < self.frame + _MOST_AHEAD:
            self._energy_due.setdefault(report.frame, []).append((node, energy))

    def take_energy(self) -> list[float]:
        """Give the energy [nodes] that each node has reported sending since the last call."""
        sums, self._energy = self._energy, [0.0] * len(self._energy)
        return sums

    def forget(self, node: int) -> None:
        """Throw away the reports of a node that has been dropped."""
        for reports in (self.reports, *self._due.values()):
            reports.pop(node, None)

    def advance(self) -> None:
        """Move on to the next frame, and fill in what each node was told and what it sent."""
        self.frame = frame = self.frame + 1
        _look_up(self._locks, self._commands, frame)
        self.reports = self._due.pop(frame, {})
        for node, r in self.reports.items():
            numbers = (r.start, r.ratio, r.phase, r.rate, complex(*r.gain))
            _note_report(self._locks, node, frame, -1 if r.basis is None else r.basis, *numbers)
        for node, energy in self._energy_due.pop(frame, ()):
            self._energy[node] += energy

    def _note_shared(self, command: Steer) -> None:
        """Store the fields that all of a frame's commands share: the frame of step 0, how far ahead
        they aim, and the prediction of theta.
        """
        self.first_frame, self.lead = command.first_frame, command.frame - command.basis
        if command.prediction:
            self.predictions[command.basis] = command.prediction
            if len(self.predictions) > _MOST_AHEAD:
                del self.predictions[next(iter(self.predictions))]


@kernel
def _queue(locks: Table, queues: Table, commands: Table) -> None:
    """Queue a command for each node, in place of any for the same frame or a later one."""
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
        # A node that gets a command counts as found, even without a burst. This is for a replay
        # with other settings, which may drop a node that the live run went on commanding, and must
        # pick it up again.
        lock.state = max(lock.state, State.FOUND.value)


@kernel
def _note_report(
    locks: Table,
    node: int,
    frame: int,
    basis: int,
    start: float,
    ratio: float,
    phase: float,
    rate: float,
    gain: complex,
) -> None:
    """Record what a node sent in the current `frame`, from its report.

    `basis` is the frame from whose pilots the node's command was computed, or -1 for the oldest
    releases' reports, which lack it.
    """
    lock = locks[node]
    if basis < 0:
        basis = lock.told.basis if lock.told.known else frame
    sent = lock.sent
    sent.start, sent.ratio, sent.phase, sent.rate, sent.gain = start, ratio, phase, rate, gain
    sent.known = sent.confirmed = sent.reported = True
    sent.basis, lock.confirmed_until = min(basis, frame), frame + REPORT_EVERY


@kernel
def _drop_oldest(lock: Record, queue: Table) -> None:
    lock.queued -= 1
    for place in range(lock.queued):
        queue[place] = queue[place + 1]


@kernel
def _look_up(locks: Table, queues: Table, frame: int) -> None:
    """Find each node's command that is in force in `frame`, and put its timing and phase,
    extrapolated to that frame, into the node's lock.
    """
    for node, lock in enumerate(locks):
        tracker, queue, told = lock.tracker, queues[node], lock.told
        while lock.queued > 1 and queue[1].frame <= frame:
            _drop_oldest(lock, queue)
        command = queue[0]
        told.known = lock.queued > 0 and command.frame <= frame
        if told.known:
            late, tracker.lead = frame - command.frame, command.frame - command.basis
            told.start = command.start + late * tracker.length * command.ratio
            told.phase = command.phase + command.rate * late * tracker.dt
            told.ratio, told.rate, told.gain = command.ratio, command.rate, command.gain
            told.basis, told.confirmed = command.basis, frame < lock.confirmed_until
        lock.sent = told
        # A node counts as sending only once its first report has shown that it obeys the commands.
        lock.sent.known = told.known and lock.confirmed_until > 0
