"""Independent random streams from one seed, named by what they are for."""

import zlib

import numpy as np

from testbed.arrays import Complex


def stream(seed: int, *labels: str | int) -> np.random.Generator:
    """A random generator that depends only on the seed and the labels. Generators with different
    labels are independent."""
    words = [zlib.crc32(x.encode()) if isinstance(x, str) else x for x in labels]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=words))


def antenna_stream(seed: int, antenna: int, *labels: str | int) -> np.random.Generator:
    """Make the random generator for one receive antenna.

    Antenna 0 gets the same numbers as the antenna of a bench that has only one.
    """
    return stream(seed, *labels, "antenna", antenna) if antenna else stream(seed, *labels)


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Circular Gaussian numbers of unit variance."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)
