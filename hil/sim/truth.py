"""Measures each node's signal at the receiver, alone and without noise, as the truth for
scoring.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hil.sim.radio import Captured
from testbed.arrays import Complex, Real
from testbed.frame import IF, SCRAMBLE_PERIOD, Layout
from testbed.model import coherence

_BATCH = 0.1  # s of frames for which the truth is computed at a time
# A node counts as sending data only if its precoded pilot exceeds this fraction of full scale,
# which is a third of what one step of the DAC gives.
_LEAST_DATA = 1e-4
# A precoded pilot above this fraction of full scale always shows that its node sends data, because
# no leaked carrier is so strong in a slot.
_SURE_DATA = 2e-3
# A node counts as sending data only if its precoded pilot is this many times stronger than its
# signal in the silent slot, which is only the leaked carrier.
_OVER_SILENCE = 3.0
# A node counts as aligned with the frame if the correlation of its neighbouring pilot slots exceeds
# this fraction of the strongest slot's power.
_IN_STEP = 0.75
# All nodes count as aligned with the frame if the weakest node's pilot is this many times stronger
# than what the unused pilot codes receive.
_OVER_SPARES = 5.0
# A node counts as aligned with the frame only if its signal in the silent slot is below this
# fraction of its pilots.
_QUIET = 0.5


class Truth(NamedTuple):
    """The true arrivals and coherence in consecutive frames of the fusion center's stream."""

    # `arrivals` has each true channel's magnitude, with the phase at which that node's data
    # arrived. It is [frames, nodes], or [frames, antennas, nodes] with several antennas.
    arrivals: Complex
    # `coherence` [frames] is the true coherence of the nodes' signals, at the antenna where it is
    # highest. It is NaN in a frame without data, and with orthogonal access.
    coherence: Real


