"""Writes what only a simulator knows: the true channels, and the true coherence."""

from pathlib import Path

import numpy as np

from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.recording import format as fmt
from testbed.recording.writer import Appender


class TruthLog:
    """Appends the simulator's true channels and true coherence to a run directory."""

    def __init__(self, experiment: Experiment, folder: Path) -> None:
        self._dtype = fmt.truth_dtype(len(experiment.nodes), experiment.fc.antennas)
        self._file = Appender(folder / fmt.TRUTH)

    def write(self, arrivals: Complex, coherence: Real) -> None:
        """Append the true channels (`arrivals`) and the true `coherence` of some frames, one row
        for each frame.
        """
        records = np.empty(len(coherence), self._dtype)
        records["arrivals"], records["coherence"] = arrivals, coherence
        self._file.write(records)

    def close(self) -> None:
        self._file.close()
