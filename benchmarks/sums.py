"""Sums of vectors in the air: their rate, their error, and how truly that error is stated."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import hil
from benchmarks.tools import FC, print_table, timings
from rigs.overrides import clocks
from rigs.sums import BENCH, ECHO, KINDS, vectors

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


def _rows(name: str, folder: Path) -> Iterator[list[str]]:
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
    rows, shares = [], []
    for name in names or CASES:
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
