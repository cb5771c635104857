"""The random rotation that makes a vector look like white noise before it is sent.

A sparse or heavy-tailed vector would otherwise clip in some frames, and leave others empty. All
nodes use the same rotation, so it can be undone on their sum.
"""

from functools import lru_cache

import numpy as np

from testbed.arrays import Ints, Real
from testbed.frame import hashed_uniform


def rotate(vectors: Real, seed: int) -> Real:
    """Apply a random orthogonal transform to `vectors` [..., count], so that they look like white
    noise.

    It consists of sign flips, a cosine transform and a permutation, all fixed by `seed`.
    """
    signs, order = _signs_and_order(vectors.shape[-1], seed)
    return _cosine_transform(vectors * signs)[..., order]


def unrotate(numbers: Real, seed: int) -> Real:
    """Undo the random orthogonal transform of `rotate` on one vector [count]."""
    # scipy is imported only here, because a node's host lacks it and never calls this function.
    from scipy.fft import idct

    return idct(unshuffle(numbers, seed), norm="ortho") * _signs_and_order(len(numbers), seed)[0]


def shuffle(vectors: np.ndarray, seed: int) -> np.ndarray:
    """Permute the entries of `vectors` [..., count] in the order that `seed` fixes, for a sum that
    is sent without the random rotation.

    No number is then mixed with others, but large numbers that lie together are still spread over
    several frames.
    """
    return vectors.take(_signs_and_order(vectors.shape[-1], seed)[1], axis=-1)


def unshuffle(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Undo the permutation of `shuffle` on one vector [count]."""
    ordered = np.empty_like(numbers)
    ordered[_signs_and_order(len(numbers), seed)[1]] = numbers
    return ordered


def _cosine_transform(x: Real) -> Real:
    """The orthonormal DCT-II along the last axis, from one real FFT (Makhoul's method)."""
    count = x.shape[-1]
    spectrum = np.fft.rfft(np.concatenate([x[..., ::2], x[..., 1::2][..., ::-1]], axis=-1))
    spectrum *= np.sqrt(2 / count) * np.exp(-0.5j * np.pi / count * np.arange(count // 2 + 1))
    spectrum[..., 0] /= np.sqrt(2)
    upper_half = -spectrum.imag[..., (count - 1) // 2 : 0 : -1]
    return np.concatenate([spectrum.real, upper_half], axis=-1)


@lru_cache(maxsize=4)
def _signs_and_order(count: int, seed: int) -> tuple[Real, Ints]:
    draws = hashed_uniform((seed % (1 << 20) << 42) + np.arange(2 * count)).reshape(2, count)
    return np.where(draws[0] < 0.5, -1.0, 1.0), np.argsort(draws[1])
