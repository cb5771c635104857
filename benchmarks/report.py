"""The report of a run of 10 million steps, against one plain read of its logs.

Run from the checkout: python -m benchmarks.report [STEPS]. It needs 1.1 GB of temporary disk.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from hil.launch.run import run_experiment
from rigs.long_run import lengthen
from testbed.experiment import load


def main(steps: int = 10_000_000) -> None:
    with TemporaryDirectory() as scratch:
        short = Path(scratch, "short")
        run_experiment(load(None, ["steps=4000"]), short, plot=False, feed=False)
        run = lengthen(short, Path(scratch, "long"), steps)

        began, size = perf_counter(), 0
        for path in run.folder.iterdir():
            with path.open("rb", buffering=0) as file:
                while block := file.read(1 << 20):
                    size += len(block)
        reading = perf_counter() - began

        began = perf_counter()
        command = [sys.executable, "-m", "hil", "report", str(run.folder)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        reporting = perf_counter() - began
        page = (run.folder / "report.html").stat().st_size
        print(f"{run.steps:,} steps, {sum(1 for _ in run.events()):,} events, {size / 1e6:.0f} MB")
        print(f"plain read      {reading:6.2f} s")
        print(f"testbed report  {reporting:6.2f} s, {reporting / reading:.0f} times the read")
        print(f"page            {page / 1e6:6.2f} MB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
