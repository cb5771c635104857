"""Computes what one figure of a sweep shows: its curves, its axis labels and its title."""

import re
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hil.studies.series.journal import Outcome, Outcomes
from hil.studies.sweep.figure_options import ESTIMATED_IDEAL, IDEAL, Choices
from hil.studies.sweep.grid import Grid
from hil.studies.sweep.table import fact_of, mean_of
from testbed.errors import InputError
from testbed.experiment.sharing import sharing_note
from testbed.experiment.units import parse_number

_IDEALS = {"mse": "ideal_mse"}  # maps a measured column to the ideal one that is drawn with it
_NAMES = {
    "random_nodes.count": "Number of sensors",
    "random_nodes.power_limit": "Power limit of each sensor",
    "policy.kind": "Policy",
    "policy.total_power": "Power budget",
    "policy.target_mse": "Target MSE",
    "filter.kind": "Estimator",
    "process.alpha": "Correlation from step to step",
    "fc.noise_variance": "Noise variance at the fusion center",
    "air.access": "Access",
    "air.carrier": "Carrier frequency",
    "simulator.doppler": "Doppler shift",
    "simulator.clock_allan_deviation": "Allan deviation of the clocks",
    "simulator.clock_drift": "Drift of the clocks",
    "simulator.channel_error": "Relative error of the channel estimate",
    "mse": "Mean squared error",
    "expected_mse": "MSE that the filter expects",
    "ideal_mse": "MSE with a known channel",
    "mse_to_wired": "Mean squared distance from the wired filter",
    "erased_fraction": "Share of steps erased",
    "total_power": "Total power spent",
    "feedback_delay": "Feedback delay in seconds",
    "node_count": "Number of sensors",
    "snr_db": "SNR in dB",
    "total_power_dbm": "Total transmit power in dBm",
    "late_fraction": "Share of late frames",
    "nodes.*.power_limit": "Power limit of each node",
    "sums.control": "Power control",
    "sums.nmse_limit": "Limit on a frame's NMSE in dB",
    "nmse_db": "NMSE in dB",
    "expected_nmse_db": "Expected NMSE in dB",
    "numbers_per_second": "Numbers in a second of air",
}
_LOG_SPAN = 8.0
# A column that the user's trial returned gets a logarithmic axis only if its values span this
# factor, so that an accuracy that rises from 10% to 97% stays on a linear axis.
_TRIAL_LOG_SPAN = 100.0
_LETTERS = "/ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"


class Curve(NamedTuple):
    """One curve of a sweep's figure.

    Its arrays are [points], in the order of `x`, with NaN for what is not known.
    """

    values: tuple[str, ...]  # the values of the varied keys that identify this curve
    x: np.ndarray
    mean: np.ndarray
    half: np.ndarray  # half the width of each mean's 95% interval
    ideal: np.ndarray


class Curves(NamedTuple):
    """All that one figure shows: its curves, its axes' names and scales, and its title."""

    curves: list[Curve]
    keys: list[str]  # the varied keys whose values differ from curve to curve
    categories: list[str]  # the texts at x = 0, 1, ..., if x is not numeric
    x_name: str
    y_name: str
    x_in_decibels: bool
    y_in_decibels: bool
    least_y: float  # the least possible y: 0 for a quantity that cannot be negative, or else -inf
    log_span: float  # The y axis is logarithmic if its values differ by more than this factor.
    title: str  # the default title: how many runs there were, and whether simulated
    ideal_name: str  # the legend's name for the ideal curve; empty if none is drawn
    choices: Choices  # the user's labels and title, already applied to `x_name` and `y_name`


def curves_of(grid: Grid, outcomes: Outcomes, figure: str, choices: Choices) -> Curves:
    """Give the curves of the column `figure` against `choices.x`, a column or a varied key.

    If no x is chosen, the first varied key is taken.
    """
    runs = [grid.finished(outcomes, point) for point in range(len(grid.points))]
    every = [run for done in runs for run in done]
    x = choices.x or "".join(grid.keys[:1])

    def means(name: str) -> np.ndarray:
        """Give [2, points]: a column's mean at each point, and half the width of its 95%
        interval.
        """
        return np.array([mean_of(grid, done, name) for done in runs]).T

    categories, unit = [], ""
    if x in grid.keys or not x:
        along, labels = x, [choices.label(grid.settings(i).get(x, "")) for i in range(len(runs))]
        places, unit = as_numbers(labels)
        if places is None:
            categories = list(dict.fromkeys(labels))
            places = np.array([categories.index(label) for label in labels], float)
    else:
        places = means(x)[0]
        along = _key_that_moves(grid, places)
    mean, half = means(figure)
    ideal = means(_IDEALS.get(figure, ""))[0]
    curves = []
    for values, points in _groups(grid, along).items():
        order = np.array(points)[np.argsort(places[points], kind="stable")]
        curves.append(Curve(values, places[order], mean[order], half[order], ideal[order]))
    estimated = any(run.facts.get("ideal_source") == "estimated" for run in every)
    ideal_name = ESTIMATED_IDEAL if estimated else IDEAL
    title = _title(grid, runs)
    in_dbm = any(name.startswith(("total_power_dbm", "tx_power_dbm")) for name in (x, figure))
    if in_dbm and fact_of(every, "full_scale_assumed"):
        title += "\nThe powers in dBm rest on an assumed full_scale"
    own = [*grid.trial_columns, *(metric.title for metric in grid.metrics)]
    return Curves(
        curves,
        [key for key in grid.keys if key != along],
        categories,
        choices.labels.get(x, axis_name(x, unit)),
        choices.labels.get(figure, axis_name(figure)),
        _in_decibels(x) or unit.startswith("dB"),
        _in_decibels(figure),
        -np.inf if _in_decibels(figure) or figure in own else 0.0,
        _TRIAL_LOG_SPAN if figure in grid.trial_columns else _LOG_SPAN,
        title,
        ideal_name if np.isfinite(ideal).any() else "",
        choices,
    )


