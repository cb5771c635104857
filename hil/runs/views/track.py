"""The one plot of a track, for a run's picture, its report and the live view."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hil.runs.reading.records import Records
from hil.runs.views.terms import Terms
from testbed.arrays import Complex, Real
from testbed.recording import format as fmt

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, BLUE, ORANGE, GREEN, PALE = "#1f2933", "#2563c9", "#e07b16", "#1a936f", "#c5d8f5"
MOST_SENSORS = 12  # whose readings are drawn
_SENSORS = (ORANGE, GREEN, "#c8374a", "#8452c4", "#8a5a44", "#d65db1")
_GREY = "#9aa5b1"

# A name in a script that the font lacks shows as boxes, which needs no warning at each drawing.
warnings.filterwarnings("ignore", "Glyph .* missing from")


class Track(NamedTuple):
    """Some steps of a run, each [points], in the readings' units. NaN is unknown."""

    steps: Real
    air_times: Real
    theta: Complex
    estimate: Complex
    mse: Real
    readings: Complex  # [points, sensors]; there may be no sensors


class Key(NamedTuple):
    label: str
    colour: str


def read_track(run: Records, first: int, most_points: int) -> Track:
    """From step `first` to the end. A longer stretch is thinned, and never averaged, so that
    every point is a step with its own band."""
    steps = np.arange(first, run.steps, max(1, -(-(run.steps - first) // most_points)))
    records, readings = run.pick_steps(steps)
    time, theta, estimate, mse = (records[name] for name in fmt.TRACK_FIELDS[:4])
    return Track(steps.astype(float), time, theta, estimate, mse, readings[:, :MOST_SENSORS])


def drawable(values: Any) -> np.ndarray:
    """With NaN for what would overflow an axis, and zero for what would underflow it."""
    size = abs(values := np.asarray(values, float))
    return np.where(size < 1e100, np.where(size > 1e-100, values, 0.0), np.nan)


@np.errstate(all="ignore")  # a damaged log may hold anything
def draw_track(
    axes: "Axes", track: Track, terms: Terms, names: list[str], imaginary: bool = False
) -> list[Key]:
    """The estimate in its band, before the truth and the readings. Gives the legend's entries."""
    part = np.imag if imaginary else np.real
    x, label = terms.axis(track.steps, track.air_times, track.steps[-1])
    x, estimate, keys = drawable(x), drawable(part(track.estimate)), []
    is_few = track.readings.shape[1] <= len(_SENSORS)
    for i, values in enumerate(drawable(part(track.readings)).T):
        colour = _SENSORS[i] if is_few else _GREY
        axes.plot(x, values, color=colour, lw=0.7, alpha=0.7, zorder=1.5)
        alone = np.isfinite(values) & np.isnan(np.roll(values, 1)) & np.isnan(np.roll(values, -1))
        axes.plot(x[alone], values[alone], ".", color=colour, ms=2, zorder=1.5)  # make no line
        keys.append(Key(f"sensor {names[i][:16]}" if is_few else "the sensors", colour))
    if np.isfinite(theta := drawable(part(track.theta))).any():
        axes.plot(x, theta, color=INK, lw=1)
        keys.append(Key("true", INK))
    band = drawable(terms.band(track.mse))
    axes.fill_between(x, estimate - band, estimate + band, color=PALE, lw=0)
    axes.plot(x, estimate, color=BLUE, lw=1.1, marker="." * (len(x) < 20))
    axes.set(xlabel=label, xmargin=0)
    return [Key("estimate", BLUE), Key("95% band", PALE), *dict.fromkeys(keys)]


def add_legend(axes: "Axes", keys: list[Key]) -> None:
    """In one row above the plot. The labels may be a user's, so they are never read as TeX."""
    from matplotlib.patches import Patch

    legend = axes.legend(
        handles=[Patch(color=colour, label=label) for label, colour in keys],
        ncols=min(len(keys), 5),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        handlelength=1,
        columnspacing=1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def mark_figure(figure: "Figure", mark: str) -> None:
    """Write a run's `mark` in a corner, so that the picture says it wherever it is pasted."""
    figure.text(0.995, 0.005, mark, ha="right", va="bottom", fontsize=9, weight="bold", color=INK)
