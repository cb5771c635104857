"""Assembles the HTML report from its sections, and writes it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from hil.plotting import BLUE, GREEN, INK, ORANGE, RED, WINE, colours
from hil.report.charts import chart, chart_grid
from hil.report.check import check_section, is_check
from hil.report.markup import Html, number, swatch, table, tag
from hil.report.single import run_section
from hil.runs.output import require_free, whole_file
from hil.runs.reading.digest import Digest, digest
from hil.runs.reading.run import Run
from hil.runs.views.track import draw_lines
from testbed.errors import InputError, short
from testbed.experiment import dumps
from testbed.experiment.sharing import has_shared_radio, sharing_note

_MARK = "af-testbed report"
# A report's curves have at most this many points, each the mean over a stretch of the run.
_MOST_BINS = 300
_NODE_POINTS = 20_000  # the most points in all nodes' curves together, to limit the page's size
# The report has a strict Content-Security-Policy, so that even text that got through unescaped
# could neither run a script nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COLOURS = f"--ink:{INK};--blue:{BLUE};--green:{GREEN};--orange:{ORANGE};--red:{RED};--wine:{WINE}"
_MOST_DIFFERENCES = 60
_COLUMNS = {
    "steps": "Steps",
    "erased_steps": "Erased",
    "mse": "Measured MSE",
    "expected_mse": "Expected MSE",
    "ideal_mse": "Ideal MSE",
    "mse_over_expected": "MSE over expected",
    "consistency": "Consistency",
    "coherence": "Coherence",
    "feedback_delay": "Feedback delay (s)",
    "late_fraction": "Late frames",
    "total_power": "Total power",
    "total_power_dbm": "Total TX power (dBm)",
    "snr_db": "SNR (dB)",
    "infeasible_frames": "Frames with target out of reach",
}
_CHARTS = (
    ("mse", "Measured MSE", "magnitude"),
    ("expected_mse", "Expected MSE", "magnitude"),
    ("coherence", "Coherence", "share"),
    ("power", "Total power", "magnitude"),
)


def write_report(
    folders: Sequence[Path | str], out: Path | str | None = None, force: bool = False
) -> Path:
    """Write an HTML report on the runs and checks in `folders`, and return its path.

    An earlier report is replaced. Any other file at `out` is replaced only with `force`.
    """
    if not folders:
        raise InputError("name at least one run directory")
    checks = [Path(folder) for folder in folders if is_check(Path(folder))]
    runs = [Run(folder) for folder in folders if Path(folder) not in checks]
    path = Path(out) if out else Path(folders[0]) / "report.html"
    require_free(path, force or not out, _MARK)
    with whole_file(path) as file:
        file.write(page(runs, checks).encode(errors="replace"))
    return path


def page(runs: list[Run], checks: Sequence[Path] = ()) -> str:
    """Give the whole HTML report, with a section for each of `runs` and for each check in the
    folders `checks`.
    """
    labels = [short(run.folder.resolve().name, 60) for run in runs]
    if len(set(labels)) < len(labels):
        labels = [f"{number}: {short(run.folder)}" for number, run in enumerate(runs, start=1)]
    nodes = sum(len(run.names) for run in runs)
    bins = min(_MOST_BINS, max(20, _NODE_POINTS // max(nodes, 1)))
    digests = [digest(run, bins) for run in runs]
    tracks = not any(run.sums for run in runs)
    sections = [comparison(runs, digests, labels)] if len(runs) > 1 and tracks else []
    sections += map(run_section, runs, digests, labels)
    sections += map(check_section, checks)
    labels += [short(folder.resolve().name, 60) for folder in checks]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content=_MARK),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", short(f"{_MARK}: {', '.join(labels)}")),
        tag("style", Html(Path(__file__).with_name("style.css").read_text("utf-8"))),
    )
    body = tag("body", tag("main", tag("h1", _MARK), *sections), style=_COLOURS)
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def comparison(runs: list[Run], digests: list[Digest], labels: list[str]) -> Html:
    """Give the section that compares several runs: their figures, their curves and the settings
    that differ."""
    paints = colours(len(runs))
    keys = [swatch(paint, label) for paint, label in zip(paints, labels, strict=True)]
    rows = [
        [key, *(number(run.summary.get(name)) for name in _COLUMNS), _radios(run)]
        for key, run in zip(keys, runs, strict=True)
    ]
    charts, mark = [], ""
    if any(run.mark for run in runs):
        mark = "simulated" if all(run.mark for run in runs) else "partly simulated"
    if any(has_shared_radio(run.experiment) for run in runs):
        mark = ", ".join(filter(None, [mark, "with shared radios"]))
    for name, title, scale in _CHARTS:
        lines = [
            (label, paint, digest.time, digest.curves[name].sum(axis=1))
            for label, paint, digest in zip(labels, paints, digests, strict=True)
            if name in digest.curves
        ]
        charts.append(chart(title, mark, draw_lines, lines, scale))
    return tag(
        "section",
        tag("h2", "Comparison"),
        table(["Run", *_COLUMNS.values(), "Radios"], rows),
        chart_grid(*charts),
        tag("h3", "Settings that differ"),
        _differences(runs, keys),
    )


def _radios(run: Run) -> str:
    return ", ".join(filter(None, [run.mark or "real", sharing_note(run.experiment)]))


def _differences(runs: list[Run], heads: list[Html]) -> Html:
    settings = [dict(_flat(yaml.load(dumps(run.experiment), yaml.BaseLoader))) for run in runs]
    keys = dict.fromkeys(key for each in settings for key in each)
    differing = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    if not differing:
        return tag("p", "None.", class_="facts")
    # In the table of differing settings the nodes' keys go last, because there may be so many that
    # they would crowd out the rest.
    differing.sort(key=lambda key: key.startswith("nodes."))
    rows = [
        [key, *(short(each.get(key, "\N{EN DASH}"), 80) for each in settings)]
        for key in differing[:_MOST_DIFFERENCES]
    ]
    if len(differing) > len(rows):
        rows.append([f"and {len(differing) - len(rows)} more", *[""] * len(runs)])
    return table(["Key", *heads], rows, "text")


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Flatten nested settings, and yield each as (dotted key, value)."""
    if isinstance(value, str):
        if value != "null":  # A null setting counts as absent.
            yield key[1:], value
    else:
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(inner, f"{key}.{name}")
