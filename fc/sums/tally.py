"""Collects the frames of one call, and reckons the error of its sum. `model` and the air share it.

The error of a misaligned sum depends on how alike the nodes' vectors are. Each error is therefore
kept as a pair: its value if the vectors are unrelated, and its value if they are all proportional.
The power of the sum, beside the rms of the vectors, shows where between the two the truth lies.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fc.sums.outcome import Summed
from testbed.arrays import Complex, Flags, Ints, Real
from testbed.compiled import kernel
from testbed.link.messages import Call

OVER_LIMIT = "nmse_limit"  # the cause that is logged for a frame which missed the NMSE limit

Pair = tuple[float, float]  # a figure if the vectors are unrelated, and if they are proportional
Row = list[float]  # a frame's error figures, in the order of `Tally._row`


class Errors(NamedTuple):
    """The mean squared errors of one number in a frame."""

    noise: float
    unseen: float  # the error that comes from the errors of the channel estimates
    misses: Pair  # the error from arrivals that differ from the vectors' rms, for any reason


class Intended(NamedTuple):
    """What a control's own choice does to a frame, with no noise and no error of a channel."""

    weights: Real  # [nodes]: how much of each vector arrives
    power: Pair  # the mean square of a number of the sum
    bias: Pair  # the part of `Errors.misses` that the control intends


def intended(arrivals: Complex, shares: Real, sizes: Real, is_real: bool) -> Intended:
    """Give the weights, power and bias that a control intends for a frame. The vectors have the rms
    `sizes` [nodes], and are meant to arrive with the rms `arrivals` [nodes, subcarriers]. `shares`
    [subcarriers] of the numbers lie on each subcarrier."""
    seen = arrivals.real if is_real else arrivals

    def pair(amplitudes: Complex | Real) -> Pair:
        unrelated, alike = (abs(amplitudes) ** 2).sum(axis=0), abs(amplitudes.sum(axis=0)) ** 2
        return float((unrelated * shares).sum()), float((alike * shares).sum())

    means = (arrivals.real * shares).sum(axis=1)
    weights = np.divide(means, sizes, out=np.ones(len(sizes)), where=sizes > 0)
    return Intended(weights, pair(seen), pair(seen - sizes[:, None]))


class Tally:
    """One call's sum so far. Errors are in the units of the Call."""

    def __init__(self, call: Call, limit: float | None) -> None:
        """Start an empty sum for `call`. A frame is refused if its expected NMSE is above `limit`,
        in dB."""
        self.call, self.sizes = call, np.array(call.sizes, float)
        self.values = np.zeros(call.count)
        self.received = self.frames = 0  # the numbers and the frames that are in the sum
        # `energy` is what each node has sent in the frames that are in the sum.
        self.energy = [0.0] * len(call.sizes)
        self._limit, self._filled = limit, np.zeros(call.count, bool)
        self._subcarriers = np.full(0 if call.is_rotated else call.count, -1, "<i2")
        self._power: Pair = (float(self.sizes @ self.sizes), float(self.sizes.sum() ** 2))
        # These are summed over the entries of the result that have been received: `_totals` the
        # error figures from `_row`, `_lacking` 1 minus each node's weight in the result, and
        # `_squares` the entries' squares.
        self._totals, self._lacking, self._squares = [0.0] * 8, np.zeros(len(call.sizes)), 0.0
        self._best: tuple[float, str] | None = None  # the best NMSE that was refused, and its cause
        _store(self.values, self._filled, 0, self.values[:0])  # These calls compile the kernels.
        _mean_square(self.sizes)

    def add(
        self, first: int, numbers: Real, errors: Errors, meant: Intended | None, carriers: Ints
    ) -> bool:
        """Take a frame's `numbers` from the place `first` on, unless they miss the NMSE limit.

        `meant` is None if the control meant every vector to arrive exactly. `carriers` has the
        subcarrier of each number, and may be empty for a rotated call.
        """
        row = self._row(errors, meant)
        if self._limit is not None and not self._meets(self._limit, row, numbers):
            return False
        if not self.call.is_rotated:
            piece = slice(first, first + len(numbers))
            np.copyto(self._subcarriers[piece], carriers, where=~self._filled[piece])
        count = _store(self.values, self._filled, first, numbers)
        self.received, self.frames = self.received + count, self.frames + 1
        self._totals = _plus(self._totals, count, row)
        if meant:
            self._lacking += count * (1 - meant.weights)
        return True

    def why_refused(self) -> list[str]:
        """A sentence on the frames that have missed the limit since one last met it, if any has."""
        if not self._best:
            return []
        nmse, cause = self._best
        return [
            f"no frame met sums.nmse_limit of {self._limit:g} dB. The best had {nmse:.1f} dB, "
            f"mostly through {cause}"
        ]

    def outcome(self, time: float, air_time: float, repeats: Counter[str], slots: int) -> Summed:
        """The finished sum. Each node's energy is spread over `slots` slots of each frame."""
        means = [total / self.call.count for total in self._totals]
        likeness = _likeness(means, _mean_square(self.values))
        noise, error, bias = _errors(means, likeness)
        return Summed(
            self.call,
            self.values.data.cast("B"),
            error,
            noise,
            time,
            air_time,
            self.frames,
            dict(repeats),
            [energy / (self.frames * slots) for energy in self.energy] if self.frames else [],
            bias=bias,
            weights=(1 - self._lacking / self.call.count).tolist(),
            subcarriers=self._subcarriers.tobytes(),
        )

    def _row(self, errors: Errors, meant: Intended | None) -> Row:
        """Pack a frame's figures into 8 numbers: its noise, its unseen error, and the pairs
        (unrelated, proportional) of its misses, bias and power."""
        bias, power = (meant.bias, meant.power) if meant else ((0.0, 0.0), self._power)
        return [errors.noise, errors.unseen, *errors.misses, *bias, *power]

    def _meets(self, limit: float, row: Row, numbers: Real) -> bool:
        """Whether a frame's expected NMSE is within the `limit` in dB, so that the frame goes into
        the sum. `row` holds its error figures."""
        count = self.received + len(numbers)
        squares = self._squares + float(np.square(numbers).sum())
        means = [total / count for total in _plus(self._totals, len(numbers), row)]
        likeness = _likeness(means, squares / count)
        noise, error, bias = _errors(row, likeness)
        nmse = 10 * math.log10(error / _between(self._power, likeness) + 1e-300)
        if nmse <= limit:
            self._squares, self._best = squares, None
        elif not self._best or nmse < self._best[0]:
            parts = {
                "noise. Strengthen the link, or raise the limit": noise,
                "the weights that the control chose. Change the control, or raise the limit": bias,
                "errors of the nodes' channels and phases. Raise the limit": error - noise - bias,
            }
            self._best = (nmse, max(parts, key=parts.__getitem__))
        return nmse <= limit


