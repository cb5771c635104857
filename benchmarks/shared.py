"""Shared radios: one Pluto by itself, 30 nodes on two radios, and emulated fading on two."""

import subprocess
import sys
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import hil
from benchmarks.tools import print_table, timings
from rigs.sharing import one_pluto, served, two_radios

_STEADY = "simulator.clock_allan_deviation=1e-10"
_FADING = ("simulator.fading=rayleigh", "simulator.doppler=1", "air.emulate=true")
Rows = Iterator[tuple[str, str]]


def on_one_pluto(folder: Path) -> Rows:
    with one_pluto(folder) as bench:
        for command in ("selftest", "check", "run"):
            words = [sys.executable, "-m", "hil", command, bench.file, "--out", folder / command]
            done = subprocess.run(words, capture_output=True)
            yield f"One Pluto: exit status of {command}", str(done.returncode)
        summary = hil.open_run(folder / "run").summary
        yield "One Pluto: steps erased", f"{summary['erased_fraction']:.2%}"
        yield "One Pluto: MSE over the ideal", f"{summary['mse_over_ideal']:.3f}"
        yield "One Pluto: its transmitter at the end", "ON" if bench.transmitting() else "off"


def thirty_nodes(folder: Path) -> Rows:
    with served(folder / "thirty.yaml", [*two_radios(30, 0), _STEADY]) as bench:
        run = hil.run(bench.file, out=folder / "thirty")
    yield "30 nodes on 2 radios: coherence", f"{run.summary['coherence']:.3f}"
    yield "30 nodes on 2 radios: MSE over expected", f"{run.summary['mse_over_expected']:.3f}"
    yield "30 nodes on 2 radios: steps erased", f"{run.summary['erased_fraction']:.2%}"
    shares = [x["cpu"] / x["air"] for who, x in timings(run).items() if who.startswith("node ")]
    yield "30 nodes on 2 radios: CPU of 15 nodes over air time", f"{sum(shares) / 2:.0%}"


def fading(folder: Path) -> Rows:
    settings = [*two_radios(12, -10), *_FADING, "steps=100000"]
    with served(folder / "fading.yaml", settings) as bench:
        run = hil.run(bench.file, out=folder / "fading")
    apart = hil.run(None, [*settings, "air.share_radios=false"], out=folder / "apart")
    for label, each in (("12 fading nodes on 2 radios", run), ("The same on 12 radios", apart)):
        powers = np.corrcoef(abs(each.channel[~each.erased].T) ** 2)
        mates = [powers[i, k] for i, k in combinations(range(12), 2) if i % 2 == k % 2]
        text = f"{np.mean(mates):+.2f}, {np.max(np.abs(mates)):.2f}"
        yield f"{label}: correlation of two channels' powers (mean, largest)", text
    ratio = run.summary["mse"] / apart.summary["mse"]
    yield "12 fading nodes: MSE on 2 radios over loopback's on 12", f"{ratio:.3f}"


def main() -> None:
    with TemporaryDirectory() as name:
        rows = [row for case in (on_one_pluto, thirty_nodes, fading) for row in case(Path(name))]
    print_table("Shared virtual Plutos, reached as backend: pluto", ["Figure", "Measured"], rows)


if __name__ == "__main__":
    main()
