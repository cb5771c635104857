"""The part of the page that is about a bench's sums."""

import numpy as np

from hil.report.charts import Line, chart
from hil.report.markup import Html, join, number, short, table, tag, tiles
from hil.runs.reading.run import Run
from hil.runs.reading.sums import decibels, sum_figures
from hil.runs.views.track import BLUE, ORANGE

_LISTED = 200  # calls
_MOST_POINTS = 2000


def sums_section(run: Run) -> Html:
    figures, calls = sum_figures(run.sums), run.sums
    causes = ", ".join(f"{short(x, 40)} {n:,}" for x, n in list(figures["repeats"].items())[:12])
    expected = f"{number(figures['expected_nmse_db'], '.1f')} dB expected"
    boxes = [
        ("Calls", number(figures["calls"]), f"{figures['failed_calls']} failed"),
        ("NMSE (dB)", number(figures["nmse_db"], ".1f"), expected),
        ("Numbers a second", number(figures["numbers_per_second"], ",.0f"), "of air, in the calls"),
        ("Frames", number(figures["frames"]), f"sent again: {causes or 'none'}"),
    ]
    shown = calls[:: -(-len(calls) // _MOST_POINTS)]

    def plot(title: str, scale: str, *series: tuple[str, str, list]) -> Html:
        x = np.array([call.call for call in shown], float)
        lines = [Line(label, colour, x, np.array(y, float)) for label, colour, y in series]
        return chart(title, lines, scale=scale, across="call", mark=run.mark)

    measured = ("measured", BLUE, [decibels(x.mse, x.mean_square) for x in shown])
    stated = ("expected", ORANGE, [decibels(x.expected_mse, x.mean_square) for x in shown])
    charts = [
        plot("NMSE (dB)", "free", measured, stated),
        plot("Air time (s)", "size", ("", BLUE, [x.air_time or None for x in shown])),
    ]
    head = ("Call", "Length", "Nodes", "Air time (s)", "Repeats", "NMSE (dB)", "Expected (dB)", "")
    rows = [
        (
            *map(number, (x.call, x.length, len(x.nodes), x.air_time, sum(x.repeats.values()))),
            *(number(decibels(error, x.mean_square), ".1f") for error in (x.mse, x.expected_mse)),
            short(x.failure, 300),
        )
        for x in calls[:_LISTED]
    ]
    listing = tag("details", tag("summary", f"The first {len(rows)} calls"), table(head, rows))
    return join([tiles(boxes), tag("h3", "Sums"), tag("div", *charts, class_="charts"), listing])
