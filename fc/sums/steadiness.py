"""How steadily each node arrives: which changes are jumps, and what its phase errors cost it."""

import cmath
import math

import numpy as np

from fc.sums.outcome import Unsteady
from testbed.arrays import Complex, Flags, Real
from testbed.compiled import Table, kernel

_HISTORY = 64  # frames from which a node's usual change is taken
# A change of a node's arrival is a jump if its square is this many times the median, which is 3
# standard deviations.
_JUMP = 20.0
_LEAST_JUMP = 1e-5  # A smaller squared change costs under -55 dB, and is never a jump.
# A squared change of an arrival above this (14%, or 8 degrees) is a jump, unless such changes have
# been usual.
_LARGE = 0.02
_HARMFUL = 0.5  # A jump spoils a frame if it may add this share to the frame's error.
_MEMORY = 512  # frames over which the agreement of the nodes' phases is averaged
_PRIOR = 4  # The mean cosines start as if the phases had agreed for this many frames.
_LEAST_WEIGHT = 0.8  # A node's gain is never raised by more than the inverse of this.
# Errors are blamed on moving channels if the magnitudes' squared changes exceed this share of the
# phases'. Fading changes a magnitude about as much as a phase, and clocks change only the phase.
_MOVING = 0.1
FADING = 5e-5  # the `Changes.movement` in Rayleigh fading of about 1 Hz
STILL = 2e-6  # the same at about 0.2 Hz


class Changes:
    """Watches how each node's arrival changes from one frame's pilots to the next frame's.

    The arrival between two pilots is taken to lie on a straight line. After a jump of a phase, a
    frequency or a magnitude it does not. Comparing the nodes with each other cannot show that
    if they all jump together, or if one node makes up nearly all of the sum.
    """

    def __init__(self, nodes: int, is_real: bool, locks: Table) -> None:
        self.jumped: Flags = np.zeros(nodes, bool)  # the nodes whose last change was a jump
        self.has_jump = False  # whether any node has `jumped`
        self._is_real, self._row = is_real, 0
        self._history = np.full((_HISTORY, nodes), np.nan, complex)
        self.add(locks, np.zeros(nodes, bool))  # These calls compile the kernels.
        _harm(self._history[0], self._history[0], self.jumped, np.ones(nodes), is_real)
        self.cause(np.ones(nodes))

    def add(self, locks: Table, sent: Flags) -> None:
        """Record how each node's arrival has changed with this frame's pilots, and find the jumps.
        `sent` [nodes] says whose pilots can be relied on."""
        self._row = (self._row + 1) % _HISTORY
        self.has_jump = _measure(locks, sent, self._history, self._row, self.jumped)

    def spoil(self, sizes: Real, error: float) -> bool:
        """Whether a node's arrival jumped in the last frame by enough to spoil that frame's sum.

        `sizes` [nodes] are the vectors' rms, and `error` is the frame's MSE without the jump.
        """
        if not self.has_jump:
            return False
        changes, earlier = self._history[self._row], self._history[self._row - 1]
        return _harm(changes, earlier, self.jumped, sizes, self._is_real) > _HARMFUL * error

    def movement(self, sizes: Real) -> float:
        """Give the usual squared relative change of the channels' magnitudes from frame to frame.
        Each node counts by the square of its vector's rms in `sizes` [nodes]."""
        return _usual_squares(self._history, sizes)[0] / (sum(x * x for x in sizes.tolist()) or 1.0)

    def cause(self, sizes: Real) -> Unsteady:
        """Say whether moving channels or clocks have lately been the main cause of changes in the
        arrivals. Each node counts by its vector's rms in `sizes` [nodes]."""
        magnitudes, phases = _usual_squares(self._history, sizes)
        return Unsteady.MOVEMENT if magnitudes > _MOVING * phases else Unsteady.CLOCKS


class Agreement:
    """Learns how well the phases of each pair of nodes agree, and from that each node's weight.

    A sum is divided by the mean arrival, whose phase is near that of the largest vectors. A small
    vector is therefore further from that phase, and on average it arrives with too low a weight.
    """

    def __init__(self, pilot_phases: Real) -> None:
        """Start with phases that agree. `pilot_phases` [nodes] are those of the frame's Layout."""
        self._pilot_phases, nodes = pilot_phases, len(pilot_phases)
        self._cosines = np.ones((nodes, nodes))  # the mean cosine of each pair's phase difference
        self._frames = np.full((nodes, nodes), float(_PRIOR))
        self.add(np.ones(nodes, complex), np.zeros(nodes))  # These calls compile the kernels.
        self.weaken(np.ones((nodes, 1), complex), np.ones(nodes))

    def add(self, arrivals: Complex, sizes: Real) -> None:
        """Take the `arrivals` [nodes] in a frame of a sum. Nodes whose `sizes` are 0 sent none."""
        _agree(self._cosines, self._frames, arrivals, self._pilot_phases, sizes)

    def weaken(self, channels: Complex, sizes: Real) -> None:
        """Multiply each node's `channels` [nodes, subcarriers] by the node's mean weight in a sum
        of vectors with the rms `sizes` [nodes]. Inverting the result makes each weight 1."""
        _weaken(channels, self._cosines, self._frames, sizes)