class Probe:
    """Computes the true channels and the true coherence for each frame that the fusion center
    receives, from the nodes' noiseless signals.
    """

    def __init__(
        self,
        layout: Layout,
        on_truth: Callable[[Truth], None],
        uses_subcarriers: bool = False,
        is_mixed: bool = False,
        antennas: int = 1,
    ) -> None:
        """Set up a probe that passes each batch of frames to `on_truth`. With `uses_subcarriers`,
        step 0 is the first frame with a signal on any subcarrier.

        `is_mixed` says that nodes share radios, so that their signals cannot be told apart. The
        probe then only finds step 0, and gives no Truth.
        """
        self._is_mixed = is_mixed
        self.first_data: float | None = None  # the true time in s of step 0, once it has been seen
        self._layout, self._on_truth, self._uses_subcarriers = layout, on_truth, uses_subcarriers
        n = np.arange(layout.air.slot)
        self._window = (layout.window * np.exp(-2j * np.pi * IF * n)).astype(np.complex64)
        batch = max(1, int(_BATCH / layout.duration))
        self._slots = np.zeros((batch, antennas, layout.nodes, layout.slots), np.complex64)
        self._magnitudes = np.zeros((batch, antennas, layout.nodes))
        # `_told` counts the frames that have been reported, `_frames` those that are buffered, and
        # `_filled` the slots so far of the current frame.
        self._told = self._frames = self._filled = 0
        self._start = 0.0

    def hear(self, block: Captured, radios: list[int], position: int, arrivals: Complex) -> None:
        """Demodulate the noiseless `arrivals` [antennas, radios, samples] into slots, and add them
        to `block.slots`.

        The arrivals begin `position` samples into the block.
        """
        air, antennas = self._layout.air, len(arrivals)
        if block.slots is None:
            shape = (antennas, 1 + self._layout.nodes, air.block // air.slot)
            block.slots = np.zeros(shape, np.complex64)
        first, before = divmod(position, air.slot)
        after = -(before + arrivals.shape[2]) % air.slot
        if before or after:
            arrivals = np.pad(arrivals, ((0, 0), (0, 0), (before, after)))
        means = arrivals.reshape(-1, air.slot).dot(self._window).reshape(antennas, len(radios), -1)
        rows = slice(1, None) if len(radios) == self._layout.nodes and radios[0] else radios
        block.slots[:, rows, first : first + means.shape[2]] += means

    def take(self, block: Captured) -> None:
        """Add a block that the fusion center has received to the current frame.

        Report the truth once a batch of frames is complete.
        """
        air = self._layout.air
        if block.pieces[0].shape[1] != 2 * self._slots.shape[1]:
            return  # A block with another number of antennas is not the fusion center's.
        if sum(map(len, block.pieces)) != air.block or block.channels is None:
            return  # A block of another length is not the fusion center's.
        if not self._filled:
            self._start = block.start
        slots = slice(self._filled, self._filled + air.block // air.slot)
        if block.slots is not None:
            self._slots[self._frames, ..., slots] = block.slots[:, 1:]
        self._filled = slots.stop % self._layout.slots
        if not self._filled:
            self._magnitudes[self._frames] = block.channels
            self._frames += 1
            if self._frames == len(self._magnitudes) or self.first_data is None:
                self.flush()

    def flush(self) -> None:
        """Compute the Truth of the whole frames that are held, and pass it to `on_truth`."""
        layout, count = self._layout, self._frames
        numbers = (self._told + np.arange(count)) % SCRAMBLE_PERIOD
        slots = self._slots[:count] * layout.scrambles[numbers, None, None].conj().astype(complex)
        if self._is_mixed:
            each = slots[-1].sum(axis=1) if count and self.first_data is None else []
            if any(map(self._has_data, each)):  # One antenna is enough to show the data.
                self._note_first_data()
            self._slots[:count] = 0
            self._told, self._frames = self._told + count, 0
            return
        pilots = slots[..., layout.pilots] * layout.code_book[: layout.nodes].conj()
        own = layout.first_slots[:, None] + layout.precoded
        precoded = slots[..., np.arange(layout.nodes)[:, None], own]
        if self._uses_subcarriers:
            precoded = abs(slots[..., : layout.silent]).max(axis=-1, keepdims=True) + 0j
        sending = self._sending(pilots, precoded, abs(slots[..., layout.silent]))
        sending = np.any(sending, axis=1)[:, None]  # A node sends if any antenna shows its data.
        if self.first_data is None and sending.any():
            self._note_first_data()
        phases = np.angle(np.where(sending, precoded.mean(axis=-1), pilots.mean(axis=-1)))
        figures = np.fmax.reduce(coherence(precoded.swapaxes(-2, -1)).mean(axis=-1), axis=1)
        figures[~(sending.any(axis=(1, 2)) & layout.access.adds_in_air)] = np.nan
        self._slots[:count] = 0
        self._told, self._frames = self._told + count, 0
        arrivals = self._magnitudes[:count] * np.exp(1j * phases)
        self._on_truth(Truth(arrivals[:, 0] if arrivals.shape[1] == 1 else arrivals, figures))

    def _note_first_data(self) -> None:
        layout = self._layout
        self.first_data = self._start + float(layout.slot_times[0]) / layout.air.sample_rate

    def _has_data(self, slots: Complex) -> bool:
        """Whether one frame's `slots`, in which all nodes' signals are mixed, show data and every
        node aligned with the frame.
        """
        layout = self._layout
        codes = abs(layout.code_book.conj() @ slots[layout.pilots]) / layout.codes
        weakest, silent = codes[: layout.nodes].min(), abs(slots[layout.silent])
        floor = max(_OVER_SILENCE * silent, _SURE_DATA * weakest)
        is_in_step = weakest > _OVER_SPARES * max(codes[layout.nodes :].max(), silent)
        return bool(is_in_step and abs(slots[: layout.silent]).max() > floor)

    def _sending(self, pilots: Complex, precoded: Complex, silent: Real) -> np.ndarray:
        """Give bool [frames, antennas, nodes]: whether each node is aligned with the frame and
        sends data.

        `pilots` and `precoded` have a further axis of slots, with the codes and the scrambling
        removed.
        """
        magnitude = abs(pilots).max(axis=-1)
        # Each pilot slot is compared only with the next, because a poor clock's phase drifts far
        # over all the pilot slots.
        agreement = (pilots[..., 1:] * pilots[..., :-1].conj()).real.mean(axis=-1)
        in_step = (agreement > _IN_STEP * magnitude**2) & (silent < _QUIET * magnitude)
        full_scale = magnitude * 10 ** (self._layout.air.pilot_backoff / 20)
        floor = np.clip(_OVER_SILENCE * silent, _LEAST_DATA * full_scale, _SURE_DATA * full_scale)
        return in_step & (abs(precoded).min(axis=-1) > floor)
