"""Reads a sum off the subcarriers, frame by frame, and decides which frames can be used.

It needs only the samples and the messages that a journal keeps, which hold none of the vectors'
values. A live run and a replay therefore feed it alike, and a replay never runs a control.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from fc.sums.antennas import SumAntennas
from fc.sums.arrivals import align, interpolate, read_numbers
from fc.sums.outcome import Summed
from fc.sums.responses import Responses
from fc.sums.steadiness import Agreement, Changes
from fc.sums.tally import OVER_LIMIT, Errors, Tally, intended
from testbed.arrays import Complex, Ints, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Call, Intent, Keys, Load, Loading, Message
from testbed.subcarriers import Subcarriers
from testbed.vectors import Entry, reals_per_number

_DAMAGED = "the capture's journal is damaged: a sum in it does not fit the bench"
WITHHELD, LATE, CLIPPING = "power_limit", "slow_link", "clipping"  # causes of repeats
# A frame is sent again if its nodes are _UNUSUAL times worse aligned than is usual, unless that
# costs less than _HARMLESS, which is -35 dB.
_UNUSUAL, _HARMLESS = 8.0, 3e-4
_ALL = np.ones(1)  # the share of the numbers when one column stands for all subcarriers
_NONE = np.zeros(0, int)


class _Sent(NamedTuple):
    """The Load and the Intent that each node was sent for one frame."""

    loads: dict[int, Load]
    intents: dict[int, Intent]  # empty if every vector was meant to arrive exactly


class Adder:
    """Reads each call's sum off the subcarriers, and rejects the frames that cannot be used. Call
    `note` with each message of the journal, and `take` with each frame."""

    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception) -> None:
        self.grid = grid = Subcarriers(experiment, layout)
        self.responses = Responses(grid, layout, experiment.receiver.gate, idle.locks)
        self.agreement = Agreement(layout.pilot_phases)
        self.call: Call | None = None  # the call that is being summed
        self.repeats: Counter[str] = Counter()  # the call's rejected frames, by cause
        self.rejected: tuple[Load, str] | None = None  # the last frame's Load, if it was not used
        self._layout, self._limit = layout, experiment.sums.nmse_limit
        self._loads: dict[int, dict[int, Load]] = {}  # Loads by frame, and then by node
        self._intents: dict[int, dict[int, Intent]] = {}
        self._entries: list[Entry] = []  # a dict's entries, gathered for the next Call
        self._along = 1 + (layout.slot_times[: grid.slots] - layout.pilot_time) / layout.length
        self._usual, self._judged = 0.01, 0  # the mean misalignment, and how many frames gave it
        self.changes = Changes(layout.nodes, grid.axes == 1, idle.locks)
        self.antennas = None  # the combiner, if there are several antennas
        if idle.antennas:
            self.antennas = SumAntennas(experiment, grid, layout, idle, self.responses, self._along)
        self._clipped_until = -1  # the last frame whose arrivals depend on clipped samples
        # Releases before 0.4.0 sent no frame again for clipping or for a jump. A replay of their
        # captures must use the frames that they used, as there are no others.
        self._is_strict = True
        self._begin(Call(0, 1, (0.0,) * layout.nodes, 0.0, False))
        # These calls compile the kernels.
        arrivals = interpolate(idle.locks, self._along, 0.0, self.responses.ready)
        gains = np.zeros(self.responses.table.shape, np.complex64)
        known = (idle.locks, self.responses.table, gains, arrivals, self.tally.sizes)
        align(*known, self._exact, _ALL, self._along, 1.0, True)
        read_numbers(grid.phasors(0), arrivals[0], _NONE, 0, True)

    def note(self, node: int, message: Message) -> None:
        """Take a message that concerns sums, and ignore any other."""
        if isinstance(message, Load):
            self._loads.setdefault(message.frame, {})[node] = message
            self._is_strict = message.scale is not None
        elif isinstance(message, Intent):
            self._intents.setdefault(message.frame, {})[node] = message
        elif isinstance(message, Keys):
            self._entries += message.entries
        elif isinstance(message, Call):
            call, self._entries = replace(message, entries=tuple(self._entries)), []
            count = sum(entry.length for entry in call.entries) * reals_per_number(call.is_complex)
            if len(call.sizes) != self._layout.nodes or (call.entries and count != call.count):
                raise InputError(_DAMAGED)
            if not (self.call and self.call.number == call.number):
                self.repeats = Counter()
            self.call = call
            self._begin(call)

    def take(self, heard: Reception) -> Summed | None:
        """Take a frame, and give the call's outcome if the call ends with this frame."""
        loads, call, self.rejected = self._loads.pop(heard.frame, {}), self.call, None
        load, sent = (
            next(iter(loads.values()), None),
            _Sent(loads, self._intents.pop(heard.frame, {})),
        )
        is_wanted = bool(call and load and load.count and load.serial == call.serial)
        if heard.clipped.frame and self._is_strict:
            # The next frame is spoilt too, since its arrivals are interpolated from this frame's
            # pilots.
            self._clipped_until = heard.frame + 1
        trouble = self._read(heard, sent, load.count > 0, is_wanted) if load else ""
        if self.antennas:
            self.antennas.review(heard)
        else:
            self.responses.review(heard.locks, heard.noise)
        if call and call.failure:
            return self.fail(call, call.failure)
        if call and not self.needed:  # Every vector is zero, so no frame is needed.
            return self._finish(call, heard.frame)
        if not (call and load and is_wanted):
            return None
        if trouble:
            self.rejected = (load, trouble)
            self.repeats[trouble] += 1
        return self._finish(call, heard.frame) if self.tally.received >= call.count else None

    def fail(self, call: Call, reason: str) -> Summed:
        """End the current call as failed, for that `reason`."""
        self.call = None
        time = call.since * self._layout.duration
        return Summed(call, time=time, repeats=dict(self.repeats), failure=reason)

    def _begin(self, call: Call) -> None:
        """Start the sum of a call afresh."""
        self.tally = Tally(call, self._limit)
        self.needed = np.flatnonzero(call.sizes).tolist()  # the nodes that have something to send
        self._exact = self.tally.sizes[:, None].astype(complex)  # the arrivals of an exact sum

    def _read(self, heard: Reception, told: _Sent, loaded: bool, wanted: bool) -> str:
        """Learn the nodes' frequency responses from a frame's soundings, and add its numbers to the
        sum if they are `wanted`.

        `loaded` says whether the frame holds numbers. Gives the cause if the frame cannot be used.
        """
        frame, grid, reports = heard.demodulated, self.grid, heard.reports
        if frame is None or frame.cells is None:
            return heard.trouble.name.lower()
        if heard.frame <= self._clipped_until and (heard.overdriven or not heard.interference):
            return CLIPPING
        if heard.interference:
            return "interference"
        cells, said = frame.cells, [Loading.NONE] * self._layout.nodes
        sent = np.zeros(self._layout.nodes, bool)
        for i, report in reports.items():
            if i in told.loads:
                said[i], sent[i] = report.loading, report.loading is Loading.SENT
        arrivals = interpolate(heard.locks, self._along, self._layout.pilot_lag, sent)
        self.changes.add(heard.locks, sent)
        jumped = self.changes.jumped if self._is_strict else None
        owners = grid.owners(heard.frame, loaded)
        if self.antennas:
            has_changed = self.antennas.learn(heard, owners, sent, jumped)
        else:
            has_changed = self.responses.learn(cells, owners, arrivals, sent, heard.noise, jumped)
        if has_changed:
            return "slip"
        if not wanted:
            return ""
        if absent := [i for i in self.needed if not (sent[i] or _is_silent(i, told))]:
            if any(
                heard.locks[i]["state"] != State.LOCKED or said[i] == Loading.SENT for i in absent
            ):
                return heard.trouble.name.lower()
            return WITHHELD if all(said[i] for i in absent) else LATE
        return self._add(heard, told, cells, arrivals, frame.beside)

    def _add(
        self, heard: Reception, told: _Sent, cells: Complex, arrivals: Complex, noise: float
    ) -> str:
        """Add the numbers in a frame's `cells` [slots, subcarriers], or give the cause why not.

        `arrivals` are those of `interpolate`, and `noise` is the power in an empty cell.
        """
        grid, tally, load = self.grid, self.tally, told.loads[self.needed[0]]
        is_real, sizes = grid.axes == 1, tally.sizes
        places, gains = self._places(heard.frame, load), self._gains(told.loads)
        slots = places.item(-1) // grid.count + 1
        meant, shares, choice, amplitudes = self._exact, _ALL, None, sizes
        over_levels: Real = _ALL
        if told.intents:
            meant, over_levels = self._intended(told.intents)
        if self.antennas:
            heard, cells, noise = self.antennas.combine(heard, gains, meant, places, over_levels)
            arrivals = interpolate(heard.locks, self._along, self._layout.pilot_lag, sizes > 0)
        if told.intents:
            shares = np.bincount(places % grid.count, minlength=grid.count) / len(places)
            choice = intended(meant, shares, sizes, is_real)
            amplitudes = np.sqrt((abs(meant) ** 2 * shares).sum(axis=1))
            cells, gains = ((x * over_levels).astype(np.complex64) for x in (cells, gains))
            noise *= float((shares * over_levels**2).sum())

        if choice and not amplitudes.any():  # No node sent, so no pilot shows the common gain.
            common, unseen, misses = np.full(slots, 1 / heard.scale, complex), 0.0, choice.bias
        else:
            known = (heard.locks, self.responses.table, gains, arrivals, sizes, meant, shares)
            along = self._along[:slots]
            common, departure, unseen, misses = align(*known, along, heard.noise, is_real)
            if not (math.isfinite(departure + unseen) and self._is_usual(departure)):
                return "misaligned"
        numbers, raised = read_numbers(cells, common, places, load.count, is_real)
        noise *= raised / 2  # A number lies on one axis, and meets half of the noise.
        if self._is_strict and self.changes.spoil(amplitudes, noise + unseen + misses[0]):
            return "jump"

        carriers = _NONE if tally.call.is_rotated else grid.carriers(places, load.count)
        if not tally.add(load.first, numbers, Errors(noise, unseen, misses), choice, carriers):
            return OVER_LIMIT
        self.agreement.add(arrivals[:, slots // 2].copy(), amplitudes)
        for i, report in heard.reports.items():
            tally.energy[i] += report.energy or 0.0
        return ""

    def _places(self, frame: int, load: Load) -> Ints:
        """The flat indices of the cells that hold the numbers of a Load."""
        grid = self.grid
        if len(load.active) != grid.count:
            raise InputError(_DAMAGED)
        places = grid.cells(frame, load.active, load.is_paired)
        if load.count > len(places) * grid.axes or load.first + load.count > self.tally.call.count:
            raise InputError(_DAMAGED)
        return places[: -(-load.count // grid.axes)]

    def _gains(self, loads: dict[int, Load]) -> Complex:
        """Give the gains [nodes, subcarriers] in a frame's Loads, with zeros for the nodes that
        have no vector to send."""
        length = 8 * self.grid.count  # the bytes of one node's complex64 weights
        rows = [bytes(length)] * self._layout.nodes
        for i in self.needed:
            rows[i] = loads[i].weights
            if len(rows[i]) != length:
                raise InputError(_DAMAGED)
        return np.ndarray((len(rows), self.grid.count), "<c8", bytearray().join(rows))

    def _intended(self, intents: dict[int, Intent]) -> tuple[Complex, Real]:
        """The rms [nodes, subcarriers] with which the nodes were meant to arrive in the sum, and
        the inverse of the levels [subcarriers]. Both are 0 on a subcarrier that was not used.
        """
        levels = self._row(next(iter(intents.values())).levels, "<f8")
        over_levels = np.divide(1, levels, out=np.zeros(len(levels)), where=levels > 0)
        meant = np.zeros(self.responses.table.shape, complex)
        for i, intent in intents.items():
            meant[i] = self._row(intent.arrivals, "<c8") * over_levels
        return meant, over_levels

    def _row(self, data: bytes, kind: str) -> np.ndarray:
        """[subcarriers]: the bytes of a message, as numbers of the numpy type `kind`."""
        if len(data) != self.grid.count * np.dtype(kind).itemsize:
            raise InputError(_DAMAGED)
        return np.frombuffer(data, kind)

    def _is_usual(self, departure: float) -> bool:
        """Whether the nodes' `departure` from their intended arrivals is about as small as in the
        last frames.

        A jump of a phase is refused, but a clock that has become poorer is soon accepted.
        """
        most = _UNUSUAL * self._usual + _HARMLESS
        usual = departure <= most
        self._judged += usual
        self._usual += (departure - self._usual) / min(self._judged, 10) if usual else 0.02 * most
        return usual and departure < 1

    def _finish(self, call: Call, frame: int) -> Summed:
        """End the current call, whose last numbers came in `frame`, and give its sum."""
        self.call, seconds = None, self._layout.duration
        times = (call.since * seconds, (frame - call.frame) * seconds)
        summed = self.tally.outcome(*times, self.repeats, self.grid.slots)
        summed.unsteady = self.changes.cause(self.tally.sizes)
        return summed


def _is_silent(node: int, told: _Sent) -> bool:
    """Whether the control gave a node no gain at all, so that the frame does not depend on it."""
    return node in told.loads and not any(told.loads[node].weights)
