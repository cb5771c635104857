"""Builds the report's section on a failed run: the reason, the spectrum, the nodes and the
radios.
"""

from collections import Counter
from typing import Any

import numpy as np

from hil.plotting import GREY, INK
from hil.report.charts import chart, chart_grid
from hil.report.markup import Html, join, number, table, tag
from hil.runs.capture.failed import Levels, last_levels
from hil.runs.failure import Heard, diagnosis, read_heard
from hil.runs.inventory import Inventory, read_inventory
from hil.runs.reading.run import Run
from hil.runs.views.spectrum import FREQUENCIES, label_spectrum
from hil.runs.views.terms import figure_mark
from hil.runs.views.track import Key, draw_lines
from testbed.errors import short
from testbed.experiment.schema import Air
from testbed.recording.format import EventKind

_LONGEST_REASON = 20_000  # the most characters of a failure's reason that the report shows
_MOST_ROWS = 300  # the most rows in a table of nodes, of radios, or of one radio's attributes
_MOST_SPECTRA = 8  # the most antennas whose spectra are drawn
_MOST_LISTINGS = 16  # the most radios whose attributes are listed
_SETBACKS = (EventKind.DROPPED, EventKind.NOT_LOCKED, EventKind.IGNORED)


def failure_section(run: Run) -> Html:
    """Give the report's section on a failed run: the reason, the spectrum, the nodes and the
    radios. It is empty if the run did not fail."""
    if not (reason := diagnosis(run)):
        return Html()
    parts = [tag("h3", "Why it failed"), tag("pre", reason[:_LONGEST_REASON], class_="failure")]
    antennas, air = last_levels(run.folder)[:_MOST_SPECTRA], run.experiment.air
    for levels in antennas:
        title = f"Spectrum{levels.place or ' at the fusion center'}"
        spectrum = chart(title, figure_mark(run), _draw_spectrum, levels, air, wide=True)
        parts += [chart_grid(spectrum), tag("p", f"{levels}.", class_="facts")]
    if not antennas and run.header.kind == "air":
        parts.append(tag("p", "No samples were kept, so there is no spectrum.", class_="facts"))
    if heard := read_heard(run.folder):
        parts += [tag("h3", "What was heard of each node"), _heard_table(run, heard)]
    if inventory := read_inventory(run.folder):
        parts.append(radios_section(inventory))
    return join(parts)


def radios_section(inventory: Inventory) -> Html:
    """Give an HTML table of the radios in radios.json, and a collapsible list of each one's
    attributes.
    """
    radios, rows, listings = inventory.radios[:_MOST_ROWS], [], []
    for radio in radios:
        about = [radio.info.model, radio.info.firmware] if radio.info else ["", ""]
        place = f"{radio.uri} on {radio.host}" if radio.host else radio.uri
        versions = ", ".join(f"{name} {version}" for name, version in radio.libraries.items())
        rows.append([short(x, 400) for x in (radio.label, place, *about, versions, radio.error)])
    for radio in [radio for radio in radios if radio.attributes][:_MOST_LISTINGS]:
        values = [list(map(short, pair)) for pair in list(radio.attributes.items())[:_MOST_ROWS]]
        title = tag("summary", f"Attributes of {short(radio.label)}, after powering down")
        listings.append(tag("details", title, table((), values, "text")))
    if not rows:
        return Html()
    heads = ["Radio", "Address", "Model", "Firmware", "Libraries", "Trouble"]
    return join([tag("h3", "Radios"), table(heads, rows, "text"), *listings])


def _draw_spectrum(axes: Any, levels: Levels, air: Air) -> list[Key]:
    khz = FREQUENCIES * air.sample_rate / 1e3
    lines = [("highest", GREY, khz, levels.highest), ("mean", INK, khz, levels.mean)]
    keys = draw_lines(axes, lines, linewidth=0.7)
    label_spectrum([axes], air)
    if np.isfinite(floor := float(np.median(levels.mean))):
        axes.set_ylim(min(floor, 0) - 10, 5)
    return keys


def _heard_table(run: Run, heard: Heard) -> Html:
    setbacks = Counter(event.node for event in run.events() if event.kind in _SETBACKS)
    rows = [
        (
            short(node.name, 64),
            node.state,
            number(node.level, ".0f"),
            number(node.snr, ".1f"),
            number(node.offset, ",.0f"),
            number(setbacks[node.name]),
            short(node.reason, 600),
        )
        for node in heard.nodes[:_MOST_ROWS]
    ]
    heads = ("Node", "State", "Pilots (dBFS)", "SNR (dB)", "Offset (Hz)", "Locks failed", "Why")
    return table(heads, rows, "text")
