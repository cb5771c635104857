"""The picture that every run ends with."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.runs.reading.digest import digest
from hil.runs.reading.records import Records
from hil.runs.views.terms import Terms, with_unit
from hil.runs.views.track import (
    BLUE,
    GREEN,
    ORANGE,
    Key,
    add_legend,
    draw_track,
    drawable,
    mark_figure,
    read_track,
)

_LAST = 400  # steps that are shown closely
_MOST_POINTS = 6000
_BINS = 100
_RED = "#c8374a"


def track_png(run: Records) -> bytes:
    picture = io.BytesIO()
    track_figure(run).savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def track_figure(run: Records) -> Figure:
    """The whole series if it is the user's own, its last steps, and the MSE."""
    terms = Terms.of(run.experiment)
    last = read_track(run, max(0, run.steps - _LAST), _LAST)
    title = f"The last {_LAST} of {run.steps:,} steps" if run.steps > _LAST else "All steps"
    panels = [(last, title, False)] + [(last, "", True)] * (not terms.real)
    if terms.shows_whole and run.steps > _LAST:
        whole = read_track(run, 0, _MOST_POINTS)
        every = int(whole.steps[1])
        thinned = f", one in {every} shown" * (every > 1)
        panels.insert(0, (whole, f"All {run.steps:,} steps{thinned}", False))

    figure = Figure(figsize=(9, 2.25 * (len(panels) + 1)), layout="constrained")
    *tracks, errors = figure.subplots(len(panels) + 1)
    for axes, (track, title, imaginary) in zip(tracks, panels, strict=True):
        keys = draw_track(axes, track, terms, run.names, imaginary)
        name = terms.name if terms.real else "imaginary part" if imaginary else "real part"
        axes.set_ylabel(with_unit(name, terms.unit), parse_math=False)
        axes.set_title(title, loc="left", fontsize=10)
        if axes is tracks[0]:
            add_legend(axes, keys)
    _draw_errors(errors, run, terms)
    mark_figure(figure, run.mark)
    return figure


@np.errstate(all="ignore")  # a damaged log may hold anything
def _draw_errors(axes: Axes, run: Records, terms: Terms) -> None:
    means = {name: drawable(values[:, 0]) for name, values in digest(run, _BINS).curves.items()}
    x, label = terms.axis(means["step"], means["time"], run.steps - 1)
    expected, erased = means["expected_mse"], means["erased"]
    keys = []
    curves = ("measured", BLUE, means["mse"]), ("expected", ORANGE, expected)
    for name, colour, values in (
        *curves,
        ("to the wired filter", GREEN, means.get("mse_to_wired", np.nan)),
    ):
        if np.isfinite(values).any():
            axes.plot(x, values, color=colour, lw=1, marker="." * (len(x) < 20))
            keys.append(Key(name, colour))
    if erased.any():
        axes.plot(x[erased > 0], expected[erased > 0], "x", color=_RED)
        keys.append(Key("has erased steps", _RED))
    axes.set(xlabel=label, xmargin=0, ylim=(0, None))
    axes.set_ylabel(with_unit("MSE", terms.squared_unit), parse_math=False)
    if keys:
        add_legend(axes, keys)
