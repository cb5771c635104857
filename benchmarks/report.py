"""The report of a run of 10 million steps, against one plain read of its logs.

Run from the checkout: python -m benchmarks.report [STEPS]. It needs 1.1 GB of temporary disk.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np

from hil.launch.run import run_experiment
from hil.runs.reading.run import Run
from testbed.experiment import load
from testbed.recording import format as fmt


def lengthen(short: Path, folder: Path, steps: int) -> Run:
    """A `loopback` run repeated end to end, with no summary, as if it had been killed."""
    run = Run(short)
    folder.mkdir()
    for name in (fmt.HEADER, fmt.EXPERIMENT):
        shutil.copy(short / name, folder)
    records = np.fromfile(short / fmt.STEPS, fmt.STEP)
    spans = np.fromfile(short / fmt.SPANS, fmt.span_dtype("air", len(run.names)))
    truth = np.fromfile(short / fmt.TRUTH, fmt.truth_dtype(len(run.names)))[spans["frame"]]
    spans["frame"], duration = np.arange(len(spans)), float(records["time"][-1])
    same = {name: (short / name).read_bytes() for name in (fmt.IDEAL, fmt.EVENTS)}
    for first in range(0, steps, run.steps):
        logs = {fmt.STEPS: records[: steps - first], fmt.SPANS: spans, fmt.TRUTH: truth}
        for name, data in (same | {name: log.tobytes() for name, log in logs.items()}).items():
            with (folder / name).open("ab") as file:
                file.write(data)
        records["time"] += duration
        for field, advance in (("time", duration), ("first", run.steps), ("frame", len(spans))):
            spans[field] += advance
    return Run(folder)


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
