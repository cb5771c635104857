"""Several antennas at the fusion center: the solver, tracking, sums, and the CPU time."""

import statistics
import sys
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import hil
from benchmarks.tools import FC, print_table, timings
from fc.allocation import Network, antennas, min_mse_sum_power
from rigs.agents import cpu_shares
from rigs.antennas import crossed_channels, paper_networks
from rigs.overrides import clocks
from rigs.sums import BENCH

_DRAWS, _SEEDS, _TURNS = 3000, 5, 3
# By nodes and total power: the mean MSE with 1, 2 and 4 antennas in an independent study.
_STUDY = {
    (4, 30): (0.148, 0.114, 0.0877),
    (4, 300): (0.0637, 0.0521, 0.0450),
    (10, 300): (0.0247, 0.0205, 0.0175),
}
_FADING = ("simulator.fading=rayleigh", clocks(1e-10))


def _mean_mse(nodes: int, total: float, count: int) -> float:
    def solver(net: Network) -> Any:
        return min_mse_sum_power(net, total)

    net, channels = paper_networks(np.random.default_rng(0), count, nodes, _DRAWS)
    snrs = antennas.snr(net, channels, antennas.best_gains(net, channels, solver))
    return float(np.mean(1 / (1 / 0.5 + snrs)))


def solver() -> None:
    rows = []
    for (nodes, total), studied in _STUDY.items():
        found = [_mean_mse(nodes, total, count) for count in (1, 2, 4)]
        cells = [f"{x:.4f} ({x / y - 1:+.1%})" for x, y in zip(found, studied, strict=True)]
        rows.append([str(nodes), str(total), *cells])
    title = f"One step's mean MSE over {_DRAWS} draws, against an independent study"
    print_table(title, ("nodes", "total power", "1 antenna", "2", "4"), rows)


def _run(*overrides: str, **arguments: Any) -> dict[str, Any]:
    """A run's summary, with the fusion center's CPU time over air time as `cpu`."""
    with TemporaryDirectory() as folder:
        run = hil.run(None, overrides, out=folder, **arguments)
        times = timings(run)[FC]
        return run.summary | {"cpu": times["cpu"] / times["air"]}


def tracking() -> None:
    rows, names = [], ("mse", "mse_over_ideal", "mse_over_expected")
    for access in ("coherent", "orthogonal"):
        for count in (1, 2):
            bench = (
                *_FADING,
                "simulator.doppler=2",
                f"air.access={access}",
                f"fc.antennas={count}",
            )
            steps = 30000 if access == "coherent" else 7000
            runs = [_run(*bench, f"steps={steps}", f"seed={seed}") for seed in range(3)]
            means = [statistics.mean(run[name] for run in runs) for name in names]
            rows.append([access, str(count), f"{means[0]:.4f}", *(f"{x:.3f}" for x in means[1:])])
    title = "Rayleigh fading at 2 Hz, clocks at 1e-10; means of three seeds"
    print_table(title, ("access", "antennas", *names), rows)


def sums() -> None:
    def nmse(count: int, seed: int) -> float:
        changes = [*_FADING, "simulator.doppler=3", f"fc.antennas={count}", f"seed={seed}"]
        sent = np.random.default_rng(seed).normal(size=(6, 4, 100_000))
        with TemporaryDirectory() as folder, hil.open_bench(BENCH, changes, out=folder) as bench:
            errors = [bench.sum(vectors).value - vectors.sum(axis=0) for vectors in sent]
        return float(10 * np.log10(np.mean(np.square(errors)) / np.mean(sent.sum(axis=1) ** 2)))

    rows = []
    for count in (1, 2):
        each = [nmse(count, seed) for seed in range(_SEEDS)]
        rows.append([str(count), f"{np.mean(each):.1f}", ", ".join(f"{x:.1f}" for x in each)])
    title = "The NMSE in dB of sums by inversion, in Rayleigh fading at 3 Hz"
    print_table(title, ("antennas", "mean", "by seed"), rows)


def crossed() -> None:
    bench, rows = ("fc.antennas=2", "node_count=2", "steps=10000", clocks(1e-10)), []
    for backend in ("model", "loopback"):
        run = _run(*bench, f"backend={backend}", channels=crossed_channels(12000))
        powers = (f"{power:.0f}" for power in run["mean_power"].values())
        rows.append([backend, f"{run['snr_db']:.2f}", *powers])
    title = "Two nodes, each 16 dB weaker at a different antenna"
    print_table(title, ("backend", "SNR, dB", "power of a", "power of b"), rows)


def cpu() -> None:
    """`python -m benchmarks loop` compares the time with one antenna to earlier releases."""
    alone: dict[int, list[float]] = {1: [], 2: []}
    whole: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(_TURNS):
        for count in (1, 2):
            alone[count].append(
                cpu_shares(hil.load(None, [f"fc.antennas={count}", "steps=null"]))[0]
            )
            whole[count].append(_run(f"fc.antennas={count}", "steps=30000")["cpu"])
    rows = []
    for name, shares in {"its signal processing": alone, "its whole process": whole}.items():
        one, two = (statistics.median(shares[count]) for count in (1, 2))
        rows.append([name, f"{one:.1%}", f"{two:.1%}", f"{two / one:.2f}"])
    title = "The fusion center's CPU time over air time"
    print_table(title, ("of", "1 antenna", "2 antennas", "ratio"), rows)


def main(*names: str) -> None:
    for part in (solver, tracking, sums, crossed, cpu):
        if part.__name__ in names or not names:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
