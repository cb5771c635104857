"""Sums of vectors in the air: their rate, their error, and how truly that error is stated."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import hil
from benchmarks.tools import FC, print_table, timings
from rigs.overrides import clocks
from rigs.sums import BENCH, ECHO, KINDS, formula, vectors
from testbed.experiment.schema import CONTROLS

SLIPS = "simulator.faults=[{kind: underflow, every: 0.5 s}]"
STEPS = "simulator.faults=[{kind: phase-step, node: fc, every: 0.1 s}]"
_EACH = [f"{{name: n{i}, distance: {2 + 2 * i / 15}, power_limit: 1e5}}" for i in range(16)]
SIXTEEN = f"nodes=[{', '.join(_EACH)}]"

CASES = {
    "free clocks at 1e-10": [],
    "complex packing": ["sums.packing=complex"],
    "1e-9": [clocks(1e-9)],
    "an echo": [ECHO],
    "an echo, at 1e-9": [ECHO, clocks(1e-9)],
    "16 nodes": [SIXTEEN],
    "two slips a second": [SLIPS],
    "a receiver that clips": ["fc.rx_gain=62"],
    "ten phase steps a second": [STEPS],
    "`model`": ["backend=model"],
    "`virtual`": ["backend=virtual"],
}

_RAYLEIGH = "simulator.fading=rayleigh"
FADING = {
    "3 Hz, `least-mse`": [_RAYLEIGH, "simulator.doppler=3", "sums.control=least-mse"],
    "3 Hz, limit -24 dB": [_RAYLEIGH, "simulator.doppler=3", "sums.nmse_limit=-24"],
    "6 Hz, limit -18 dB": [_RAYLEIGH, "simulator.doppler=6", "sums.nmse_limit=-18"],
    "still, at 1e-10": [],
    "still, at 1e-9": [clocks(1e-9)],
}
FORMULA = "formula"
_SEEDS = range(1, 6)


def _over_seeds(name: str) -> list[str]:
    """One call of 400,000 numbers on each seed's bench: the means, and the worst seed's figures."""
    figures = []
    for seed in _SEEDS:
        sent = vectors("", 4, np.random.default_rng(seed), 400_000)
        with (
            TemporaryDirectory() as folder,
            hil.open_bench(
                BENCH, [*FADING[name], f"seed={seed}"], out=Path(folder, "run")
            ) as bench,
        ):
            result, true = bench.sum(sent), sent.sum(axis=0)
        error = np.mean((result.value - true) ** 2)
        ratios = [error / np.mean(true**2), error / result.expected_mse]
        figures.append([*10 * np.log10(ratios), len(true) / result.air_time])
    nmse, over, rate = np.transpose(figures)
    return [
        name,
        f"{nmse.mean():+.1f} ({nmse.max():+.1f})",
        f"{over.mean():+.1f} ({max(over, key=abs):+.1f})",
        f"{rate.mean():,.0f} ({rate.min():,.0f})",
    ]


def _against_formula(control: str) -> list[str]:
    """The measured error over the formula's on `model`, for 20 draws of flat Rayleigh channels."""
    rng, threshold, limit = np.random.default_rng(0), 0.3, 1000
    changes = {f"nodes.{name}.power_limit": limit for name in "abcd"}
    changes |= {"sums.options.threshold": threshold} if control == "truncated" else {}
    limits, ratios = np.full(4, 0.97 * limit * 32 / 30), []
    with (
        TemporaryDirectory() as folder,
        hil.open_bench(BENCH, changes, "model", Path(folder, "run"), control=control) as bench,
    ):
        for _ in range(20):
            sizes, channels = rng.uniform(0.5, 2, 4), rng.normal(size=8).view(complex) / np.sqrt(2)
            sent = sizes[:, None] * vectors("", 4, rng)
            error = np.mean((bench.sum(sent, channels=channels).value - sent.sum(axis=0)) ** 2)
            known = (np.outer(channels, np.ones(32)), sizes, limits, 0.25, threshold)
            ratios.append(error / formula(control, *known)[0])
    return [f"`{control}`", f"{min(ratios):.3f}", f"{max(ratios):.3f}"]


def _rows(name: str, folder: Path) -> Iterator[list[str]]:
    """The rows for one of the CASES. The plainest case has a row for each kind of vector."""
    rng, kinds = np.random.default_rng(0), [""] if CASES[name] else ["", *KINDS]
    with hil.open_bench(BENCH, CASES[name], out=folder) as bench:
        for kind in kinds:
            sent = [vectors(kind, len(bench.nodes), rng) for _ in range(40 if "32" in kind else 4)]
            sums = [(x.sum(axis=0), bench.sum(x)) for x in sent]
            power = np.mean([np.mean(true**2) for true, _ in sums])
            error = np.mean([np.mean((got.value - true) ** 2) for true, got in sums])
            expected = np.mean([got.expected_mse for _, got in sums])
            air = np.mean([got.air_time for _, got in sums])
            errors = [f"{10 * np.log10(error / x):+.1f}" for x in (power, expected)]
            yield [kind or name, *errors, f"{sent[0].shape[1] / air:,.0f}", f"{air * 1e3:.0f}"]


def main(*names: str) -> None:
    """Print the cases that are named, from CASES, FADING and FORMULA, or else all of them."""
    warnings.simplefilter("ignore", hil.TestbedWarning)  # Many of the cases are poor on purpose.
    if chosen := [name for name in names or CASES if name not in (*FADING, FORMULA)]:
        _print_cases(chosen)
    if chosen := [name for name in names or FADING if name in FADING]:
        header = ("case", "NMSE, dB", "over expected, dB", "numbers a second")
        title = "400,000 numbers; the mean of five seeds, and the worst seed"
        print_table(title, header, [_over_seeds(name) for name in chosen])
    if FORMULA in names or not names:
        rows = [_against_formula(control) for control in CONTROLS]
        print_table("Error on `model` over the formula's", ("control", "least", "most"), rows)


def _print_cases(names: list[str]) -> None:
    rows, shares = [], []
    for name in names:
        with TemporaryDirectory() as folder:
            rows += _rows(name, Path(folder, "run"))
            if times := timings(hil.open_run(Path(folder, "run"))):
                node = max(x["cpu"] / x["air"] for who, x in times.items() if who != FC)
                shares.append([name, f"{times[FC]['cpu'] / times[FC]['air']:.0%}", f"{node:.0%}"])
    header = ("case", "NMSE, dB", "over expected, dB", "numbers a second", "ms of air a call")
    print_table("Vectors of 100,000 real numbers; means of four calls", header, rows)
    print_table("CPU time over air time", ("case", "fusion center", "busiest node"), shares)


if __name__ == "__main__":
    main(*sys.argv[1:])
