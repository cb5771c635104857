"""Reduces a run of any length, in one pass, to its overall means and its means in bins of steps."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from hil.runs.reading.records import Records
from testbed.access import SCHEMES
from testbed.experiment import Experiment
from testbed.model import coherence

_LEAST_WIDTH = 50  # the fewest steps in a bin; with fewer, a measured MSE is mostly noise
_FEWEST_BINS = 20
# Releases before 0.4 counted a node's power even in steps in which it had no reading. The power
# curves of their runs are computed the same way, so that a report agrees with the stored summary.
_COUNTED_GAPS = ("0.1.", "0.2.", "0.3.")


class Bins:
    """Accumulates the mean of a quantity in each bin of consecutive steps.

    Values that are not finite are left out.
    """

    def __init__(self, edges: np.ndarray) -> None:
        self._edges = edges
        # `_sums` is [2, bins, columns]: the weighted sums of the values, and the sums of the
        # weights.
        self._sums: np.ndarray = np.zeros((2, len(edges) - 1, 1))

    def add(self, starts: np.ndarray, end: int, values: np.ndarray) -> None:
        """Add `values`, [rows] or [rows, nodes], whose rows begin at the steps `starts`.

        Each row holds until the next one begins, and the last until the step `end`.
        """
        values, edges = values.reshape(len(starts), -1).astype(float), self._edges
        if self._sums.shape[2] != values.shape[1]:
            self._sums = np.zeros((2, len(edges) - 1, values.shape[1]))
        inner = edges[(edges > starts[0]) & (edges < end)]
        if end - starts[0] > len(starts):  # A row that spans several bins is split at their edges.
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
        """Give the mean in each bin as [bins, columns], with NaN where nothing is known."""
        return self._sums[0] / self._sums[1]

    def overall(self) -> np.ndarray:
        """Give each column's mean over all bins, as [columns]."""
        return self._sums[0].sum(axis=0) / self._sums[1].sum(axis=0)


@dataclass(frozen=True)
class Digest:
    """A run's figures by name, as means over bins of steps and over the whole run."""

    curves: dict[str, np.ndarray]  # each figure's means in bins, [bins, 1] or [bins, nodes]
    overall: dict[str, np.ndarray]  # each figure's mean over the whole run

    @property
    def time(self) -> np.ndarray:
        """The mean air time of each bin in seconds, as [bins]."""
        return self.curves["time"][:, 0]


def _span_coherence(spans: dict[str, np.ndarray], experiment: Experiment) -> np.ndarray:
    """Give the coherence of each span of steps, as [spans].

    It is the true value where that is known, and else the estimate from the pilots.
    """
    if not SCHEMES[experiment.air.access].adds_in_air:
        return np.full(len(spans["count"]), np.nan)
    if "coherence" not in spans:
        return coherence(spans["true_channel"] * spans["gains"])
    return spans.get("true_coherence", spans["coherence"])


def span_power(spans: dict[str, np.ndarray], run: Records) -> np.ndarray:
    """Give each node's commanded power in each span of steps, as [spans, nodes] in the paper's
    units.

    The power is |g|^2 D, where g is the node's gain and D the variance of what it amplifies. A step
    in which a node had no reading counts as zero, since the node then sends nothing.
    """
    variance = spans.get("sent_variance", np.array([run.experiment.process.variance]))
    noises = [node.noise_variance for node in run.experiment.nodes]
    power = abs(spans["gains"]) ** 2 * (variance[:, None] + noises)
    # On `model` the stored gain is already zero in a step with no reading.
    if not run.has_readings or run.header.kind == "model":
        return power
    if run.header.versions.get("af-testbed", "").startswith(_COUNTED_GAPS):
        return power
    first, counts = int(spans["first"][0]), spans["count"]
    there = ~np.isnan(run.reading_records(first, int(counts.sum()))["readings"])
    return power * np.add.reduceat(there, spans["first"] - first, dtype=int) / counts[:, None]


@np.errstate(all="ignore")  # A damaged log may hold NaN or huge values.
def digest(run: Records, most_bins: int) -> Digest:
    """Reduce a run to its means in at most `most_bins` bins, reading it in pieces."""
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
            "coherence": _span_coherence(spans, run.experiment),
            "channel": abs(spans["channel"]),
            "power": span_power(spans, run),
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
