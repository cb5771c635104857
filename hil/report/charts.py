"""Charts as embedded SVG, with their titles and legends in HTML."""

import base64
from collections.abc import Callable
from typing import Any

from hil import plotting
from hil.report.markup import Html, swatch, tag
from hil.runs.views.track import Key
from testbed.errors import short

_MOST_KEYS = 12


@plotting.style()
def chart(
    title: str, mark: str, draw: Callable[..., list[Key]], *data: Any, wide: bool = False
) -> Html:
    """Give the HTML of the chart that `draw(axes, *data)` plots, which is empty if no line is
    plotted.

    `draw` returns the legend's entries. `mark` is a text for the chart's corner, such as
    "simulated".
    """
    width = 10 if wide else 4.9
    figure = plotting.new_figure(width, 2.3, arrange=False)
    axes = figure.add_axes((0.65 / width, 0.18, 1 - 0.85 / width, 0.75))
    legend = [swatch(colour, short(label)) for label, colour in draw(axes, *data)]
    if not axes.lines:
        return Html()
    if len(legend) > _MOST_KEYS:
        legend = [tag("span", "colours as in the table")]
    plotting.mark_figure(figure, mark)
    svg = base64.b64encode(plotting.render(figure, "svg")).decode()
    image = tag("img", src=f"data:image/svg+xml;base64,{svg}", alt=title)
    caption = tag("figcaption", tag("b", title), *legend)
    return tag("figure", caption, image, class_="wide" if wide else "")


def chart_grid(*charts: Html) -> Html:
    """Lay charts out side by side."""
    return tag("div", *charts, class_="charts")
