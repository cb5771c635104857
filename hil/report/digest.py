"""A run of any length, reduced in one pass to the few hundred points that a chart can show."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from hil.runs.reading.run import Run
from hil.runs.summary import span_coherence, span_power

_LEAST_WIDTH = 50  # steps in a bin; with fewer, a measured MSE is mostly noise
_FEWEST_BINS = 20


class Bins:
    """Means over equally long stretches of steps. Values that are not finite are left out."""

    def __init__(self, edges: np.ndarray) -> None:
        self._edges = edges
        self._sums: np.ndarray = np.zeros((2, len(edges) - 1, 1))  # values and weights

    def add(self, starts: np.ndarray, end: int, values: np.ndarray) -> None:
        """Add `values`, [rows] or [rows, nodes], whose rows begin at the steps `starts`.

        Each row holds until the next one begins, and the last until the step `end`.
        """
        values, edges = values.reshape(len(starts), -1), self._edges
        if self._sums.shape[2] != values.shape[1]:
            self._sums = np.zeros((2, len(edges) - 1, values.shape[1]))
        inner = edges[(edges > starts[0]) & (edges < end)]
        if end - starts[0] > len(starts):  # a long row may lie in several bins: split it
            rows = np.searchsorted(starts, inner, "right")
            values = np.insert(values, rows, values[rows - 1], axis=0)
            starts = np.insert(starts, rows, inner)
        known = np.isfinite(values)
        weights = known * np.diff(starts, append=end)[:, None]
        cuts = np.concatenate([[0], np.searchsorted(starts, inner)])
        first = int(np.searchsorted(edges, starts[0], "right")) - 1
        sums = self._sums[:, first : first + len(cuts)]
        sums[0] += np.add.reduceat(np.where(known, values, 0) * weights, cuts)
        sums[1] += np.add.reduceat(weights, cuts)

    def means(self) -> np.ndarray:
        """[bins, columns]; NaN where nothing is known."""
        return self._sums[0] / self._sums[1]

    def overall(self) -> np.ndarray:
        """[columns]: the means over all bins."""
        return self._sums[0].sum(axis=0) / self._sums[1].sum(axis=0)


@dataclass(frozen=True)
class Digest:
    curves: dict[str, np.ndarray]  # [bins, 1] or [bins, nodes]; only those that the run has
    overall: dict[str, np.ndarray]  # the same figures over the whole run

    @property
    def time(self) -> np.ndarray:
        return self.curves["time"][:, 0]


@np.errstate(all="ignore")  # a damaged log may hold anything
def digest(run: Run, most_bins: int) -> Digest:
    count = min(most_bins, max(_FEWEST_BINS, run.steps // _LEAST_WIDTH), run.steps)
    edges = np.arange(count + 1) * run.steps // max(count, 1)
    bins: dict[str, Bins] = defaultdict(partial(Bins, edges))
    first = 0
    for steps in run.step_chunks():
        starts, first = first + np.arange(len(steps)), first + len(steps)
        columns = {
            "time": steps["time"],
            "step": starts,
            "mse": abs(steps["estimate"] - steps["theta"]) ** 2,
            "expected_mse": steps["expected_mse"],
            "erased": steps["erased"].view(np.uint8) != 0,
        }
        if run.has_readings:
            wired = run.reading_records(int(starts[0]), len(steps))["wired"]
            columns["mse_to_wired"] = abs(steps["estimate"] - wired) ** 2
        if run.header.format > 1:
            columns["consistency"] = steps["surprise"]
        for name, values in columns.items():
            bins[name].add(starts, first, values)
    for spans in run.span_chunks():
        columns = {
            "coherence": span_coherence(spans, run.experiment),
            "channel": abs(spans["channel"]),
            "power": span_power(spans, run.experiment),
        }
        if "ideal" in spans:
            columns["ideal_mse"] = spans["ideal"] / spans["count"]
        if "delay" in spans:
            columns["delay"] = spans["delay"]
        if "offset" in spans:
            columns["offset"], columns["locked"] = spans["offset"], np.isfinite(spans["offset"])
            columns["channel"][~columns["locked"]] = np.nan
        for name, values in columns.items():
            bins[name].add(spans["first"], int(spans["first"][-1] + spans["count"][-1]), values)
    return Digest(
        {name: each.means() for name, each in bins.items()},
        {name: each.overall() for name, each in bins.items()},
    )
