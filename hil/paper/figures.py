"""Write the six figures into a directory."""

import csv
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from rich.console import Console
from rich.progress import track

from hil.paper import tables
from testbed.errors import InputError

DRAWS = 10_000
MAX_DRAWS = 100_000  # the draws of one point are in memory at once

# In the paper's order. Each is a function in `tables` and one in `plots`.
_FIGURES = ("mse", "sum_power", "peak_power", "approximation", "allocation", "outage")
_STEMS = [f"fig{number}_{name}" for number, name in enumerate(_FIGURES, start=1)]


def make_figures(out: Path, draws: int = DRAWS, seed: int = 0) -> list[Path]:
    """Write each figure as PNG, PDF and CSV, from `draws` networks a point. Returns the files.

    Earlier figures are never overwritten, and an interrupted call leaves none behind.
    """
    if not 2 <= draws <= MAX_DRAWS:
        raise InputError(f"draws must be from 2 to {MAX_DRAWS}, not {draws}")
    if seed < 0:
        raise InputError(f"seed must be zero or more, not {seed}")
    out = Path(out)
    files = [out / f"{stem}.{kind}" for stem in _STEMS for kind in ("png", "pdf", "csv")]
    try:
        out.mkdir(parents=True, exist_ok=True)
        for file in files:
            if file.exists():
                raise InputError(f"{file} already exists: remove it or choose another directory")
        with TemporaryDirectory(dir=out, prefix=".unfinished-") as scratch:
            _write_all(Path(scratch), draws, seed)
            for file in files:
                Path(scratch, file.name).rename(file)
    except OSError as error:
        cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write the figures to {out}: {cause}") from None
    return files


def _write_all(folder: Path, draws: int, seed: int) -> None:
    from hil.paper import plots  # matplotlib is slow to import

    figures = list(zip(_FIGURES, _STEMS, strict=True))
    for name, stem in track(figures, "Figures", console=Console(stderr=True)):
        # Each starts from the seed, so figures 2 and 3 show the same networks.
        rows = list(getattr(tables, name)(np.random.default_rng(seed), draws))
        with (folder / f"{stem}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        figure = getattr(plots, name)(rows)
        figure.savefig(folder / f"{stem}.png", dpi=150)
        figure.savefig(folder / f"{stem}.pdf")
