"""What a sweep leaves: its tables, its figure and its warnings."""

from dataclasses import dataclass, field
from pathlib import Path

from hil.sweep.table import Row


@dataclass(frozen=True)
class Sweep:
    """`pandas.DataFrame(sweep.means)` makes a data frame of either table."""

    folder: Path
    rows: list[Row] = field(repr=False)  # of sweep.csv: one for each run
    means: list[Row] = field(repr=False)  # of means.csv: one for each point
    warnings: list[str]
    problems: list[str]  # of runs that failed or are missing

    @property
    def table(self) -> Path:
        return self.folder / "sweep.csv"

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

    def _repr_png_(self) -> bytes:
        """Jupyter shows this."""
        return self.plot.read_bytes()
