"""A virtual RTL-SDR and virtual USRPs through the real SoapySDR client: accuracy, and failures."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import hil
from benchmarks.tools import print_table
from rigs.recovery import recovery_times
from rigs.soapy import CLIPPING, DONGLE, LOSS, TWO_USRPS, kill_server, replays_exactly, sums_nmse

_SEEDS = (1, 2, 3)


def dongle(folder: Path) -> None:
    rows = []
    for seed in _SEEDS:
        run = hil.run(None, [*DONGLE, f"seed={seed}"], out=folder / f"{seed}", capture=True)
        figures = [f"{run.summary[name]:.3f}" for name in ("mse_over_ideal", "mse_over_expected")]
        rows.append([str(seed), *figures, str(replays_exactly(run, folder / f"replay-{seed}"))])
    header = ("seed", "mse / ideal_mse", "mse / expected_mse", "replays exactly")
    print_table("An RTL-SDR as the fusion center", header, rows)


def troubles(folder: Path) -> None:
    rows = []
    for seed in _SEEDS:
        bench = (*DONGLE, f"seed={seed}")
        clipped = hil.run(None, [*bench, CLIPPING, "steps=1500"], out=folder / f"clipped-{seed}")
        is_named = any(event.code == "clipping" for event in clipped.events())
        (back,) = recovery_times(
            hil.run(None, [*bench, LOSS, "steps=10000"], out=folder / f"{seed}")
        )
        rows.append([str(seed), str(is_named), f"{back:.3f}"])
    header = ("seed", f"`clipping` at {CLIPPING}", "s to recover from 700 samples lost")
    print_table("The same with troubles", header, rows)


def usrps(folder: Path) -> None:
    rows = []
    for seed in _SEEDS:
        bench = (*TWO_USRPS, f"seed={seed}")
        coherence = hil.run(None, bench, out=folder / f"{seed}").summary["coherence"]
        nmse = sums_nmse(bench, folder / f"sums-{seed}", 400_000)
        rows.append([str(seed), f"{coherence:.3f}", f"{nmse:.1f}"])
    print_table("Two USRPs and two Plutos, at 1e-10", ("seed", "coherence", "sums, dB"), rows)


def kills(folder: Path) -> None:
    rows = []
    for victim in ("fc", "a"):
        after = kill_server(victim, folder / victim, "fc.connect_timeout=5")
        events = [event.message for event in after.run.events() if event.kind == "radio"]
        counts = (
            f"{len(after.left)} of {after.processes}",
            f"{len(after.on_after)} of {len(after.on_before)}",
        )
        rows.append([victim, *counts, f"{after.seconds:.1f}", after.error or "\n".join(events)])
    header = ("radio", "processes left", "other transmitters on", "s to the end", "message")
    print_table("A radio's server is killed", header, rows)


def main(*names: str) -> None:
    for part in (dongle, troubles, usrps, kills):
        if part.__name__ in names or not names:
            with TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
