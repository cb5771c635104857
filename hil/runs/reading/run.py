"""A stored run as users see it: its summary, and its arrays in memory."""

import base64
import html
import json
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np

from hil.runs.reading.records import Records
from hil.runs.summary import left_on, summarise
from hil.runs.views.table import summary_rows
from testbed.arrays import Complex, Flags, Real
from testbed.errors import InputError
from testbed.experiment.sharing import transmitters
from testbed.recording import format as fmt

T = TypeVar("T")


class _Array(Generic[T]):
    """An attribute that gives the export's array of the same name, or None if the run has none."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, run: "Run | None", owner: type) -> T:
        return cast(T, self if run is None else run.arrays.get(self._name))


class Run(Records):
    """A stored run. The arrays of an export are its attributes, read when first used."""

    time, expected_mse, erased = _Array[Real](), _Array[Real](), _Array[Flags]()
    theta, estimate = _Array[Complex](), _Array[Complex]()
    channel, gains = _Array[Complex](), _Array[Complex]()
    true_channel, wired = _Array[Complex | None](), _Array[Complex | None]()
    received, effective_gain = _Array[Complex | None](), _Array[Complex | None]()
    noise_variance, readings = _Array[Real | None](), _Array[Complex | None]()
    antenna_channels = _Array[Complex | None]()
    logger_time, logger_line = _Array[Real | None](), _Array[Real | None]()

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The run's figures from summary.json. They are computed afresh from the logs if that file
        is missing or counts other steps than the logs do."""
        try:
            stored = json.loads(self.read_text(fmt.SUMMARY))
        except (InputError, ValueError, RecursionError):
            return summarise(self)
        fits = isinstance(stored, dict) and stored.get("steps") == self.steps
        if not fits:
            return summarise(self)
        # The summary's keys that earlier releases did not store are filled in here.
        newer = {"simulated": bool(self.mark), "left_on": left_on(self), "failure": None}
        return newer | {"transmitters": len(transmitters(self.experiment))} | stored

    @property
    def warnings(self) -> list[str]:
        """The texts of the run's warnings, in order.

        A warning about a node begins with the node's name.
        """
        return [x.message for x in self.events() if x.is_warning and x.kind != fmt.EventKind.FAILED]

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """All of the run's arrays by name, as an export has them, loaded into memory."""
        arrays = {name: np.empty(*shape) for name, shape in self.shapes().items()}
        first = 0
        for chunk in self.chunks():
            for name, values in chunk.items():
                arrays[name][first : first + len(values)] = values
            first += len(chunk["time"])
        return arrays

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self.steps} steps, nodes {', '.join(self.names)}>"

    def _repr_html_(self) -> str:
        """Give the HTML that Jupyter shows for a run: the summary, the warnings and the plot."""
        rows = [*summary_rows(self, self.summary), *(("warning", text) for text in self.warnings)]
        left = 'style="text-align:left"'
        cells = (
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in rows
        )
        picture = self._repr_png_()
        source = base64.b64encode(picture or b"").decode()
        image = f'<img alt="The track" src="data:image/png;base64,{source}">' if picture else ""
        return f"<table>{''.join(cells)}</table>{image}"

    def _repr_png_(self) -> bytes | None:
        from hil.runs.views.plot import track_png  # matplotlib is slow to import

        return track_png(self) if self.steps else None