def no_progress(patience: float) -> str:
    """The heading of the error of a call that is given up after `patience` seconds."""
    return f"the sum made no progress in {patience:g} s of air (fc.lock_timeout):"


def no_subcarriers(control: str) -> str:
    """The cause of a call's failure if the control named `control` leaves no room for numbers."""
    why = ", as a node's channel is 0" if control == "inversion" else ""
    return f"control {control} gave a level of 0 on every subcarrier{why}"


def _plus(totals: Row, count: int, row: Row) -> Row:
    """Give the `totals` of the error figures after `count` more numbers with the figures `row`."""
    return [total + count * figure for total, figure in zip(totals, row, strict=True)]


def _likeness(row: Row, mean_square: float) -> float:
    """How alike the vectors are, from 0 to 1, if their sum arrived with this `mean_square`."""
    noise, *_, unrelated, alike = row
    if abs(alike - unrelated) <= 1e-9 * unrelated:  # At most one node arrived.
        return 0.0
    return min(max((mean_square - noise - unrelated) / (alike - unrelated), 0.0), 1.0)


def _errors(row: Row, likeness: float) -> tuple[float, float, float]:
    """Give the noise, the whole MSE and the control's bias from a frame's error figures `row`, for
    vectors of this `likeness`."""
    noise, unseen, *pairs = row
    return noise, noise + unseen + _between(pairs[:2], likeness), _between(pairs[2:4], likeness)


def _between(pair: Sequence[float], likeness: float) -> float:
    """Interpolate between a figure's value for unrelated vectors and its value for proportional
    ones. `likeness` runs from 0 to 1."""
    unrelated, alike = pair
    return unrelated + likeness * (alike - unrelated)


@kernel
def _store(values: Real, filled: Flags, first: int, numbers: Real) -> int:
    """Put `numbers` into `values` from the place `first` on. Gives how many places were empty.

    A replay with other settings may accept a frame that the run sent again, and so meet the same
    numbers twice. A place that is `filled` keeps its value.
    """
    values, filled, count = values[first:], filled[first:], 0
    for n in range(len(numbers)):
        if not filled[n]:
            values[n], filled[n] = numbers[n], True
            count += 1
    return count


@kernel
def _mean_square(values: Real) -> float:
    """The mean square of `values`, with no array of the squares, as a sum may be very long."""
    total = 0.0
    for value in values:
        total += value * value
    return total / len(values)
