"""Builds the report's section on a `testbed check`, from the files in the check's folder."""

import csv
import re
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import Struct

from hil.plotting import BLUE, INK, ORANGE, node_colours
from hil.report.charts import chart, chart_grid
from hil.report.failure import radios_section
from hil.report.markup import Html, join, number, table, tag, tiles
from hil.runs.inventory import read_inventory
from hil.runs.views.spectrum import label_spectrum
from hil.runs.views.track import Key, draw_lines
from testbed.errors import DAMAGE, InputError, short
from testbed.experiment import loads
from testbed.experiment.schema import Air
from testbed.radio.driver import says_simulated
from testbed.recording import format as fmt

CHECK, SPECTRUM, TWIN = "check.json", "spectrum.csv", "twin.yaml"  # the files in a check's folder
_MOST_BYTES = 1 << 24  # the most bytes that are read from one of a check's files
_MOST_ROWS = 2000
_MOST_SPECTRA = 8  # the most nodes in a spectrum's chart, and the most antennas charted
_SCHEMES = {
    "coherent": "Coherent access",
    "subset": "Best subset",
    "orthogonal": "Orthogonal access",
}


# `_Row`, `_Outcome`, `_Forecast` and `_Check` declare the fields of check.json that the report
# shows. Files from earlier releases lack some of the fields.
class _Row(Struct):
    check: str
    subject: str
    status: Literal["ok", "advice", "FAIL", "-"]
    found: str
    cure: str = ""


class _Outcome(Struct):
    mse: float | None
    power: float | None
    nodes: list[str]


class _Forecast(Struct):
    step_rate: float
    coherent: _Outcome
    subset: _Outcome
    orthogonal: _Outcome
    recommended: str


class _Check(Struct):
    passed: bool
    rows: list[_Row]
    radios: list[dict[str, Any]] = []
    created: str = ""
    versions: dict[str, str] = {}
    overrides: list[str] = []
    coherence: float | None = None
    delay: float | None = None
    erased: float = 0.0
    air_time: float = 0.0
    delay_costs: list[dict[Literal["delay", "cost"], float]] = []
    forecast: _Forecast | None = None


def is_check(folder: Path) -> bool:
    """Whether `folder` holds the results of a `testbed check`."""
    return (folder / CHECK).is_file()


def check_section(folder: Path) -> Html:
    """Give the report's HTML section on the check in `folder`: its verdict, findings, charts and
    recommended settings.
    """
    try:
        check = msgspec.json.decode(_read(folder / CHECK), type=_Check)
    except (OSError, *DAMAGE) as error:
        raise InputError(f"cannot read {folder / CHECK}: {short(error)}") from None
    simulated = any(says_simulated(str(radio.get("model"))) for radio in check.radios)
    mark = "simulated" if simulated else ""
    versions = [f"{name} {version}" for name, version in check.versions.items()]
    facts = ["a check", mark, check.created, *versions]
    parts = [
        tag("h2", short(folder.resolve().name, 60)),
        tag("p", short(" · ".join(filter(None, facts)), 400), class_="facts"),
    ]
    if failed := [_name(row) for row in check.rows if row.status == "FAIL"]:
        parts.append(tag("p", short(f"The check failed: {'; '.join(failed)}.", 600), class_="note"))
    rows = [
        (_status(row), short(_name(row)), short(row.found, 400), short(row.cure, 1000))
        for row in check.rows[:_MOST_ROWS]
    ]
    parts += [
        _tiles(check),
        tag("h3", "Findings"),
        table(("Status", "Row", "Found", "Remedy"), rows, "text"),
    ]
    air, scale = _settings(folder)
    spectra = _by_antenna(_spectra(folder))
    parts.append(
        chart_grid(
            *(chart(title, mark, _draw_spectra, each, air) for title, each in spectra.items()),
            chart("Coherence lost to the feedback delay", mark, _draw_costs, check),
        )
    )
    parts += [_forecast(check.forecast, scale), _recommendation(folder, check)]
    if inventory := read_inventory(folder):
        parts.append(radios_section(inventory))
    return tag("section", *parts)


def _read(path: Path) -> bytes:
    if not path.is_file():  # Only regular files are read, since opening a named pipe would hang.
        raise FileNotFoundError(path)
    with path.open("rb") as file:
        return file.read(_MOST_BYTES)


def _name(row: _Row) -> str:
    return f"{row.check}, {row.subject}" if row.subject else row.check


def _status(row: _Row) -> Html:
    colours = {"FAIL": "var(--red)", "advice": "var(--orange)", "ok": "var(--green)"}
    return tag("b", row.status, style=f"color:{colours.get(row.status, 'inherit')}")


