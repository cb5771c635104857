"""Reads a sum off the subcarriers, frame by frame, and reckons its error.

It goes by the samples, and by the Call and the Loads, which hold none of the vectors' values. So a
live run and a replay feed it alike.
"""

import math
from collections import Counter

import numpy as np

from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from fc.sums.arrivals import align, interpolate
from fc.sums.outcome import Summed
from fc.sums.responses import Shapes
from fc.sums.steadiness import Agreement, Changes
from testbed.arrays import Complex, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.link.messages import Call, Load, Loading, Message
from testbed.subcarriers import Subcarriers

_DAMAGED = "the capture's journal is damaged: a sum in it does not fit the bench"
WITHHELD, LATE, CLIPPING = "power_limit", "slow_link", "clipping"
# A frame is sent again if its nodes are so many times worse aligned than is usual, and worse than
# the second figure, which is -35 dB.
_UNUSUAL, _HARMLESS = 8.0, 3e-4


class Adder:
    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception) -> None:
        self.grid = grid = Subcarriers(experiment, layout)
        self.shapes = Shapes(grid, layout, experiment.receiver.gate, idle.locks)
        self.agreement = Agreement(layout.nodes)
        self.call: Call | None = None
        self.repeats: Counter[str] = Counter()
        self.rejected: tuple[Load, str] | None = None  # the last frame's piece, and why
        self._layout, self._loads = layout, dict[int, dict[int, Load]]()
        self._along = 1 + (layout.slot_times[: grid.slots] - layout.pilot_time) / layout.length
        self._usual, self._judged = 0.01, 0  # the mean miss, and the frames that it rests on
        self._changes = Changes(layout.nodes, grid.axes == 1, idle.locks)
        self._unsteered = np.exp(-1j * layout.pilot_phases)
        self._clipped_until = -1  # the last frame that rests on samples which clipped
        # Releases before 0.4.0 sent no frame again for clipping or for a jump. A replay of their
        # captures must use the frames that they used, as there are no others.
        self._is_strict = True
        self._clear(0, np.zeros(layout.nodes))
        # These calls compile the kernels.
        arrivals = interpolate(idle.locks, self._along, 0.0, self.shapes.ready)
        weights = np.zeros(self.shapes.table.shape, np.complex64)
        align(idle.locks, self.shapes.table, weights, arrivals, self._sizes, self._along, 1.0, True)

    def note(self, node: int, message: Message) -> None:
        if isinstance(message, Load):
            self._loads.setdefault(message.frame, {})[node] = message
            self._is_strict = message.scale is not None
        elif isinstance(message, Call):
            if len(message.sizes) != self._layout.nodes:
                raise InputError(_DAMAGED)
            if not (self.call and self.call.number == message.number):
                self.repeats = Counter()
            self.call = message
            self._clear(message.count, np.array(message.sizes, float))

    def take(self, heard: Reception) -> Summed | None:
        """Take a frame, and give the call's outcome if the call ends with this frame."""
        loads, call, self.rejected = self._loads.pop(heard.frame, {}), self.call, None
        load = next(iter(loads.values()), None)
        is_wanted = bool(call and load and load.count and load.serial == call.serial)
        if heard.clipped.frame and self._is_strict:
            # The next frame's arrivals start from this frame's pilots.
            self._clipped_until = heard.frame + 1
        trouble = self._read(heard, loads, load.count > 0, is_wanted) if load else ""
        self.shapes.review(heard.locks, heard.noise)
        if call and call.failure:
            return self.fail(call, call.failure)
        if call and not self._needed:  # The sizes alone show that the sum is zero.
            self.call = None
            return Summed(call, self._values.tobytes(), 0.0, 0.0, *self._times(call, heard.frame))
        if not (call and load and is_wanted):
            return None
        if trouble:
            self.rejected = (load, trouble)
            self.repeats[trouble] += 1
        return self._finish(call, heard.frame) if self.received >= call.count else None

    def fail(self, call: Call, reason: str) -> Summed:
        """End the call in hand without a sum."""
        self.call = None
        time = call.since * self._layout.duration
        return Summed(call, time=time, repeats=dict(self.repeats), failure=reason)

    def _times(self, call: Call, frame: int) -> tuple[float, float]:
        """Seconds of air from the opening of the bench to the call, and from then to `frame`."""
        return call.since * self._layout.duration, (frame - call.frame) * self._layout.duration

    def _clear(self, count: int, sizes: Real) -> None:
        self.received, self._frames, self._values = 0, 0, np.zeros(count)
        self._filled = np.zeros(count, bool)
        self._sizes, self._needed = sizes, np.flatnonzero(sizes).tolist()
        self._noise, self._errors, self._energy = 0.0, np.zeros(3), [0.0] * len(sizes)

    def _read(self, heard: Reception, loads: dict[int, Load], loaded: bool, wanted: bool) -> str:
        """Learn from the soundings, and add what is `wanted`. Gives the reason if that failed."""
        frame, grid, reports = heard.demodulated, self.grid, heard.reports
        if frame is None or frame.cells is None:
            return heard.trouble.name.lower()
        if heard.frame <= self._clipped_until and (heard.overdriven or not heard.interference):
            return CLIPPING
        if heard.interference:
            return "interference"
        cells = np.multiply(frame.cells, grid.phasors(heard.frame).conj(), dtype=complex)
        said = [
            reports[i].loading if i in reports and i in loads else 0
            for i in range(len(self._sizes))
        ]
        sent = np.array([loading == Loading.SENT for loading in said])
        arrivals = interpolate(heard.locks, self._along, self._layout.pilot_lag, sent)
        self._changes.add(heard.locks, sent)
        jumped = self._changes.jumped if self._is_strict else None
        owners = grid.owners(heard.frame, loaded)
        if self.shapes.learn(cells, owners, arrivals, sent, heard.noise, jumped):
            return "slip"
        if not wanted:
            return ""
        if absent := [i for i in self._needed if not sent[i]]:
            if any(
                heard.locks[i]["state"] != State.LOCKED or said[i] == Loading.SENT for i in absent
            ):
                return heard.trouble.name.lower()
            return WITHHELD if all(said[i] for i in absent) else LATE
        return self._add(heard, loads, cells, arrivals, frame.beside)

    def _add(
        self,
        heard: Reception,
        loads: dict[int, Load],
        cells: Complex,
        arrivals: Complex,
        noise: float,
    ) -> str:
        grid, load = self.grid, loads[self._needed[0]]
        lengths = {len(load.active) * 8, *(len(loads[i].weights) for i in self._needed)}
        if lengths != {8 * grid.count} or load.first + load.count > len(self._values):
            raise InputError(_DAMAGED)
        places = grid.cells(heard.frame, np.frombuffer(load.active, bool))
        if load.count > len(places) * grid.axes:
            raise InputError(_DAMAGED)
        places = places[: -(-load.count // grid.axes)]
        slots = places.item(-1) // grid.count + 1
        weights = np.zeros(self.shapes.table.shape, np.complex64)
        for i in self._needed:
            weights[i] = np.frombuffer(loads[i].weights, "<c8")
        known = (heard.locks, self.shapes.table, weights, arrivals, self._sizes)
        common, miss, errors = align(*known, self._along[:slots], heard.noise, grid.axes == 1)
        if not (math.isfinite(miss + errors.item(0)) and self._is_usual(miss)):
            return "misaligned"

        inverse = 1 / common
        # A number lies on one axis, and meets half of the noise.
        noise *= np.vdot(inverse, inverse).real.item() / slots / 2
        if self._is_strict and self._changes.spoil(self._sizes, noise + errors[:2].sum().item()):
            return "jump"
        self.agreement.add(arrivals[:, slots // 2] * self._unsteered, self._sizes)

        numbers = (cells[:slots] * inverse[:, None]).take(places)
        numbers = numbers.real if grid.axes == 1 else numbers.view(float)
        # A replay with other settings may accept a frame that the run sent again, and so meet the
        # same numbers twice.
        piece = slice(load.first, load.first + load.count)
        new = ~self._filled[piece]
        np.copyto(self._values[piece], numbers[: load.count], where=new)
        self._filled[piece], count = True, int(np.count_nonzero(new))
        self.received, self._frames = self.received + count, self._frames + 1
        self._noise += count * noise
        self._errors += count * errors
        for i, report in heard.reports.items():
            self._energy[i] += report.energy or 0.0
        return ""

    def _is_usual(self, miss: float) -> bool:
        """A jump of a phase is refused, but a clock that has become poorer is soon accepted."""
        most = _UNUSUAL * self._usual + _HARMLESS
        usual = miss <= most
        self._judged += usual
        self._usual += (miss - self._usual) / min(self._judged, 10) if usual else 0.02 * most
        return usual and miss < 1

    def _finish(self, call: Call, frame: int) -> Summed:
        self.call = None
        noise = self._noise / call.count
        unseen, if_unrelated, if_alike = (self._errors / call.count).tolist()
        # Dividing by the mean arrival cancels the nodes' errors as far as their vectors are alike.
        # The size of the sum, beside the sizes of the vectors, shows how far that is.
        unrelated, alike = float(self._sizes @ self._sizes), float(self._sizes.sum() ** 2)
        above = float(np.square(self._values).mean()) - noise - unrelated
        likeness = min(max(above / (alike - unrelated), 0), 1) if alike > unrelated else 0
        expected = noise + unseen + if_unrelated + likeness * (if_alike - if_unrelated)
        return Summed(
            call,
            self._values.tobytes(),
            expected,
            noise,
            *self._times(call, frame),
            self._frames,
            dict(self.repeats),
            [energy / (self._frames * self.grid.slots) for energy in self._energy],
            unsteady=self._changes.cause(self._sizes),
        )
