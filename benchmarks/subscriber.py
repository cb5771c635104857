"""The delay from a frame's last sample in a virtual Pluto to its steps in a subscriber's loop."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hil
from benchmarks.tools import print_table
from hil.sim.live import LiveBench
from hil.virtual import VirtualPlutos, on_radios
from rigs.overrides import SHARED_CLOCK, nodes
from testbed.experiment import dumps
from testbed.recording.format import EventKind

_FEED = "tcp://127.0.0.1:25556"


def delays(folder: Path, *overrides: str) -> tuple[np.ndarray, int, int]:
    """Seconds for each frame, the steps that were missed, and the receiver's overflows."""
    settings = [nodes(2), *SHARED_CLOCK, f"fc.feed={_FEED}"]
    experiment, ends = hil.load(None, [*settings, *overrides]), []
    with LiveBench(experiment) as bench, VirtualPlutos(bench) as plutos:
        capture = bench.air.capture

        def noting(radio, *arguments, **options):  # With two nodes a frame is one block.
            began, before = time.monotonic(), len(radio.rx.ready)
            capture(radio, *arguments, **options)
            ends.extend([began] * (len(radio.rx.ready) - before))

        bench.air.capture = noting
        (folder / "lab.yaml").write_text(dumps(on_radios(experiment, plutos.uris)))
        command = [sys.executable, "-m", "hil", "run", f"{folder}/lab.yaml", f"--out={folder}/run"]
        with (
            hil.subscribe(_FEED, timeout=120) as feed,
            subprocess.Popen(command, stdout=subprocess.DEVNULL) as process,
        ):
            got = [(time.monotonic(), x.step + len(x.time), x.missed) for x in feed]
    if process.returncode:
        raise SystemExit("the run failed")
    run, (arrivals, reached, missed) = hil.open_run(folder / "run"), np.array(got).T
    found = [
        arrivals[np.searchsorted(reached, spans["first"], "right")] - np.take(ends, spans["frame"])
        for spans in run.span_chunks()
    ]
    overflows = sum(event.kind == EventKind.OVERFLOW for event in run.events())
    return np.concatenate(found), int(missed.sum()), overflows


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds, missed, overflows = delays(Path(folder), "steps=12000")
    figures = [f"{1e3 * x:.1f}" for x in np.quantile(seconds, [0.5, 0.99])]
    header = ("Frames", "Median (ms)", "99% (ms)", "Missed steps", "Overflows")
    row = (str(len(seconds)), *figures, str(missed), str(overflows))
    print_table("From a frame's end to a subscriber", header, [row])


if __name__ == "__main__":
    main()
