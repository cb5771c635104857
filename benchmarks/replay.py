"""What a replay costs and recovers, and other policies on a run's channels."""

import shutil
import tempfile
from pathlib import Path

import hil
from benchmarks.tools import print_table, run_measured

_LAB = ("simulator.fading=rayleigh", "simulator.doppler=2")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        for run, bench in (("lab", _LAB), ("long", ("steps=130000",))):
            live, _ = run_measured(folder / run, *bench, words=("run", "--capture"))
            again, memory = run_measured(folder / f"{run}-2", words=("replay", str(live.folder)))
            speeds = (f"{x.summary['realtime_factor']:.1f}" for x in (live, again))
            rows.append((f"{live.summary['air_time']:.1f}", *speeds, f"{max(memory.values()):.0f}"))
        print_table("Replay", ("air, s", "live, real time", "replay, real time", "MB"), rows)

        lab = hil.open_run(folder / "lab")
        for path in lab.folder.glob("capture.sigmf-*"):
            shutil.copy(path, folder)
        bare = hil.replay(folder / "capture.sigmf-meta", lab.experiment, out=folder / "bare")
        figures = (lab.summary["mse"], bare.summary["mse"], bare.summary["expected_mse"])
        print_table("MSE", ("live", "bare", "bare, expected"), [[f"{x:.4f}" for x in figures]])

        rows = []
        for policy in ("sum-power", "equal-aligned", "equal"):
            runs = [
                hil.run(channels=lab, policy=policy, backend=backend, out=folder / backend / policy)
                for backend in ("loopback", "model")
            ]
            rows.append((policy, *(f"{run.summary['mse']:.4f}" for run in runs)))
        print_table("MSE on that run's channels", ("policy", "loopback", "model"), rows)


if __name__ == "__main__":
    main()
