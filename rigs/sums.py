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


def formula(
    control: str,
    channels: np.ndarray,
    sizes: np.ndarray,
    limits: np.ndarray,
    noise: float,
    threshold: float = 0.0,
) -> tuple[float, np.ndarray]:
    """The MSE of unrelated vectors under a built-in control, and each node's weight.

    This follows the manual's formula and shares no code with the controls. The `channels`
    [nodes, subcarriers] must have no deep notch, unless the control is truncated.
    """
    kept = abs(channels) >= (threshold if control == "truncated" else 0)
    with np.errstate(divide="ignore"):
        reach = np.sqrt(limits / (kept / abs(channels) ** 2).sum(axis=1))

    def outcome(level: float) -> tuple[float, np.ndarray]:
        weights = np.minimum(reach / (level * sizes), 1)[:, None] * kept
        return sizes**2 @ ((weights - 1) ** 2).mean(axis=1) + noise / level**2, weights.mean(axis=1)

    level = (reach / sizes).min()
    levels = level * np.logspace(0, 4, 4000) if control == "least-mse" else [level]
    return min(map(outcome, levels), key=lambda found: found[0])