def _groups(grid: Grid, along: str) -> dict[tuple[str, ...], list[int]]:
    """Group the points that differ only in the key `along`, by the values of their other keys."""
    groups = defaultdict(list)
    for point in range(len(grid.points)):
        groups[tuple(v for key, v in grid.settings(point).items() if key != along)].append(point)
    return groups


def _key_that_moves(grid: Grid, places: np.ndarray) -> str:
    """Give the varied key that changes the points' x positions `places` [points] the most. Keys
    with numeric values are preferred."""

    def rank(key: str) -> tuple[bool, float]:
        labels = list({grid.settings(point)[key] for point in range(len(places))})
        known = (places[x][np.isfinite(places[x])] for x in _groups(grid, key).values())
        spread = sum(float(np.ptp(x)) * len(x) for x in known if len(x))
        return len(labels) > 1 and as_numbers(labels)[0] is not None, spread

    return max(grid.keys, key=rank, default="")


def _in_decibels(name: str) -> bool:
    return bool(re.search(r"_dbm?(_|$)|x_gain$|nmse_limit$", name))


def _title(grid: Grid, runs: list[list[Outcome]]) -> str:
    """Give a figure's default title, which says how many runs each point has and on which backends.

    A point counts as simulated unless all its runs were on real radios.
    """
    real: dict[bool, list[str]] = {False: [], True: []}
    for point, done in zip(grid.points, runs, strict=True):
        if point.experiment and done:
            real[fact_of(done, "simulated") is False].append(point.experiment.backend)
    parts = [
        f"{how} {' and '.join(dict.fromkeys(backends))}"
        for how, backends in (("measured on", real[True]), ("simulated on", real[False]))
        if backends
    ]
    if note := sharing_note(*(point.experiment for point in grid.points if point.experiment)):
        parts.append(note)
    if not (counts := [len(done) for done in runs if done]):
        return "No run has ended well"
    count = " to ".join(dict.fromkeys(map(str, (min(counts), max(counts)))))
    what = "One run" if count == "1" else f"Mean of {count} runs"
    return f"{what}, {'; '.join(parts)}"


def axis_name(key: str, unit: str = "") -> str:
    """Give an axis's label for a key or a column, such as "Power budget (policy.total_power)", or
    only the key if it has no name in words.
    """
    name = f"{_NAMES[key]} ({key})" if key in _NAMES else key
    return f"{name}, in {unit}" if unit else name


def as_numbers(labels: list[str]) -> tuple[np.ndarray | None, str]:
    """Parse texts such as "433 MHz" into an array of finite numbers and their common unit.

    Give (None, "") if that is not possible.
    """
    stems = [label.rstrip(_LETTERS) for label in labels]
    units = {label[len(stem) :] for label, stem in zip(labels, stems, strict=True)}
    with suppress(ValueError):
        values = np.array([float(stem) for stem in stems])
        if len(units) == 1 and np.isfinite(values).all():
            return values, units.pop()
    # Labels with mixed prefixes, such as 433 MHz and 2.4 GHz, are converted to one unit.
    for unit in ("Hz", "s"):
        with suppress(InputError):
            values = np.array([float(parse_number(label, unit)) for label in labels])
            return (values, unit) if np.isfinite(values).all() else (None, "")
    return None, ""


def suits_log_x(values: np.ndarray) -> bool:
    """Whether an x axis should be logarithmic: the values span a decade or more, and are spread
    more evenly on that scale.
    """
    values = np.sort(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    widest = [np.diff(x).max() / np.ptp(x) for x in (np.log(values), values)]
    return bool(widest[0] < widest[1])


def suits_log_y(values: np.ndarray, span: float = _LOG_SPAN) -> bool:
    """Whether a y axis should be logarithmic: the values are positive, and differ by more than the
    factor `span`.
    """
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < span * values.min() < values.max())
