"""The fusion center that adds vectors: it plans each frame's Loads, and sends again what fails."""

import cmath
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from fc.control.commander import Aim
from fc.hub import Hub, Mail, Tap
from fc.receiver.locks import State
from fc.receiver.receiver import Continuity, Reception
from fc.receiver.tracker import crystal_ratio
from fc.sums.adder import CLIPPING, LATE, WITHHELD, Adder
from fc.sums.antennas import WeakestFirst
from fc.sums.backoff import Backoff
from fc.sums.controls import Control
from fc.sums.outcome import Summed
from fc.sums.steadiness import FADING, STILL
from fc.sums.tally import no_progress, no_subcarriers
from testbed.arrays import Complex, Real
from testbed.compiled import Table, kernel
from testbed.experiment import Experiment
from testbed.link.messages import Call, Intent, Keys, Load, Message, Values
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.recording.format import OnEvent

# A ReadNumbers takes (node, first, count), and gives those numbers of that node's vector as float32
# bytes.
ReadNumbers = Callable[[int, int, int], bytes | memoryview]

_PARTIAL_AFTER = 0.5  # A partial sum leaves a node out once it has been away for so many seconds.
_PART = 32_000  # the most bytes of a vector's numbers in one Values message
_MOST_MARGIN = 8.0  # the most extra frames by which Loads are sent early after late ones
_REVIEW_EVERY = 8  # frames between checks of whether the channels fade
# In a still room, one plan of a built-in power control serves this many frames. After a frame has
# failed or a channel has jumped, each of the next _SETTLING frames gets a plan of its own.
_PLAN_LASTS, _SETTLING = 4, 8
_KEYS = 6  # the most entries of a dict that one message describes
# If a node withholds the same numbers again and again because their peaks are too high, each new
# try has this share of the last one's amplitude.
_RETRY_SHARE = 0.7
_MOST_TEXT = 1000  # the most characters in a message's text


class _Precoding(NamedTuple):
    """The power control's plan for a frame, as the bytes that Loads and Intents hold."""

    frame: int  # the frame for which the plan was made
    active: bytes  # a flag for each subcarrier, which says whether it carries numbers
    weights: list[bytes]  # each node's `Load.weights`
    intents: list[tuple[bytes, bytes]]  # each node's levels and arrivals; empty for an exact sum


