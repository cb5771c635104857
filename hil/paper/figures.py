"""Computes and draws the paper's six figures from its equations, and writes them into a folder."""

import csv
import io
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Console
from rich.progress import track

from hil.paper import tables
from hil.plotting import render
from hil.runs.output import whole_file
from testbed.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 10_000
# The random networks drawn for one point of a figure are limited to this many, because they are all
# held in memory at once.
MAX_DRAWS = 100_000

# `_SUBJECTS` lists the paper's figures in order. Each name is that of a function in `tables` and of
# one in `plots`.
_SUBJECTS = ("mse", "sum_power", "peak_power", "approximation", "allocation", "outage")
_STEMS = [f"fig{number}_{name}" for number, name in enumerate(_SUBJECTS, start=1)]
KINDS = ("png", "pdf", "csv")


def make_figures(out: Path, draws: int = DRAWS, seed: int = 0) -> list[Path]:
    """Write each of the paper's figures as PNG, PDF and CSV, and give the files' paths. Each point
    of a figure is computed from `draws` random networks.

    Earlier figures are never overwritten, and an interrupted call leaves none behind.
    """
    if not 2 <= draws <= MAX_DRAWS:
        raise InputError(f"draws must be from 2 to {MAX_DRAWS}, not {draws}")
    if seed < 0:
        raise InputError(f"seed must be zero or more, not {seed}")
    out = Path(out)
    files = require_free(out, [f"{stem}.{kind}" for stem in _STEMS for kind in KINDS])
    with ExitStack() as stack:  # No figure's file appears until all of them are complete.
        opened = {file.name: stack.enter_context(whole_file(file)) for file in files}
        for name, content in _contents(draws, seed):
            opened[name].write(content)
    return files


def require_free(out: Path, names: list[str]) -> list[Path]:
    """Create the folder `out`, and give the paths of the files `names` in it.

    Raise InputError if the folder cannot be written or one of the files exists.
    """
    files = [out / name for name in names]
    try:
        out.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=out).close()
        for file in files:
            if file.exists():
                raise InputError(f"{file} already exists: remove it or choose another directory")
    except OSError as error:
        cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write the figures to {out}: {cause}") from None
    return files


def contents_of(stem: str, rows: list[tables.Row], figure: "Figure") -> Iterator[tuple[str, bytes]]:
    """Yield the name and the bytes of a figure's CSV, PNG and PDF files."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    yield f"{stem}.csv", text.getvalue().encode()
    for kind in ("png", "pdf"):
        yield f"{stem}.{kind}", render(figure, kind)


def _contents(draws: int, seed: int) -> Iterator[tuple[str, bytes]]:
    """Compute and draw the six figures, and give the name and the bytes of each file."""
    # The drawing code is imported here, because matplotlib is slow to load.
    from hil.paper import plots

    figures = list(zip(_SUBJECTS, _STEMS, strict=True))
    for name, stem in track(figures, "Figures", console=Console(stderr=True)):
        # Each figure starts from the same seed, so figures 2 and 3 show the same networks.
        rows = list(getattr(tables, name)(np.random.default_rng(seed), draws))
        yield from contents_of(stem, rows, getattr(plots, name)(rows))
