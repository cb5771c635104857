"""Draws a run's track and its curves over time, for its picture, its report and the live view."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hil import plotting
from hil.plotting import BLUE, GREEN, GREY, INK, ORANGE, PALE_BLUE, PALE_RED, RED
from hil.runs.reading.records import Records
from hil.runs.views.terms import Terms
from testbed.arrays import Complex, Real
from testbed.recording import format as fmt

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_SENSORS = 12  # the most sensors whose readings are drawn
AIR_TIME = "air time (s)"
_LAST = 400  # The plot of a run's end shows this many steps.
_MSES = {
    "mse": ("measured", BLUE),
    "mse_to_wired": ("to the wired filter", INK),
    "expected_mse": ("expected", ORANGE),
    "ideal_mse": ("ideal", GREEN),
}

Key = tuple[str, str]  # a legend's entry: its label and its colour
Line = tuple[str, str, Any, Any]  # a line to draw: label (or ""), colour, x and y as [points]


class Track(NamedTuple):
    """The steps of a run that are to be drawn.

    Each array is [points], values are in the readings' units, and unknown values are NaN.
    """

    steps: Real
    air_times: Real
    theta: Complex
    estimate: Complex
    mse: Real
    readings: Complex  # each sensor's readings, [points, sensors]; there may be no sensors


def track_panels(run: Records, terms: Terms, most_points: int) -> list[tuple[str, Track, str]]:
    """Give the panels of a run's track plot, each as its title, its steps and the `part` (real or
    imaginary) to draw.

    The panels show the whole series if it is the user's own, and then the last steps. A long series
    is thinned and never averaged, so that every point is a real step with its own 95% band.
    """

    def read(first: int, every: int) -> Track:
        steps = np.arange(first, run.steps, every)
        records, readings = run.pick_steps(steps)
        time, theta, estimate, mse = (records[name] for name in fmt.TRACK_FIELDS[:4])
        return Track(steps.astype(float), time, theta, estimate, mse, readings[:, :MOST_SENSORS])

    last = read(max(0, run.steps - _LAST), 1)
    panels = [(f"Last {len(last.steps)} of {run.steps:,} steps", last, x) for x in terms.parts]
    if terms.shows_whole and run.steps > _LAST:
        every = -(-run.steps // most_points)
        title = f"Whole run, one step in {every}" if every > 1 else "Whole run"
        panels.insert(0, (title, read(0, every), terms.parts[0]))
    return panels


def drawable(values: Any) -> np.ndarray:
    """Give values that matplotlib can plot: those over 1e100 in magnitude become NaN, and those
    under 1e-100 become 0.
    """
    magnitude = abs(values := np.asarray(values, float))
    return np.where(magnitude < 1e100, np.where(magnitude > 1e-100, values, 0.0), np.nan)


@np.errstate(all="ignore")  # A damaged log may hold NaN or huge values.
def draw_lines(
    axes: "Axes", lines: Iterable[Line], scale: str = "free", across: str = AIR_TIME, **look: Any
) -> list[Key]:
    """Draw the lines that have a finite point, and give the legend's entries.

    `scale` is `free` (automatic), `magnitude` (from zero, or logarithmic over a wide range) or
    `share` (0 to 1). `across` names the x axis, and `look` goes to matplotlib's `plot`.
    """
    keys = []
    for label, colour, x, y in lines:
        x, y = drawable(x), drawable(y)
        if (known := np.pad(np.isfinite(x + y), 1)).any():
            # A point with unknown values on both sides is drawn as a dot, because a line would not
            # show it. Every point of a short line gets a dot as well.
            dots = (len(x) < 20) | ~(known[:-2] | known[2:])
            axes.plot(x, y, color=colour, marker=".", markersize=3, markevery=dots, **look)
            keys.append((label, colour))
    axes.set(xlabel=across, xmargin=0)
    least, most = axes.dataLim.intervaly
    if scale == "share":
        axes.set_ylim(0, 1.03)
    elif scale == "magnitude" and 0 < 20 * least < most:
        plotting.log_scale(axes)
    elif scale == "magnitude" and most > 0:
        axes.set_ylim(0, 1.08 * most)
    return [key for key in dict.fromkeys(keys) if key[0]]


@np.errstate(all="ignore")
def draw_track(axes: "Axes", track: Track, terms: Terms, names: list[str], part: str) -> list[Key]:
    """Draw the estimate and its band over the truth and the readings. Give the legend's entries.

    `part` is one of `terms.parts`, and `names` are those of all the nodes.
    """
    take = np.imag if part == "imaginary part" else np.real
    x, across = terms.axis(track.steps, track.air_times, track.steps[-1])
    labels, colours = [f"sensor {name[:16]}" for name in names], plotting.node_colours(len(names))
    # If there are more sensors than distinct colours, all the sensors are drawn in grey.
    if len(names) >= len(plotting.PALETTE):
        labels, colours = ["the sensors"] * len(names), [GREY] * len(names)
    sensors = zip(labels, colours, take(track.readings).T, strict=False)
    keys = draw_lines(axes, [(a, b, x, y) for a, b, y in sensors], linewidth=0.6, alpha=0.55)
    estimate, band = drawable(take(track.estimate)), drawable(terms.band(track.mse))
    axes.fill_between(drawable(x), estimate - band, estimate + band, color=PALE_BLUE, linewidth=0)
    lines = ("true", INK, x, take(track.theta)), ("estimate", BLUE, x, estimate)
    return [*draw_lines(axes, lines, across=across, linewidth=1.1), ("95% band", PALE_BLUE), *keys]


@np.errstate(all="ignore")
def draw_mse(axes: "Axes", curves: Mapping[str, Real], terms: Terms, last_step: float) -> list[Key]:
    """Draw each kind of MSE in `curves`, and where steps were erased. Give the legend's entries.

    `curves` are named as in a run's digest, and are [points] or [points, 1].
    """
    means = {name: drawable(values).ravel() for name, values in curves.items()}
    x, across = terms.axis(means["step"], means["time"], last_step)
    lines = [(label, colour, x, means[k]) for k, (label, colour) in _MSES.items() if k in means]
    keys = draw_lines(axes, lines, "magnitude", across)
    # The ideal MSE is drawn last and dashed, so that an equal expected MSE shows through it.
    if _MSES["ideal_mse"] in keys:
        axes.lines[-1].set_linestyle("--")
    if "erased" in means and (some := means["erased"] > 0).any():
        # The share of erased steps is drawn as a fraction of the panel's height, and not on the
        # MSE's scale.
        height = axes.get_xaxis_transform()
        axes.fill_between(x, means["erased"], step="mid", color=PALE_RED, lw=0, transform=height)
        axes.plot(x[some], means["expected_mse"][some], "x", color=RED)
        keys += [("has erased steps", RED), ("share erased", PALE_RED)]
    return keys


def add_legend(axes: "Axes", keys: list[Key]) -> None:
    """Put a legend above the axes, at the right."""
    from matplotlib.patches import Patch

    handles = [Patch(color=colour, label=label) for label, colour in keys]
    look: Any = {"fontsize": "small", "handlelength": 1, "handletextpad": 0.5, "borderaxespad": 0}
    axes.legend(handles=handles, ncols=6, loc="lower right", bbox_to_anchor=(1, 1), **look)
