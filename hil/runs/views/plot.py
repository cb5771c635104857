"""Draws the plot of the track and the MSE that is saved at the end of a run."""

from matplotlib.figure import Figure

from hil import plotting
from hil.runs.reading.digest import digest
from hil.runs.reading.records import Records
from hil.runs.views.terms import Terms, figure_mark, with_unit
from hil.runs.views.track import add_legend, draw_mse, draw_track, track_panels

_MOST_POINTS = 6000
_BINS = 100


def track_png(run: Records) -> bytes:
    """The bytes of a PNG that shows the run's track and its MSE."""
    return plotting.render(track_figure(run))


@plotting.style()
def track_figure(run: Records) -> Figure:
    """Draw a run's figure: the estimate over the whole run if the data is the user's own, the
    estimate over the last steps, and the MSE.
    """
    terms = Terms.of(run.experiment)
    panels = track_panels(run, terms, _MOST_POINTS)
    figure = plotting.new_figure(8.25, 2 * (len(panels) + 1))
    *tracks, errors = figure.subplots(len(panels) + 1)
    for axes, (title, track, part) in zip(tracks, panels, strict=True):
        keys = draw_track(axes, track, terms, run.names, part)
        axes.set_ylabel(with_unit(part or terms.name, terms.unit))
        axes.set_title(title if part == terms.parts[0] else "")
        if axes is tracks[0]:
            add_legend(axes, keys)
    add_legend(errors, draw_mse(errors, digest(run, _BINS).curves, terms, run.steps - 1))
    errors.set_ylabel(with_unit("MSE", terms.squared_unit))
    plotting.mark_figure(figure, figure_mark(run))
    return figure
