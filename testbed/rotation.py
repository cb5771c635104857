"""The random rotation that makes a vector look like white noise before it is sent.

A sparse or heavy-tailed vector would otherwise clip in some frames, and leave others empty. All
nodes use the same rotation, so it can be undone on their sum.
"""

from functools import lru_cache

import numpy as np

from testbed.arrays import Ints, Real
from testbed.frame import hashed_uniform


def rotate(vectors: Real, seed: int) -> Real:
    """Apply the seed's signs, cosine transform and permutation to `vectors` [..., count]."""
    signs, order = _signs_and_order(vectors.shape[-1], seed)
    return _cosine_transform(vectors * signs)[..., order]


def unrotate(numbers: Real, seed: int) -> Real:
    """Undo `rotate` on one vector [count]."""
    from scipy.fft import idct  # A node's host has no scipy, and never calls this function.

    signs, order = _signs_and_order(len(numbers), seed)
    ordered = np.empty(len(numbers))
    ordered[order] = numbers
    return idct(ordered, norm="ortho") * signs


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
