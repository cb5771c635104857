"""The names, units and time axis with which the tracked quantity is shown."""

import msgspec
import numpy as np

from hil.runs.reading.records import Records
from testbed.arrays import Real
from testbed.experiment import Experiment
from testbed.experiment.sharing import sharing_note

# A Gaussian error lies within this many standard deviations 95% of the time.
_DEVIATIONS = 1.959964
_TIME_UNITS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0))
# A time axis uses days, hours or minutes only if it spans at least this many of that unit.
_LEAST_SPAN = 3.0


class Terms(msgspec.Struct, frozen=True):
    """How to name and scale the tracked quantity in plots and tables."""

    real: bool = False
    recorded: bool = False  # whether the data is the user's own, from a table or sensors
    tabled: bool = False  # whether each step is a row of a table
    name: str = "value"  # the tracked quantity's name on a plot's axis
    unit: str = ""
    interval: float | None = None  # s between readings

    @classmethod
    def of(cls, experiment: Experiment) -> "Terms":
        process = experiment.process
        tabled = bool(process.source or process.readings)
        sensed = experiment.has_samples and any(node.sensor for node in experiment.nodes)
        unit, column = (process.unit or "")[:40], (process.column or "")[:40]
        name = column if column and not column.isdecimal() else "value"
        name = name.removesuffix(f"({unit})").removesuffix(f"[{unit}]").strip() or "value"
        return cls(bool(process.real), tabled or sensed, tabled, name, unit, process.interval)

    @property
    def shows_whole(self) -> bool:
        """Whether to plot the whole series, and not only its last steps. A generated series looks
        the same throughout, so it is not plotted whole."""
        return self.recorded or self.interval is not None

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts that get separate plots: the real and imaginary parts, or one
        empty name for a real quantity."""
        return ("",) if self.real else ("real part", "imaginary part")

    @property
    def squared_unit(self) -> str:
        """The unit of an MSE, such as K². It is empty if the readings have no unit."""
        return self.unit and (f"{self.unit}²" if len(self.unit) < 3 else f"({self.unit})²")

    def band(self, mse: Real) -> Real:
        """Give the half-width of the 95% band about an estimate with this MSE. The real and
        imaginary parts of a complex estimate each have half of the MSE."""
        return _DEVIATIONS * np.sqrt(mse / (1 if self.real else 2))

    def axis(self, steps: Real, air_times: Real, last_step: float) -> tuple[Real, str]:
        """Give the x coordinate of each step in a plot of the track, and the x axis's label."""
        if self.interval is None:
            return (steps, "reading") if self.tabled else (air_times, "air time (s)")
        span = last_step * self.interval
        name, size = next((u for u in _TIME_UNITS if span >= _LEAST_SPAN * u[1]), ("s", 1.0))
        return steps * (self.interval / size), f"time ({name})"


def with_unit(name: str, unit: str) -> str:
    """An axis label such as "value (K)", or only the name if there is no unit."""
    return f"{name} ({unit})" if unit and unit[0] != "(" else f"{name} {unit}".rstrip()


def figure_mark(run: Records) -> str:
    """The words in the corner of a run's figures, such as "simulated, 30 nodes on 2 radios"."""
    return ", ".join(filter(None, [run.mark.partition(":")[0], sharing_note(run.experiment)]))
