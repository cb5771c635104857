"""How closely `testbed fit` recovers the model of made-up readings."""

from collections.abc import Sequence

import numpy as np

from benchmarks.tools import print_table
from hil.studies.fit.estimate import fit_readings
from rigs.readings import SCALE, made_up

_STEPS, _SEEDS = 20_000, 50
_CASES = (  # alpha, the sensors' noise variances, and the share of readings that are missing
    (0.99, [0.05], 0),
    (0.97, [0.1, 0.3], 0),
    (0.98, [0.5, 0.05, 0.3, 0.1], 0.3),
    (0.99999, [1e-4, 4e-4], 0),
)


def errors(seed: int, alpha: float, noises: Sequence[float], missing: float) -> list[float]:
    """Of alpha, of a noise variance as a share of it, and of a bias over the scale."""
    fit = fit_readings(made_up(seed, alpha, noises, _STEPS, missing))
    biases = np.arange(len(noises)) - (len(noises) - 1) / 2
    return [
        abs(fit.model.alpha - alpha),
        abs(fit.model.noises * (fit.scale / SCALE) ** 2 / noises - 1).max(),
        abs(fit.biases - biases).max() / SCALE,
    ]


def main() -> None:
    rows = []
    for case in _CASES:
        alpha, noise, bias = np.max([errors(seed, *case) for seed in range(_SEEDS)], axis=0)
        rows.append((*map(str, case), f"{alpha:.4f}", f"{noise:.1%}", f"{bias:.4f}"))
    header = ("alpha", "noises", "missing", "error of alpha", "of a noise", "of a bias")
    print_table(f"The largest errors over {_SEEDS} seeds of {_STEPS:,} steps", header, rows)


if __name__ == "__main__":
    main()