def _tiles(check: _Check) -> Html:
    advice = sum(row.status == "advice" for row in check.rows)
    boxes = [("Verdict", "passed" if check.passed else "failed", f"rows with advice: {advice}")]
    if check.air_time:
        delay = number(check.delay and check.delay * 1e3, ".1f")
        boxes += [
            ("Coherence", number(check.coherence, ".3f"), "estimated from the pilots"),
            ("Feedback delay", f"{delay} ms", "from a pilot to its effect"),
            ("Erased frames", number(check.erased, ".1%"), "with all nodes on"),
        ]
    return tiles(boxes)


def _settings(folder: Path) -> tuple[Air | None, float]:
    """Give the `air` section and `process.scale` of the experiment that was checked, or (None, 1.0)
    if its file cannot be read.
    """
    try:
        experiment = loads(_read(folder / fmt.EXPERIMENT).decode())
    except (OSError, InputError, *DAMAGE):
        return None, 1.0
    return experiment.air, experiment.process.scale


def _spectra(folder: Path) -> dict[str, np.ndarray]:
    """Read a check's spectrum.csv into a dict of columns, which is empty if the file is absent or
    damaged.
    """
    try:
        head, *rows = csv.reader(_read(folder / SPECTRUM).decode().splitlines(keepends=True))
        return dict(zip(head, np.array(rows, float).T, strict=True))
    except (OSError, ValueError, csv.Error):
        return {}


def _by_antenna(columns: dict[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
    """Group the columns of spectrum.csv by antenna.

    Each group is keyed by its chart's title, and begins with the column of frequencies.
    """
    antennas: dict[str, dict[str, np.ndarray]] = {}
    for head, column in list(columns.items())[1:]:
        further = re.fullmatch("antenna([0-9]{1,3})_(.*)", head, re.DOTALL)
        number, name = further.groups() if further else ("1", head)
        antennas.setdefault(number, dict([next(iter(columns.items()))]))[name] = column
    if len(antennas) < 2:
        return {"Spectrum": columns}
    return {f"Spectrum at antenna {n}": antennas[n] for n in list(antennas)[:_MOST_SPECTRA]}


def _draw_spectra(axes: Any, spectra: dict[str, np.ndarray], air: Air | None) -> list[Key]:
    if air is None or len(spectra) < 2:
        return []
    (_, offsets), (_, silent), *alone = spectra.items()
    lines = [
        (name.removeprefix("only_").removesuffix("_dbfs"), colour, offsets / 1e3, levels)
        for (name, levels), colour in zip(alone, node_colours(len(alone)), strict=True)
    ]
    lines = [*lines[:_MOST_SPECTRA], ("all silent", INK, offsets / 1e3, silent)]
    keys = draw_lines(axes, lines, linewidth=0.7)
    label_spectrum([axes], air)
    return keys


def _draw_costs(axes: Any, check: _Check) -> list[Key]:
    delays, costs = (
        np.array([point.get(name, np.nan) for point in check.delay_costs[:_MOST_ROWS]])
        for name in ("delay", "cost")
    )
    if not len(delays):
        return []
    keys = draw_lines(axes, [("predicted from the pilots", BLUE, delays * 1e3, costs * 100)])
    if check.delay is not None:
        axes.axvline(check.delay * 1e3, color=ORANGE, linewidth=1)
        keys.append(("this queue", ORANGE))
    axes.set(xlabel="Feedback delay (ms)", ylabel="%")
    return keys


def _forecast(forecast: _Forecast | None, scale: float) -> Html:
    if forecast is None:
        return Html()
    rows = []
    for name, label in _SCHEMES.items():
        outcome = getattr(forecast, name)
        mse, best = outcome.mse and outcome.mse * scale**2, name == forecast.recommended
        nodes = short(", ".join(outcome.nodes))
        rows.append(
            (f"{label} (best)" if best else label, number(mse), number(outcome.power), nodes)
        )
    title = f"Predicted MSE with no slips, at {forecast.step_rate:g} steps a second"
    return join([tag("h3", title), table(("Scheme", "MSE", "Power", "Nodes"), rows, "text")])


def _recommendation(folder: Path, check: _Check) -> Html:
    parts = []
    if check.overrides:
        options = " ".join(f"--set {change}" for change in check.overrides)
        parts += [tag("h3", "Recommended"), tag("p", tag("code", short(options, 20_000)))]
    if (folder / TWIN).is_file():
        try:
            twin = tag("pre", _read(folder / TWIN)[:100_000].decode(errors="replace"))
        except OSError:
            return join(parts)
        parts.append(tag("details", tag("summary", f"{TWIN}: this bench as a simulation"), twin))
    return join(parts)
