"""Puts the page together and writes it."""

from collections.abc import Sequence
from pathlib import Path

from hil.report.comparison import comparison
from hil.report.markup import Html, short, tag
from hil.report.single import run_section
from hil.runs.output import require_free, whole_file
from hil.runs.reading.digest import digest
from hil.runs.reading.run import Run
from testbed.errors import InputError

_MARK = "af-testbed report"
_MOST_BINS = 300
_NODE_POINTS = 20_000  # over all nodes and runs, which bounds the size of the page
# Should any text ever get through unescaped, it can still neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    folders: Sequence[Path | str], out: Path | str | None = None, force: bool = False
) -> Path:
    """Write the report, and return its path.

    An earlier report is replaced. Any other file at `out` is replaced only with `force`.
    """
    if not folders:
        raise InputError("name at least one run directory")
    runs = [Run(folder) for folder in folders]
    path = Path(out) if out else runs[0].folder / "report.html"
    require_free(path, force or not out, _MARK)
    with whole_file(path) as file:
        file.write(page(runs).encode(errors="replace"))
    return path


def page(runs: list[Run]) -> str:
    labels = [short(run.folder.resolve().name, 60) for run in runs]
    if len(set(labels)) < len(labels):
        labels = [f"{number}: {short(run.folder)}" for number, run in enumerate(runs, start=1)]
    bins = min(_MOST_BINS, max(20, _NODE_POINTS // sum(len(run.names) for run in runs)))
    digests = [digest(run, bins) for run in runs]
    tracks = not any(run.sums for run in runs)
    sections = [comparison(runs, digests, labels)] if len(runs) > 1 and tracks else []
    sections += map(run_section, runs, digests, labels)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content=_MARK),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", short(f"{_MARK}: {', '.join(labels)}")),
        tag("style", Html(Path(__file__).with_name("style.css").read_text("utf-8"))),
    )
    body = tag("body", tag("main", tag("h1", _MARK), *sections))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
