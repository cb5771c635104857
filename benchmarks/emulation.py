"""Radios against the truth: the estimated ideal, powers in dBm, and an emulated trace."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import hil
from benchmarks.tools import print_table
from rigs.emulation import PATHS, bench, falling_trace

STEPS = 10_000


def on_real_paths(folder: Path) -> Iterator[tuple[str, str]]:
    fixed = ["policy.kind=equal-aligned", "steps=2000"]
    with bench(folder / "plain") as file:
        plain = hil.run(file, [f"steps={STEPS}"], out=folder / "a").summary
        loud = hil.run(file, fixed, out=folder / "b").summary
        quiet = hil.run(file, [*fixed, "nodes.*.tx_gain=-16"], out=folder / "c").summary
    true = hil.run(None, [f"steps={STEPS}", "backend=model"], out=folder / "d").summary
    yield "Estimated over true ideal_mse", f"{plain['ideal_mse'] / true['ideal_mse']:.3f}"
    lost = loud["total_power_dbm"] - quiet["total_power_dbm"]
    yield "dB less power with 6 dB less tx_gain", f"{lost:.2f}"


def on_a_trace(folder: Path) -> Iterator[tuple[str, str]]:
    trace = falling_trace(folder / "h.npy", STEPS)
    played = [f"steps={STEPS}", f"simulator.channels.trace={folder}/h.npy"]
    with bench(folder / "uneven", *PATHS, hosts="a") as file:
        emulated = hil.run(file, [*played, "air.emulate=true"], out=folder / "e")
    simulated = hil.run(None, [*played, *PATHS], out=folder / "f")
    for label, run in (("Emulated", emulated), ("On loopback", simulated)):
        errors = abs(run.channel / trace)[~run.erased] - 1
        figures = f"{errors.mean():.1%}, {np.sqrt(np.mean(errors**2)):.1%}, {abs(errors).max():.1%}"
        yield f"{label}: error in size (mean, rms, largest)", figures
    yield (
        "Emulated MSE over loopback's",
        f"{emulated.summary['mse'] / simulated.summary['mse']:.3f}",
    )


def main() -> None:
    with TemporaryDirectory() as name:
        rows = [*on_real_paths(Path(name)), *on_a_trace(Path(name))]
    print_table("Virtual Plutos, reached as backend: pluto", ["Figure", "Measured"], rows)


if __name__ == "__main__":
    main()
