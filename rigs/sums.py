"""The example bench for sums, and kinds of vectors to add up on it."""

from pathlib import Path

import numpy as np

BENCH = Path(__file__).resolve().parents[1] / "examples/sums.yaml"
ECHO = "simulator.echoes=[{delay: 2 us, level: 8 dB}]"
KINDS = ("heavy-tailed", "sparse", "constant", "32 numbers")


def vectors(kind: str, nodes: int, rng: np.random.Generator, length: int = 100_000) -> np.ndarray:
    shape = (nodes, 32 if kind == "32 numbers" else length)
    if kind == "heavy-tailed":
        return rng.standard_t(3, shape)
    if kind == "constant":
        return np.ones(shape)
    return rng.normal(size=shape) * (rng.random(shape) < 0.01 if kind == "sparse" else 1)
