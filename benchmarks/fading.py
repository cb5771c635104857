"""Tracking in Rayleigh fading on steady clocks: how near the ideal the predicted channels get."""

import statistics

from benchmarks.accuracy import summary_of
from benchmarks.tools import print_table
from rigs.overrides import clocks

_DOPPLERS = (6, 10)  # Hz
_SEEDS = range(1, 6)
_FIGURES = ("coherence", "mse_over_ideal", "mse_over_expected", "erased_fraction")


def main() -> None:
    rows = []
    for doppler in _DOPPLERS:
        case = (clocks(1e-10), "simulator.fading=rayleigh", f"simulator.doppler={doppler}")
        runs = [summary_of(*case, f"seed={seed}") for seed in _SEEDS]
        columns = [[run[figure] for run in runs] for figure in _FIGURES]
        cells = (f"{statistics.mean(x):.3f} ({min(x):.3f} to {max(x):.3f})" for x in columns)
        rows.append((f"{doppler} Hz", *cells))
    title = "The built-in bench at 1e-10: the mean of five seeds, and their range"
    print_table(title, ("Doppler", *_FIGURES), rows)


if __name__ == "__main__":
    main()
