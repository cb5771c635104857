"""What a run's events show of its faults, and of how soon it recovered from them."""

import re

import numpy as np

from hil.runs.reading.run import Run
from testbed.recording.format import EventKind

_STEADY = 0.1  # s for which tracking must hold to count as back
_TRACKING = 1.5  # expected MSE over its median, at the most


def fault_ends(run: Run) -> np.ndarray:
    """[faults, 2]: when each injected fault began and ended, in seconds."""
    faults = [event for event in run.events() if event.kind == "fault"]
    lasting = [re.search(r" for (\S+) s$", event.text) for event in faults]
    starts = np.array([event.time for event in faults])
    return np.c_[starts, starts + [float(match[1]) if match else 0.0 for match in lasting]]


def recovery_times(run: Run) -> list[float]:
    """Seconds from a fault's end until every node is locked and the MSE is back to normal.

    Where a second fault begins before tracking is back, only the one that ends last is timed.
    """
    parts = [
        (c["time"], c["expected_mse"], c["erased"] | (c["channel"] == 0).any(axis=1))
        for c in run.chunks()
    ]
    time, mse, impaired = (np.concatenate(x) for x in zip(*parts, strict=True))
    bad = time[impaired | (mse > _TRACKING * np.median(mse))]
    faults, recoveries = fault_ends(run), []
    for end in faults[:, 1]:
        later = np.concatenate([[end], bad[bad > end], [np.inf]])
        back = later[np.argmax(np.diff(later) > _STEADY)]
        overtaken = ((faults[:, 0] < back + _STEADY) & (faults[:, 1] > end)).any()
        if not overtaken and end + 1 < time[-1]:
            recoveries.append(float(back - end))
    return recoveries


def underflows(run: Run) -> tuple[int, int]:
    """How many the nodes reported before step 0, and how many after."""
    times = [event.time for event in run.events() if event.kind == EventKind.UNDERFLOW]
    return times.count(None), len(times) - times.count(None)
