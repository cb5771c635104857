"""The frame: which slot carries what, and the sequences that both ends know.

    | data, with precoded pilots among it | silent | node pilots |

All nodes send their pilots at once, on orthogonal codes, so each gets the energy of every pilot
slot. They stand last because they drive the feedback: the fresher, the better.

The access scheme (`testbed.access`) divides the data slots into runs, one for each group of nodes.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from testbed.access import SCHEMES
from testbed.arrays import Complex, Ints, Real
from testbed.experiment.schema import Air

# The intermediate frequency at which frames arrive, in cycles a sample. It is clear of DC, leaked
# carriers and images.
IF = 0.25
# The share of the DAC's range that a node uses. The rest is left for the overshoot of the radio's
# interpolation filter.
FULL_SCALE = 0.9
# The number of pilot codes that no node uses. Energy on those codes shows that some node's timing
# has slipped.
SPARE_CODES = 2
SCRAMBLE_PERIOD = 4093  # the number of frames after which the scrambling sequence repeats
_MOST_IN_PHASE = 30  # with more nodes, the pilots get random phases so that their sum does not clip


class Layout:
    """The layout of a frame: which slots carry data, precoded pilots and node pilots, and when.
    Times are in the fusion center's samples unless stated.

    Node i sends in the slots `data + first_slots[i]` and `precoded + first_slots[i]`.
    """

    def __init__(self, air: Air, nodes: int) -> None:
        self.air = air
        self.nodes = nodes
        self.codes = nodes + SPARE_CODES
        self.access = access = SCHEMES[air.access]
        self.groups = access.groups(nodes)
        self.slots = per_block = air.block // air.slot
        while not access.is_long_enough(self._run(), self.slots):
            self.slots += per_block
        self.length = self.slots * air.slot
        self.duration = self.length / air.sample_rate  # a frame's duration in s

        self.silent = self.slots - self.codes - 1
        self.pilots = slice(self.silent + 1, self.slots)
        run = self._run()
        # `most_step_rate` is the greatest number of Kalman steps a second that the frames can
        # carry.
        self.most_step_rate = access.data_slots(run) / self.duration
        self.step_rate = air.step_rate or self.most_step_rate
        steps = access.data_slots(run, self.step_rate * self.duration)
        self.precoded = ((np.arange(run - steps) + 0.5) * run / (run - steps)).astype(int)
        self.data = np.array([k for k in range(run) if k not in self.precoded])
        self.first_slots = np.arange(nodes) * len(self.groups) // nodes * run
        self._slots_per_step = max(1.0, steps / self.duration / self.step_rate)

        # `slot_times` [slots] holds the middle of each slot, in samples from the frame's start.
        self.slot_times = (np.arange(self.slots) + 0.5) * air.slot
        self.pilot_time = float(self.slot_times[self.pilots].mean())
        # `instants` [slots] holds, for each data slot, the time of the step that it carries, in
        # samples from the frame's start.
        self.instants = self.slot_times.copy()
        runs = self.silent * air.slot
        self.instants[self.data] = access.step_instants(self.slot_times[self.data], runs)
        # `data_time` is the middle of the frame's data, in samples from its start. The phases in
        # commands refer to that time.
        self.data_time = float(self.instants[self.data].mean())
        # `pilot_lag` is the time in seconds from the middle of the data to the middle of the node
        # pilots.
        self.pilot_lag = (self.pilot_time - self.data_time) / air.sample_rate
        # When the computer is not busy, a command must be for the frame that is `lead` frames after
        # the pilots from which it was computed. The feedback delay is then `idle_delay` seconds.
        self.lead = 1 + math.ceil((air.tx_buffers + 1) * air.block / self.length)
        self.idle_delay = self.delay(self.lead)
        self.late_delay = 2 * self.idle_delay  # s; a longer feedback delay counts as late

    def delay(self, frames: float) -> float:
        """Give the seconds from a frame's pilots to the middle of the data `frames` later."""
        return frames * self.duration - self.pilot_lag

    def _run(self) -> int:
        """Give the number of slots in a frame that each group of nodes has for its data and its
        precoded pilots.
        """
        return (self.slots - self.codes - 1) // len(self.groups)

    @cached_property
    def window(self) -> Real:
        """The weights [samples of a slot] with which the receiver averages a slot.

        The window's tapered edges reject joining bursts.
        """
        slot, guard = self.air.slot, self.air.guard
        n = np.arange(slot)
        inside = (n >= guard) & (n < slot - guard)
        weights = np.convolve(inside, np.hanning(guard // 3 * 2 + 3), "same")
        return weights / weights.sum()

    @cached_property
    def code_book(self) -> Complex:
        """The nodes' orthogonal pilot codes, as [codes, pilot slots].

        Row i is node i's code, and no node uses the last SPARE_CODES rows.
        """
        # The columns of the Fourier matrix are shuffled. In their natural order the codes would
        # differ only by a frequency shift, and a node that is off frequency would pass for its
        # neighbour. With the shuffle, such a node's energy spreads thinly over all the codes.
        k = np.arange(self.codes)
        return np.exp(2j * np.pi * np.outer(k, np.argsort(hashed_uniform(k))) / self.codes)

    @cached_property
    def pilot_phases(self) -> Real:
        """The phase in rad at which each node's pilots are to arrive, relative to its data, as
        [nodes].

        With many nodes the phases are random, because all codes are equal in one slot, and pilots
        that arrived in phase there would clip the ADC.
        """
        if self.nodes <= _MOST_IN_PHASE:
            return np.zeros(self.nodes)
        return math.tau * hashed_uniform((1 << 20) + np.arange(self.nodes))

    @cached_property
    def scrambles(self) -> Complex:
        """The pseudo-random unit phasors by which all nodes multiply their slots, as
        [SCRAMBLE_PERIOD, slots] with a row for each frame.
        """
        return _scrambles(self.slots)

    def scramble(self, frame: int) -> Complex:
        """Give a frame's scrambling phasors [slots]. They differ from frame to frame, so a node
        that has slipped by whole frames is noticed."""
        return self.scrambles[frame % SCRAMBLE_PERIOD]

    def full_scale(self, power_limit: float) -> float:
        """Give the amplitude, in the paper's units, at which a node with `power_limit` drives its
        DAC to FULL_SCALE.
        """
        return math.sqrt(power_limit * 10 ** (self.air.headroom / 10))

    def pilot_amplitude(self, power: float) -> float:
        """Give a pilot's amplitude in the paper's units. `power` is the node's power limit for a
        node pilot, and theta's variance for a precoded pilot."""
        return self.full_scale(power) * 10 ** (-self.air.pilot_backoff / 20)

    def steps_in(self, frame: int) -> tuple[int, Ints]:
        """Give the number of the first step in `frame`, and the slots that carry the frame's steps.
        `frame` counts from the frame of step 0."""
        per_frame = len(self.data)
        if self._slots_per_step == 1:
            return frame * per_frame, self.data
        first, end = (self._steps_before(f * per_frame) for f in (frame, frame + 1))
        return first, self.data[self._data_slot_of(np.arange(first, end)) - frame * per_frame]

    def step_times(self, steps: Ints) -> Real:
        """Seconds from step 0 to each of `steps`, in a stream with no gap."""
        frames, slots = np.divmod(self._data_slot_of(steps), len(self.data))
        samples = (
            frames * self.length + self.instants[self.data[slots]] - self.instants[self.data[0]]
        )
        return samples / self.air.sample_rate

    def _data_slot_of(self, steps: Ints) -> Ints:
        return np.floor(steps * self._slots_per_step).astype(np.int64)

    def _steps_before(self, data_slot: int) -> int:
        # The first step at or after `data_slot` is found by counting, so that the rounding agrees
        # with `_data_slot_of`. Otherwise a step could be sent twice or never.
        step = max(0, int(data_slot / self._slots_per_step) - 1)
        while math.floor(step * self._slots_per_step) < data_slot:
            step += 1
        return step


@lru_cache(maxsize=1)  # The cache lets all nodes in one process share the table of phasors.
def _scrambles(slots: int) -> Complex:
    turns = hashed_uniform(np.arange(SCRAMBLE_PERIOD * slots)).astype(np.float32)
    angles = turns.reshape(SCRAMBLE_PERIOD, slots) * np.float32(2 * np.pi)
    return np.cos(angles) + 1j * np.sin(angles)


def hashed_uniform(counters: Ints) -> Real:
    """Turn each of `counters` into a pseudo-random number in [0, 1) by the SplitMix64 hash.

    The numbers are the same on every host and with every numpy version.
    """
    x = (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


_FINE = 64
_FINE_STEPS = np.arange(_FINE)


def oscillator(cycles: float, turns: float, count: int) -> Complex:
    """Give `count` samples of the complex tone exp(2 pi j (turns + cycles n)), as complex64.

    They are computed as the product of two short tables, for speed.
    """
    step = 2j * math.pi * cycles
    coarse = np.exp(np.arange(0, count, _FINE) * step + 2j * math.pi * (turns % 1))
    fine = np.exp(_FINE_STEPS * step).astype(np.complex64)
    return (coarse.astype(np.complex64)[:, None] * fine).reshape(-1)[:count]
