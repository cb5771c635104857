"""A run directory of any length, made from a short run."""

import shutil
from pathlib import Path

import numpy as np

from hil.runs.reading.run import Run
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
