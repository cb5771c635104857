"""The built-in bench on a recorded clock: a USRP's own, against GPS.

Daniel Estévez made the recording (CC BY 4.0). docs/performance.md says where it is from.
`python -m benchmarks.recorded_clock FILE.npy` takes another clock's time errors.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import hil
from benchmarks.baseline import TODAY
from benchmarks.tools import print_table
from rigs.overrides import clocks

RECORDING = TODAY.parent / "shared/data/clocks/usrp_gps_1ms.npy"  # time error in s, 1 ms apart
_SMOOTHING = 10  # samples, which average the GPS receiver's noise away


def channels(errors: np.ndarray, carrier: float, distances: list[float]) -> np.ndarray:
    """[time, nodes], 1 ms apart. Each radio, the fusion center first, has a stretch of its own."""
    smooth = np.convolve(errors, np.ones(_SMOOTHING) / _SMOOTHING, "valid")
    radios = len(distances) + 1
    each = smooth[: len(smooth) // radios * radios].reshape(radios, -1).T
    return np.exp(2j * np.pi * carrier * (each[:, 1:] - each[:, :1])) / distances


def main(recording: Path = RECORDING) -> None:
    if not recording.exists():
        raise SystemExit(f"{recording} is missing: it holds a clock's time error in s, 1 ms apart")
    rows, distances = [], [node.distance for node in hil.load(None).nodes]
    for carrier in (915e6, 2.4e9):
        bench = [clocks(0), f"air.carrier={carrier}", "simulator.channels.interval=1 ms"]
        trace = channels(np.load(recording), carrier, distances)
        with tempfile.TemporaryDirectory() as folder:
            summary = hil.run(None, [*bench, "steps=null"], channels=trace, out=folder).summary
        names = ("air_time", "coherence", "mse_over_ideal", "mse_over_expected")
        rows.append((f"{carrier / 1e6:g}", *(f"{summary[name]:.4f}" for name in names)))
    print_table("The recorded clock in every radio", ("carrier, MHz", *names), rows)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