@kernel
def _measure(locks: Table, sent: Flags, history: Complex, row: int, jumped: Flags) -> bool:
    """Fill a `row` of the `history` [frames, nodes] with the logarithm of each node's arrival over
    its arrival a frame earlier, or with NaN. Sets `jumped` [nodes], and gives whether any did.

    The real part is the change of the magnitude in nepers, and the imaginary part that of the phase
    in rad. The pilot is taken as it was measured, as the tracker follows a small jump only slowly.
    """
    has_jump = False
    for node, lock in enumerate(locks):
        changes = history[:, node]
        changes[row] = complex(np.nan, np.nan)
        if sent[node] and lock.before != 0 and lock.pilot != 0:
            steered = cmath.rect(1.0, lock.sent.rate * lock.tracker.dt)
            changes[row] = cmath.log(lock.pilot * steered / lock.before)
        jumped[node] = _is_jump(changes.real, row) or _is_jump(changes.imag, row)
        has_jump |= jumped[node]
    return has_jump


@kernel
def _usual_squares(history: Complex, sizes: Real) -> tuple[float, float]:
    """The usual squared changes of the magnitudes and of the phases, weighted by `sizes` squared.

    They are geometric means, which a few jumps hardly move.
    """
    magnitudes = phases = 0.0
    for node, size in enumerate(sizes):
        real, imag, count = 0.0, 0.0, 0
        for change in history[:, node]:
            if not np.isnan(change.real):
                real += math.log(change.real**2 + 1e-30)
                imag += math.log(change.imag**2 + 1e-30)
                count += 1
        if count:
            magnitudes += size**2 * math.exp(real / count)
            phases += size**2 * math.exp(imag / count)
    return magnitudes, phases


@kernel
def _is_jump(changes: Real, row: int) -> bool:
    """Whether the square of the change in that `row` is far above the median of the known ones."""
    square = changes[row] ** 2
    if not square > _LEAST_JUMP:
        return False
    # A large change counts as a jump until a few others have shown that such changes are usual.
    votes = 3 if square > _LARGE else 0
    for other in changes:
        if not np.isnan(other):
            votes += 1 if square > _JUMP * other**2 else -1
    return votes > 0


@kernel
def _harm(changes: Complex, earlier: Complex, jumped: Flags, sizes: Real, is_real: bool) -> float:
    """The most that the `changes` [nodes] which are jumps can add to a frame's MSE.

    A step d at either end of the frame misses the straight line by d t, for t from 0 to 1. The mean
    square of that is d^2 / 3. On one axis a phase costs only (d t)^2 / 2, which gives d^4 / 20.
    A magnitude that goes on changing as in the frame before (`earlier`) is fading. It does follow
    the straight line, so only its bend counts.
    """
    harm = 0.0
    for node, change in enumerate(changes):
        if not jumped[node]:
            continue
        turn = change.imag**4 / 20 if is_real else change.imag**2 / 3
        step, bend = change.real**2, (change.real - earlier[node].real) ** 2
        if bend < step:  # The bend is NaN if the frame before had no pilot.
            step = bend
        harm += sizes[node] ** 2 * (step / 3 + turn)
    return harm


@kernel
def _agree(cosines: Real, frames: Real, arrivals: Complex, pilot_phases: Real, sizes: Real) -> None:
    """Add one frame's `arrivals` [nodes] to `cosines`, the running mean cosine of each pair's phase
    difference. `frames` counts the frames in each mean."""
    phasors = np.empty(len(sizes), np.complex128)
    for i, arrival in enumerate(arrivals):
        phasors[i] = arrival * cmath.rect(1 / (abs(arrival) + 1e-300), -pilot_phases[i])
    for i in range(len(sizes)):
        for j in range(len(sizes)):
            if sizes[i] and sizes[j]:
                frames[i, j] = min(frames[i, j] + 1, _MEMORY)
                cosine = (phasors[i] * phasors[j].conjugate()).real
                cosines[i, j] += (cosine - cosines[i, j]) / frames[i, j]


@kernel
def _weaken(channels: Complex, cosines: Real, frames: Real, sizes: Real) -> None:
    """Multiply `channels` [nodes, subcarriers] by each node's mean weight in the sum.

    With C the `cosines` and p each node's share of the mean arrival, the weights are
    C p / (p C p). Dividing the gains by the weights changes p, so they are found in three rounds.
    """
    count, power, mean, pairs = len(sizes), 0.0, 0.0, 0
    for i in range(count):
        power += sizes[i] ** 2
        for j in range(count):
            if i != j and sizes[i] and sizes[j]:
                mean, pairs = mean + cosines[i, j], pairs + 1
    weights, products = np.ones(count), np.zeros(count)  # The `products` are C p.
    for _ in range(3):
        total = 0.0  # p C p
        for i in range(count):
            products[i] = 0.0
            for j in range(count):
                cosine = cosines[i, j]
                # A few frames say little about one pair of nodes, so at first each pair's cosine is
                # pulled towards the mean of all the pairs.
                if i != j and sizes[i] and sizes[j]:
                    cosine += (mean / pairs - cosine) * (1 - frames[i, j] / _MEMORY)
                products[i] += cosine * sizes[j] ** 2 / power / weights[j]
            total += products[i] * sizes[i] ** 2 / power / weights[i]
        for i in range(count):
            weights[i] = max(products[i] / max(total, 1e-9), _LEAST_WEIGHT)
    for i in range(count):
        for k in range(channels.shape[1]):
            channels[i, k] *= weights[i]
