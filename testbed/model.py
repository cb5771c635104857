"""The signal model: the Gauss-Markov process, the observation noises, and coherence."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.inputs.recorded import truth_of
from testbed.seeds import complex_normal, stream

_CHUNK = 4096  # the number of steps of a random series that are drawn at a time
# Theta's past is ignored once it has decayed by exp(-_FORGOTTEN), which is below rounding error.
_FORGOTTEN = 40.0


class Series(Protocol):
    """A series with a value for every step. Steps can be read in any order, so that a node that
    restarts can go on from the current step."""

    def take(self, first: int, count: int) -> Complex:
        """Give the series' values [count] from step `first` on."""


class _Chunked:
    """A series that is computed in numbered chunks of steps. The last chunk used is cached."""

    def __init__(self, make: Callable[[int], Complex]) -> None:
        self._make = make
        self._number, self._values = -1, np.zeros(0, complex)

    def take(self, first: int, count: int) -> Complex:
        number, start = divmod(first, _CHUNK)
        if number != self._number:
            self._values, self._number = self._make(number), number
        if start + count <= _CHUNK:
            return self._values[start : start + count]
        pieces = [self._values[start:]]
        while (have := sum(map(len, pieces))) < count:
            pieces.append(self.take(first + have, min(count - have, _CHUNK)))
        return np.concatenate(pieces)


class Sum(_Chunked):
    """The sum of two series."""

    def __init__(self, a: Series, b: Series) -> None:
        super().__init__(lambda n: a.take(n * _CHUNK, _CHUNK) + b.take(n * _CHUNK, _CHUNK))


class WhiteNoise(_Chunked):
    """Gaussian noise, circular unless `real`. The seed and the labels fix every step's value."""

    def __init__(self, variance: float, seed: int, *labels: str | int, real: bool = False) -> None:
        def make(number: int) -> Complex:
            values = math.sqrt(variance) * complex_normal(stream(seed, *labels, number), _CHUNK)
            return (math.sqrt(2) * values.real).astype(complex) if real else values

        super().__init__(make)


class GaussMarkov(_Chunked):
    """A seeded Gauss-Markov process, theta[n] = alpha theta[n-1] + u[n], stationary from step 0."""

    def __init__(self, alpha: complex, variance: float, seed: int, real: bool = False) -> None:
        super().__init__(self._chunk)
        # Alpha is always made complex, so that the series does not depend on its type: powers of a
        # float round differently.
        self._alpha = complex(alpha)
        self._white = WhiteNoise(variance, seed, "process", real=real)
        # `_memory` is the number of earlier chunks of driving noise that still affect a chunk of
        # theta.
        self._memory = 1 + int(_FORGOTTEN / -math.log(max(abs(alpha), 1e-9)) / _CHUNK)

    def _chunk(self, number: int) -> Complex:
        first, last = max(0, number - self._memory), 0j
        if first <= self._number + 1 <= number and self._number >= 0:
            first, last = self._number + 1, self._values[-1]
        for n in range(first, number + 1):
            white = self._white.take(n * _CHUNK, _CHUNK)
            theta = white * math.sqrt(1 - abs(self._alpha) ** 2)
            theta[0] = theta[0] + self._alpha * last if n else white[0]
            # The recursion theta[n] += alpha * theta[n-1] is solved for the whole chunk in
            # log2(_CHUNK) vectorised passes, each with twice the lag of the last.
            for power in range(_CHUNK.bit_length() - 1):
                lag = 1 << power
                theta[lag:] += self._alpha**lag * theta[:-lag]
            last = theta[-1]
        return theta


class Recorded:
    """A series that is read from an array, [steps] or [steps, nodes].

    Steps past the array's end are NaN.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.asarray(values, complex)

    def take(self, first: int, count: int) -> Complex:
        values = self.values[first : first + count]
        if len(values) == count:
            return values
        return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), np.nan)])


def process_of(experiment: Experiment) -> Series:
    """Give the series of the true theta, in the model's units.

    It is read from `process.source` if that is set, and is otherwise generated from the seed.
    """
    process = experiment.process
    if table := truth_of(experiment):
        return Recorded((table.values - process.mean) / process.scale)
    return GaussMarkov(process.alpha, process.variance, experiment.seed, bool(process.real))


def observation_noise(experiment: Experiment, node: int) -> Series:
    """The noise v that a node's simulated sensor adds to theta, in the model's units."""
    variance, real = experiment.nodes[node].noise_variance, bool(experiment.process.real)
    return WhiteNoise(variance, experiment.seed, "observation", node, real=real)


def coherence(arrivals: Complex) -> Real:
    """How well the nodes' complex arrivals z [..., nodes] agree in phase, from 0 to 1: |sum z|^2 /
    (sum |z|)^2. It is NaN where nothing arrives."""
    most = abs(arrivals).sum(axis=-1) ** 2
    return abs(arrivals.sum(axis=-1)) ** 2 / np.where(most > 0, most, np.nan)