class SumCenter(Hub[Summed]):
    """The fusion center for sums of vectors. It takes one call at a time with `begin`, and
    `estimate` gives the call's outcome in its last frame."""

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
        self._control = Control(experiment, self._adder.grid, on_event, layout.duration)
        self._combiner = None
        if self.receiver.antennas:
            self._combiner = WeakestFirst(layout, self._adder.grid, self.receiver.last)
        self._read_numbers: ReadNumbers | None = None
        self._peers: list[bytes | None] = []  # each node's connection when the call began
        # `_todo` holds the ranges of the call's numbers that are still to be sent, each as (first,
        # count).
        self._todo: deque[tuple[int, int]] = deque()
        # `_withheld` counts how often the nodes withheld each range of numbers, by the range's
        # first index.
        self._withheld: Counter[int] = Counter()
        self._partial, self._serial = False, 0
        self._progress = 0.0  # the air time in s at which the sum last grew
        self._has_no_room = False  # whether the control's last plan used no subcarrier
        # `_last_ready` is the air time in seconds at which each node was last able to send.
        self._last_ready = [0.0] * layout.nodes
        self._result: Summed | None = None
        self._next = 0  # the first frame that has no Loads yet
        self._aim = 0  # the first frame that a message can still reach
        self._first: int | None = None  # the frame at which the soundings begin, once it is set
        self._is_open = False
        # `_starts` is each node's own sample at which the last frame with Loads starts. `_ratios`
        # is each node's sample rate over the fusion center's.
        self._starts: Real = np.full(layout.nodes, np.nan)
        self._ratios: Real = np.ones(layout.nodes)
        self._epochs = self.receiver.last.locks["fix"]["epoch"]
        self._ready = self._adder.responses.ready
        self._rms: Real = np.zeros(layout.nodes)  # the rms of the call's vectors
        _carry_on(self.receiver.last.locks, 0, self._starts, self._ratios)  # compiles the kernel
        _load_weights(np.zeros((0, 0), complex), np.zeros(0, complex), layout.pilot_phases)
        # A Load that comes late loses its frame, so Loads are sent one frame early. In fading they
        # are not, as a prediction for one frame further has nearly twice the error.
        self._spare = 1
        self._margin = 0.0  # frames by which Loads go earlier still, because some have come late
        self._share = 1.0  # a factor on the control's gains, lowered when nodes withhold frames
        self._backoff = Backoff(layout.nodes)
        self._last_plan: _Precoding | None = None  # the newest plan, if it may be used again
        self._is_still = False  # whether the channels move so little that a plan may be used again
        self._unsettled_until = 0  # A plan for a frame up to this one is never used again.

    @property
    def is_free(self) -> bool:
        """Whether the bench is open, and is not working on a call."""
        return self._is_open and self._adder.call is None

    def begin(self, call: Call, partial: bool, read_numbers: ReadNumbers | None) -> None:
        """Start a sum. If `partial`, it may leave out the nodes that stay away.

        Without `read_numbers`, each node sends the vector that its own program has made.
        """
        self._peers = [member.peer for member in self.roster.members]
        self._partial, self._read_numbers, frame = partial, read_numbers, self.receiver.frame
        self._start(
            replace(call, frame=frame, since=frame - (self.receiver.ledger.first_frame or 0))
        )

    def channels(self) -> Complex:
        """Give the latest estimates of the channels in the paper's units, with 0 for a node that
        has no lock.

        They are [nodes, subcarriers], or [antennas, nodes, subcarriers] with several antennas.
        """
        heard, antennas, scales = self.receiver.last, self._adder.antennas, self._backoff.scales
        if not (self._combiner and antennas and heard.antennas):
            return self._predicted(heard.frame)[0] / scales[:, None]
        each = self._combiner.channels(heard, heard.frame, heard.antennas.floor_weights)
        return antennas.values * (each * heard.scale / scales)[..., None]

    def estimate(self) -> Summed | None:
        return self._result

    def _receive(self, samples: Complex, continuity: Continuity) -> None:
        super()._receive(samples, continuity)
        self._watch_level(samples)

    def _attachments(self) -> Mail:
        """Plan the frames whose Loads must now be sent, and give each node's Loads and Values."""
        mail: Mail = defaultdict(list)
        while self._next <= self._aim + self._spare + self._margin:
            _carry_on(self.receiver.last.locks, self._next, self._starts, self._ratios)
            if self._first is not None and self._next >= max(self._aim, self._first):
                self._add_loads(self._next, mail)
            self._next += 1
        return mail

    def _gains(self, aim: Aim) -> tuple[Complex, None]:
        self._aim, self._first = aim.frame, aim.first_frame
        if self._combiner:
            parts = self._combiner.plan(self.receiver.last, aim.frame, self._rms)
            self.commander.forecast.look_through(self.receiver.last, parts.sum(axis=0))
        return self._silence, None

    def _take(self, heard: Reception) -> None:
        """Add a frame to the sum, or queue its numbers to be sent again."""
        adder = self._adder
        before, self._result = adder.tally.received, adder.take(heard)
        for node, is_ready in enumerate(self._ready.tolist()):
            if is_ready:
                self._last_ready[node] = self.now
        if self.receiver.begun and not self._is_open:
            self._is_open = bool(self._ready.all()) or self.receiver.time_of(0) > _PARTIAL_AFTER
        self._margin, self._share = 0.995 * self._margin, min(1.002 * self._share, 1.0)
        if adder.call and heard.frame % _REVIEW_EVERY == 0:
            movement = adder.changes.movement(self._rms)
            self._spare = 0 if movement > FADING else 1
            # A user's control is called for every frame, and a combiner is chosen for each.
            self._is_still = movement < STILL and not (self._control.is_own or self._combiner)
        if adder.rejected or adder.changes.has_jump:
            self._last_plan, self._unsettled_until = None, self._next + _SETTLING
        if self._result:
            self._result.turned_down = self._backoff.is_active
            self._todo.clear()
            self._read_numbers = None  # This frees the memory of the call's vectors.
        elif adder.rejected:
            load, cause = adder.rejected
            self._todo.appendleft((load.first, load.count))
            if cause == LATE:
                self._margin = min(self._margin + 0.5, _MOST_MARGIN)
            elif cause == WITHHELD:
                self._share *= 0.98
                self._withheld[load.first] += 1
        if adder.tally.received != before:
            self._progress = self.now
        if adder.call and (self._partial or adder.tally.received == before):
            self._watch(adder.call)

    def _watch_level(self, samples: Complex) -> None:
        """Turn the nodes down if the last frame clipped, or up if there is room again."""
        heard, links = self.receiver.last, self.receiver.links
        # A joining node's bursts cannot be turned down, so clipping while no node sends pilots
        # changes nothing.
        if heard.overdriven and self._first is not None and links.has_pilot.any():
            pilots = links.magnitude * links.pilot_amplitude
            self._backoff.clipped(heard.frame, self._next, pilots, heard.clipped.data > 0)
        elif self._backoff.is_active:
            peak = abs(samples.view(np.float32)).max() / self.receiver.radio.clip_level
            self._backoff.clean(self._next, float(peak))

    def _start(self, call: Call) -> None:
        """Start a sum from its beginning, with every entry of the vectors still to be sent. Frames
        that carry an earlier attempt are ignored from then on."""
        self._withheld.clear()
        self._last_plan = None
        self._serial, self._rms = self._serial + 1, np.array(call.sizes, float)
        self._todo, self._progress = deque([(0, call.count)] if any(call.sizes) else []), self.now
        self._keep_call(replace(call, serial=self._serial))

    def _watch(self, call: Call) -> None:
        """Start a partial sum again without the nodes that stay away, or give a stuck sum up."""
        sizes = self._rms
        away = (sizes > 0) & (self.now - np.array(self._last_ready) > _PARTIAL_AFTER)
        if emptied := self._lost_vectors():
            away[emptied] = True
        patience = self.experiment.fc.lock_timeout
        if self._partial and away.any() and sizes[~away].any():
            # All of a sum must come from the same nodes, so it starts again.
            absent = (*call.absent, *np.flatnonzero(away).tolist())
            self._start(replace(call, sizes=tuple((sizes * ~away).tolist()), absent=absent))
        elif emptied:
            name = self.experiment.names[emptied[0]]
            failure = f"node {name} was started again during the call, and lost its vector"
            self._keep_call(replace(call, failure=failure))
            self._todo.clear()
        elif self.now - self._progress > patience:
            missing = np.flatnonzero(away if away.any() else (sizes > 0) & ~self._ready).tolist()
            causes = [self.startup.why(i, self.roster, self.receiver) for i in missing]
            causes += self._adder.tally.why_refused()
            if self._has_no_room:
                causes.append(no_subcarriers(self._control.name))
            repeats = self._adder.repeats
            causes = causes or [f"{n} frames failed through {x}" for x, n in repeats.most_common(1)]
            if 2 * repeats[CLIPPING] > repeats.total():
                causes.append(self.receiver.clipping.remedy())
            if away.any() and not self._partial:
                causes.append("With partial=True, a sum leaves such a node out")
            # The failure is passed on as a Call that ends with the next frame, so that a capture's
            # journal records it too.
            self._keep_call(replace(call, failure=_fitted(no_progress(patience), causes)))
            self._todo.clear()

    def _lost_vectors(self) -> list[int]:
        """The nodes that are to send their programs' vectors, but have since been restarted."""
        if self._read_numbers:
            return []
        members = enumerate(self.roster.members)
        return [i for i, member in members if self._rms[i] and member.peer != self._peers[i]]

    def _add_loads(self, frame: int, mail: Mail) -> None:
        """Add to each node's `mail` what the node is to send in a frame: the next numbers of its
        vector, or only soundings if no sum can go on."""
        call, first, count, is_paired = self._adder.call, 0, 0, False
        self._has_no_room = False
        if call and self._todo and all(map(self._ready.item, self._adder.needed)):
            plan, is_paired = self._plan(frame, call), self._adder.grid.needs_pairs(call)
            first, count = self._next_numbers(frame, plan.active, is_paired)
            own_vector = 0 if self._read_numbers else call.number
        epochs, ratios = self._epochs.tolist(), self._ratios.tolist()
        scales = self._backoff.scales.tolist()
        for node, start in enumerate(self._starts.tolist()):
            if math.isnan(start) or not self.roster.members[node].peer:
                continue
            timing = (epochs[node], frame, start, ratios[node])
            if count:
                load = Load(
                    *timing,
                    serial=self._serial,
                    first=first,
                    count=count,
                    active=plan.active,
                    weights=plan.weights[node],
                    scale=scales[node],
                    is_paired=is_paired,
                    own_vector=own_vector,
                )
            else:
                load = Load(*timing, scale=scales[node])
            self._keep(node, load)
            mail[node].append(load)
            if self._read_numbers and any(load.weights):
                # A memoryview is encoded as bytes are, and is not copied first.
                data: Any = self._read_numbers(node, first, count)
                for at in range(0, len(data), _PART):
                    mail[node].append(Values(frame, at // _PART, data[at : at + _PART]))
        if count:
            for node, (levels, arrivals) in enumerate(plan.intents):
                self._keep(node, Intent(frame, levels, arrivals))

    def _next_numbers(self, frame: int, active: bytes, is_paired: bool) -> tuple[int, int]:
        """Take as many queued numbers as a frame holds on its `active` subcarriers. Gives the index
        of the first, and their count, which is 0 if the frame has no room."""
        grid = self._adder.grid
        room = len(grid.cells(frame, active, is_paired)) * grid.axes
        if not room:
            self._has_no_room = True
            return 0, 0
        first, count = self._todo.popleft()
        if count > room:
            self._todo.appendleft((first + room, count - room))
        return first, min(count, room)

    def _plan(self, frame: int, call: Call) -> _Precoding:
        """Give the power control's plan for a frame that is to carry the next queued numbers. In a
        still room, the plan of one of the last few frames is used again."""
        tries = self._withheld.get(self._todo[0][0], 1)
        last = self._last_plan
        if last and self._is_still and tries == 1 and frame < last.frame + _PLAN_LASTS:
            return last
        channel, at_pilots = self._predicted(frame)
        # A node's phase errors lower its mean weight, as a weaker channel would.
        self._adder.agreement.weaken(channel, self._rms)
        gains, levels = self._control.plan(channel, self._rms, call.unit)
        if (share := self._share * _RETRY_SHARE ** (tries - 1)) < 1:
            gains, levels = share * gains, share * levels
        weights = [x.tobytes() for x in _load_weights(gains, at_pilots, self._layout.pilot_phases)]
        intents = []
        if not self._control.is_exact:
            arrivals = (channel * gains).astype("<c8")
            intents = [(levels.astype("<f8").tobytes(), x.tobytes()) for x in arrivals]
        plan = _Precoding(frame, (levels > 0).tobytes(), weights, intents)
        self._last_plan = plan if tries == 1 and frame > self._unsettled_until else None
        return plan

    def _predicted(self, frame: int) -> tuple[Complex, Complex]:
        """The channels in a `frame`, in the paper's units: on the subcarriers [nodes, subcarriers],
        and at the pilots' frequency [nodes].
        """
        heard, antennas = self.receiver.last, self._adder.antennas
        if self._combiner and antennas:
            parts = self._combiner.plan(heard, frame, self._rms) * heard.scale
            at_pilots, channel = parts.sum(axis=0), (antennas.values * parts[..., None]).sum(axis=0)
        else:
            at_pilots = self.commander.forecast.channels(heard, frame)
            channel = self._adder.responses.channels(at_pilots)
        return channel, at_pilots

    def _keep_call(self, call: Call) -> None:
        """Give a Call to the adder and the journal. The entries of a dict go first in separate
        messages, as one message cannot hold them all."""
        for first in range(0, len(call.entries), _KEYS):
            self._keep(0, Keys(call.entries[first : first + _KEYS]))
        self._keep(0, replace(call, entries=()))

    def _keep(self, node: int, message: Message) -> None:
        """Give a message to the adder, and to the capture's journal if there is one."""
        if self._tap:
            self._tap.note(node, message)
        self._adder.note(node, message)


def _fitted(heading: str, lines: list[str]) -> str:
    """Join a heading and indented lines into one text. The middle is left out if a message cannot
    hold it all."""
    text = "\n  ".join([heading, *lines])
    return text if len(text) <= _MOST_TEXT else f"{text[:700]} ...\n  {lines[-1][:290]}"


@kernel
def _carry_on(locks: Table, frame: int, starts: Real, ratios: Real) -> None:
    """Advance `starts` [nodes], each node's sample at which a frame starts, by one frame, and
    update the clock `ratios`. A start is NaN while its node has no lock.

    One crystal drives a node's carrier and its samples, so the carrier's frequency gives a far
    steadier timing than the edges of the slots do. The learnt frequency responses absorb any
    constant error.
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


@kernel
def _load_weights(gains: Complex, at_pilots: Complex, pilot_phases: Real) -> Complex:
    """Convert the control's `gains` [nodes, subcarriers] to the complex64 weights that the nodes
    are sent in their Loads.

    A node's pre-compensation already cancels the phase of its channel `at_pilots` [nodes]. That
    phase is put back into the weights, or it would be cancelled twice.
    """
    weights = np.zeros(gains.shape, np.complex64)
    for node, channel in enumerate(at_pilots):
        turn = cmath.rect(1.0, cmath.phase(channel) - pilot_phases[node])
        for k, gain in enumerate(gains[node]):
            if gain != 0:  # A silent node's weights must be all zero bytes, and never -0.0.
                weights[node, k] = gain * turn
    return weights
