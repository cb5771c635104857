"""Computes the user's metrics: functions from a Run to a number, which become a sweep's columns."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from hil.runs.reading.run import Run
from hil.studies.series.journal import Scores
from hil.studies.sweep.functions import UserFunction, as_cell, title_of
from testbed.errors import InputError, UserCodeError, UserCodeHung, storable

Given = Callable[[Run], Any] | str  # a function, or its MODULE:FUNCTION
Metrics = Given | Sequence[Given] | Mapping[str, Given]


def unscored(scores: Scores, metrics: Iterable[UserFunction]) -> list[UserFunction]:
    """Give the metrics that have no value in `scores`, or only one from an earlier version of their
    code."""
    return [each for each in metrics if scores.digests.get(each.title) != each.digest]


def score(run: Run, metrics: Iterable[UserFunction]) -> Scores:
    """Apply each metric to a run. A metric's failure is recorded, and the others go on."""
    scores = Scores({}, {}, [])
    for metric in metrics:
        try:
            # The working directory is restored after each metric, and each metric gets a Run of its
            # own, because a metric might change the directory or the Run's arrays.
            with contextlib.chdir("."):
                value = metric.load()(Run(run.folder))
            scores.values[metric.title] = as_cell(value, metric.label)
            scores.digests[metric.title] = metric.digest
        except (UserCodeError, UserCodeHung) as error:
            scores.errors.append(storable(str(error)))
    return scores


def make_metrics(given: Metrics, folder: str | None) -> list[UserFunction]:
    """Turn the user's metrics into UserFunctions.

    Each is loaded once, so that a wrong name is found before anything runs.
    """
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        many = isinstance(given, Iterable) and not isinstance(given, str)
        codes: list[Any] = list(given) if many else [given]  # type: ignore[arg-type]
        pairs = [(title_of(code), code) for code in codes]
    metrics = []
    for column, code in pairs:
        metrics.append(UserFunction.of("metric", column, code, folder))
        if not (isinstance(column, str) and column and column.isprintable()):
            raise InputError(f"a metric's name must be text on one line, not {column!r:.60}")
        metrics[-1].load()
    return metrics
