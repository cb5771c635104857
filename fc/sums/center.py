"""The fusion center that adds vectors: it plans each frame's Loads, and sends again what fails."""

from collections import deque
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from fc.control.steering import Aim
from fc.hub import Hub, Tap
from fc.receiver.locks import State
from fc.receiver.receiver import Continuity, Reception
from fc.receiver.tracker import crystal_ratio
from fc.sums.adder import CLIPPING, LATE, WITHHELD, Adder
from fc.sums.backoff import Backoff
from fc.sums.inversion import Inversion, invert
from fc.sums.outcome import Summed
from testbed.arrays import Complex, Real
from testbed.compiled import Table, kernel
from testbed.experiment import Experiment
from testbed.link import messages
from testbed.link.messages import Call, Load, Message, Values
from testbed.link.sockets import Packet
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import OnEvent

# (node, first, count): gives the float32 bytes of those numbers of that node's vector.
ReadNumbers = Callable[[int, int, int], bytes]

_PARTIAL_AFTER = 0.5  # A partial sum leaves a node out once it has been away for so many seconds.
_PART = 7680  # bytes of values in one message
_MOST_MARGIN = 8.0  # frames
_MOST_TEXT = 1000  # characters in a message's text


class SumCenter(Hub[Summed]):
    done = False  # A bench stays open until it is interrupted.

    def __init__(
        self,
        experiment: Experiment,
        on_event: OnEvent,
        tap: Tap | None = None,
        radio: Capabilities = PLUTO,
    ) -> None:
        super().__init__(experiment, on_event, tap, radio)
        self._layout = layout = self.receiver.layout
        self._adder = Adder(experiment, layout, self.receiver.last)
        self._steered = np.exp(1j * layout.pilot_phases)
        self._read_numbers: ReadNumbers = lambda node, first, count: b""
        self._todo: deque[tuple[int, int]] = deque()  # ranges of the numbers: first and count
        self._partial, self._serial, self._progress = False, 0, 0.0
        self._last_ready: Real = np.zeros(layout.nodes)  # s
        self._result: Summed | None = None
        self._next = self._aim = 0  # the first frame with no Loads, and the first within reach
        self._first: int | None = None  # The soundings begin where tracking has its step 0.
        self._is_open = False
        self._starts: Real = np.full(layout.nodes, np.nan)  # of the last frame that has Loads
        self._ratios: Real = np.ones(layout.nodes)
        self._epochs = self.receiver.last.locks["fix"]["epoch"]
        self._ready = self._adder.shapes.ready
        self._sizes: Real = np.zeros(layout.nodes)  # of the call's vectors
        _carry_on(self.receiver.last.locks, 0, self._starts, self._ratios)  # This compiles it.
        self._margin = 0.0  # frames by which Loads go early, because some have come late
        self._share = 1.0  # of the highest level, lowered when nodes withhold frames
        self._backoff = Backoff(layout.nodes)

    @property
    def is_free(self) -> bool:
        """Whether the bench is open, and has no call in hand."""
        return self._is_open and self._adder.call is None

    def begin(self, call: Call, partial: bool, read_numbers: ReadNumbers) -> None:
        self._partial, self._read_numbers, frame = partial, read_numbers, self.receiver.frame
        self._start(
            replace(call, frame=frame, since=frame - (self.receiver.ledger.first_frame or 0))
        )

    def command(self, samples: Complex, continuity: Continuity) -> list[Packet]:
        packets = super().command(samples, continuity)
        self._watch_level(samples)
        while self._next <= self._aim + 1 + self._margin:
            _carry_on(self.receiver.last.locks, self._next, self._starts, self._ratios)
            if self._first is not None and self._next >= max(self._aim, self._first):
                packets += self._loads(self._next)
            self._next += 1
        return packets

    def estimate(self) -> Summed | None:
        return self._result

    def _gains(self, aim: Aim) -> tuple[Complex, None]:
        self._aim, self._first = aim.frame, aim.first_frame
        return self._silence, None

    def _take(self, heard: Reception) -> None:
        adder = self._adder
        before, self._result = adder.received, adder.take(heard)
        self._last_ready[self._ready] = self.now
        if self.receiver.begun and not self._is_open:
            self._is_open = bool(self._ready.all()) or self.receiver.time_of(0) > _PARTIAL_AFTER
        self._margin, self._share = 0.995 * self._margin, min(1.002 * self._share, 1.0)
        if self._result:
            self._result.turned_down = self._backoff.is_active
            self._todo.clear()
        elif adder.rejected:
            load, cause = adder.rejected
            self._todo.appendleft((load.first, load.count))
            if cause == LATE:
                self._margin = min(self._margin + 0.5, _MOST_MARGIN)
            self._share *= 0.98 if cause == WITHHELD else 1.0
        if adder.received != before:
            self._progress = self.now
        if adder.call and (self._partial or adder.received == before):
            self._watch(adder.call)

    def _watch_level(self, samples: Complex) -> None:
        """Turn the nodes down if the last frame clipped, or up if there is room again."""
        heard, links = self.receiver.last, self.receiver.links
        # A joining node's bursts are not turned down, so their clipping alone calls for no step.
        if heard.overdriven and self._first is not None and links.has_pilot.any():
            pilots = links.magnitude * links.pilot_amplitude
            self._backoff.clipped(heard.frame, self._next, pilots, heard.clipped.data > 0)
        elif self._backoff.is_active:
            peak = abs(samples.view(np.float32)).max() / self.receiver.radio.clip_level
            self._backoff.clean(self._next, float(peak))

    def _start(self, call: Call) -> None:
        self._serial, self._sizes = self._serial + 1, np.array(call.sizes, float)
        self._todo, self._progress = deque([(0, call.count)] if any(call.sizes) else []), self.now
        self._keep(0, replace(call, serial=self._serial))

    def _watch(self, call: Call) -> None:
        """Go on without the nodes that stay away, or give up."""
        sizes = self._sizes
        away = (sizes > 0) & (self.now - self._last_ready > _PARTIAL_AFTER)
        patience = self.experiment.fc.lock_timeout
        if self._partial and away.any() and sizes[~away].any():
            # All of a sum must come from the same nodes, so it starts again.
            absent = (*call.absent, *np.flatnonzero(away).tolist())
            self._start(replace(call, sizes=tuple((sizes * ~away).tolist()), absent=absent))
        elif self.now - self._progress > patience:
            missing = np.flatnonzero(away if away.any() else (sizes > 0) & ~self._ready).tolist()
            causes = [self.startup.why(i, self.roster, self.receiver) for i in missing]
            repeats = self._adder.repeats
            causes = causes or [f"{n} frames failed through {x}" for x, n in repeats.most_common(1)]
            text = f"the sum made no progress in {patience:g} s of air (fc.lock_timeout)"
            if 2 * repeats[CLIPPING] > repeats.total():
                causes.append(self.receiver.clipping.remedy())
            if away.any() and not self._partial:
                causes.append("With partial=True, a sum leaves such a node out")
            # The call ends with the next frame, so that a journal holds its end too.
            self._keep(0, replace(call, failure=_fitted(f"{text}:", causes)))
            self._todo.clear()

    def _loads(self, frame: int) -> list[Packet]:
        """Tell each node what to put in a frame, which is only soundings if no sum can go on."""
        first, count, inversion = self._piece(frame)
        packets, epochs, ratios = [], self._epochs.tolist(), self._ratios.tolist()
        scales = self._backoff.scales.tolist()
        for node, start in enumerate(self._starts.tolist()):
            if start != start or not (peer := self.roster.members[node].peer):
                continue
            load, data = Load(epochs[node], frame, start, ratios[node], scale=scales[node]), b""
            if inversion:
                weights = inversion.weights[node].astype("<c8")
                piece = (self._serial, first, count, inversion.active.tobytes(), weights.tobytes())
                load = Load(epochs[node], frame, start, ratios[node], *piece, scales[node])
                data = self._read_numbers(node, first, count) if weights.any() else b""
            self._keep(node, load)
            parts = enumerate(range(0, len(data), _PART))
            values = [Values(frame, part, data[at : at + _PART]) for part, at in parts]
            packets += [(peer, messages.encode(message)) for message in (load, *values)]
        return packets

    def _piece(self, frame: int) -> tuple[int, int, Inversion | None]:
        """The numbers that a frame is to carry, as the first and their count, and its weights."""
        grid, sizes = self._adder.grid, self._sizes
        if not (self._todo and self._ready[sizes > 0].all()):
            return 0, 0, None
        # A node's phase errors lower its mean weight, as a weaker channel would.
        weights = self._adder.agreement.weights(sizes)
        channels = self.steering.forecast.settled * self._steered * weights
        inversion = invert(grid, self._adder.shapes.values * channels[:, None], sizes, self._share)
        first, count = self._todo.popleft()
        room = len(grid.cells(frame, inversion.active)) * grid.axes
        if count > room:
            self._todo.appendleft((first + room, count - room))
        return first, min(count, room), inversion

    def _keep(self, node: int, message: Message) -> None:
        if self._tap:
            self._tap.note(node, message)
        self._adder.note(node, message)


def _fitted(heading: str, lines: list[str]) -> str:
    """A heading over indented lines. The middle is left out if a message cannot hold them all."""
    text = "\n  ".join([heading, *lines])
    return text if len(text) <= _MOST_TEXT else f"{text[:700]} ...\n  {lines[-1][:290]}"


@kernel
def _carry_on(locks: Table, frame: int, starts: Real, ratios: Real) -> None:
    """Move each node's `starts` on to the next frame. They are NaN while it has no lock.

    One crystal drives a node's carrier and its samples, so the carrier's frequency gives a far
    steadier timing than the edges of the slots do. The shapes take up any constant error.
    """
    for node, lock in enumerate(locks):
        fix, length = lock.fix, lock.tracker.length
        ratios[node] = crystal_ratio(lock.tracker) if lock.state >= State.FOLLOWING else fix.ratio
        if lock.state == State.SEARCHING:
            starts[node] = np.nan
        elif np.isnan(starts[node]):
            starts[node] = fix.sample + (frame * length - fix.at) * fix.ratio
        else:
            starts[node] += length * ratios[node]
