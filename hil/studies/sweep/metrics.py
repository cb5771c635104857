"""The user's own figures: functions from a Run to a number, each a column of the tables."""

import contextlib
import hashlib
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from hil.runs.reading.run import Run
from hil.studies.series.journal import Scores
from hil.studies.sweep.digests import module_digest
from testbed.errors import InputError, UserCodeError, UserCodeHung, storable
from testbed.usercode import plugins
from testbed.usercode.objects import OBJECTS, pickled_anyhow

Given = Callable[[Run], Any] | str  # a function, or its MODULE:FUNCTION
Metrics = Given | Sequence[Given] | Mapping[str, Given]


class Metric(msgspec.Struct, frozen=True):
    """A user's function from a Run to a number, in a form that can be sent to a worker."""

    column: str
    name: str  # MODULE:FUNCTION
    digest: str  # of the function's code
    folder: bytes = b""  # where the function's module is looked for first
    pickle: bytes = b""  # the function itself, if a program passed it

    def load(self) -> Callable[[Run], Any]:
        folder = os.fsdecode(self.folder) or None
        return plugins.load_guarded(self.name, f"metric {self.column}", folder, self.pickle)

    def has_changed(self) -> bool:
        """Whether the function's file has been edited since `digest` was taken."""
        folder = os.fsdecode(self.folder) or None
        return not self.pickle and _metric(self.column, self.name, folder).digest != self.digest

    def of(self, run: Run) -> float | None:
        """Give the run's value, or None if not finite. Raises UserCodeError or UserCodeHung."""
        # The function gets a Run of its own, whose arrays it may change.
        with contextlib.chdir("."):  # The metric may change the working directory.
            value = self.load()(Run(run.folder))
        if value is None:
            return None
        is_plain = isinstance(value, int | float | np.ndarray | np.generic)
        if not is_plain or np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
            shown = " ".join(repr(value)[:60].split())
            raise UserCodeError(f"metric {self.column} must give one real number, not {shown}")
        return float(value) if math.isfinite(value) else None


def unscored(scores: Scores, metrics: Iterable[Metric]) -> list[Metric]:
    """Give the metrics whose present code has not scored the run."""
    return [each for each in metrics if scores.digests.get(each.column) != each.digest]


def score(run: Run, metrics: Iterable[Metric]) -> Scores:
    """Apply each metric to a run. A metric's failure is recorded, and the others go on."""
    scores = Scores({}, {}, [])
    for metric in metrics:
        try:
            scores.values[metric.column] = metric.of(run)
            scores.digests[metric.column] = metric.digest
        except (UserCodeError, UserCodeHung) as error:
            scores.errors.append(storable(str(error)))
    return scores


def make_metrics(given: Metrics, folder: str | None) -> list[Metric]:
    """Make the metrics and load each once, so that a wrong name is found before anything runs."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        many = isinstance(given, Iterable) and not isinstance(given, str)
        codes: list[Any] = list(given) if many else [given]  # type: ignore[arg-type]
        pairs = [(_column(code), code) for code in codes]
    metrics = [_metric(column, code, folder) for column, code in pairs]
    for metric in metrics:
        metric.load()
    return metrics


def _column(code: Any) -> str:
    if isinstance(code, str):
        return code.rpartition(":")[2]
    code = getattr(code, "func", code)  # of a functools.partial
    return str(getattr(code, "__name__", type(code).__name__)).strip("<>")


def _metric(column: Any, code: Any, folder: str | None) -> Metric:
    if isinstance(code, str):
        if not re.fullmatch(r"\w+(\.\w+)*:\w+", code):
            raise InputError(f"--metric {code!r}: write MODULE:FUNCTION, as mine:worst_error")
        name, pickle = code, b""
        content = code.encode() + module_digest(code.partition(":")[0], folder)
    elif callable(code):
        name = f"{OBJECTS}:{column}"
        content = pickle = pickled_anyhow(code, f"metric {column}")
    else:
        raise InputError(f"a metric is a function from a Run to a number, not {code!r:.60}")
    if not (isinstance(column, str) and column and column.isprintable()):
        raise InputError(f"a metric's name must be text on one line, not {column!r:.60}")
    digest = hashlib.sha256(content).hexdigest()[:16]
    return Metric(column, name, digest, os.fsencode(folder or ""), pickle)
