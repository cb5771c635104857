"""The picture that every run ends with."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hil.runs.reader import Run

_SHOWN = 400  # steps of the track
_BINS = 100


def plot_track(run: Run, path: Path) -> None:
    """The last steps of the true and the estimated signal, and the MSE over the whole run."""
    width = -(-run.steps // _BINS)
    sums, first = np.zeros((5, _BINS)), 0
    tail = next(run.step_chunks())[:0]
    for steps in run.step_chunks():
        bins = (first + np.arange(len(steps))) // width
        error = abs(steps["estimate"] - steps["theta"]) ** 2
        columns = (
            np.ones(len(steps)),
            steps["time"],
            error,
            steps["expected_mse"],
            steps["erased"],
        )
        sums += [np.bincount(bins, column, _BINS) for column in columns]
        first, tail = first + len(steps), np.concatenate([tail, steps[-_SHOWN:]])[-_SHOWN:]
    time, error, expected, erased = sums[1:, sums[0] > 0] / sums[0, sums[0] > 0]
    known = bool(np.isfinite(error).any())

    figure = Figure(figsize=(9, 6.5))
    real, imag, whole = figure.subplots(3)
    figure.subplots_adjust(0.09, 0.08, 0.98, 0.91, hspace=0.42)
    band = 2 * np.sqrt(tail["expected_mse"] / 2)
    for axes, part, name in ((real, np.real, "real part"), (imag, np.imag, "imaginary part")):
        estimate = part(tail["estimate"])
        if known:
            axes.plot(tail["time"], part(tail["theta"]), "k", lw=1, label="true")
        axes.plot(tail["time"], estimate, "C0", lw=1, label="estimate")
        axes.fill_between(
            tail["time"], estimate - band, estimate + band, alpha=0.25, lw=0, label="95% band"
        )
        axes.set(ylabel=name, xmargin=0)
    real.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    real.set_title(f"The last {len(tail)} of {run.steps:,} steps", loc="left")
    imag.set_xlabel("air time (s)", labelpad=1)

    if known:
        whole.plot(time, error, "C0", lw=1, label="measured")
    whole.plot(time, expected, "C1", lw=1, label="expected")
    if erased.any():
        whole.plot(time[erased > 0], expected[erased > 0], "C3x", label="has erased steps")
    whole.set(ylabel="MSE", xlabel="air time (s)", xmargin=0, ylim=(0, None))
    whole.legend(ncols=3, loc="best", frameon=False)
    figure.savefig(path, dpi=110)
