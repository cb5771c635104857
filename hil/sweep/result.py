"""What a sweep leaves: its tables, its figures and its warnings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hil.sweep.table import Row

TABLE = "sweep.csv"


@dataclass(frozen=True)
class Sweep:
    """`pandas.DataFrame(sweep.means)` makes a data frame of either table."""

    folder: Path
    rows: list[Row] = field(repr=False)  # of sweep.csv: one for each run
    means: list[Row] = field(repr=False)  # of means.csv: one for each point
    warnings: list[str]
    problems: list[str]  # of runs that failed or are missing
    figures: Sequence[str] = ("mse",)  # the columns that are drawn

    @property
    def table(self) -> Path:
        return self.folder / TABLE

    @property
    def means_table(self) -> Path:
        return self.folder / "means.csv"

    @property
    def warnings_file(self) -> Path:
        return self.folder / "warnings.txt"

    @property
    def plot(self) -> Path:
        return self.folder / "sweep.png"

    @property
    def pdf(self) -> Path:
        return self.folder / "sweep.pdf"

    @property
    def plots(self) -> dict[str, Path]:
        """The PNG of each figure, by its column. Its PDF is beside it, and the first is `plot`."""
        paths = {self.figures[0]: self.plot}
        for number, name in enumerate(self.figures[1:], start=2):
            # The name of a node or a metric may hold what a file's name cannot.
            stem = name if re.fullmatch(r"[\w-]{1,100}", name) else str(number)
            paths[name] = self.folder / f"sweep-{stem}.png"
        return paths

    def _repr_png_(self) -> bytes:
        """Jupyter shows this."""
        return self.plot.read_bytes()
