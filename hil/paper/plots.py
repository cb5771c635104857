"""Draws each of the paper's figures from the rows of its CSV, and from nothing else."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hil import plotting
from hil.paper.tables import Row
from hil.plotting import BLUE, GREEN, INK, ORANGE, VERMILION, WINE
from testbed.arrays import Real

# Each policy has its own colour, marker and dash, so that it can be told apart in grey too.
POLICIES: dict[str, dict[str, Any]] = {
    name: {"color": colour, "marker": marker, "linestyle": dash, "fillstyle": "none"}
    for name, colour, marker, dash in (
        ("equal", VERMILION, "s", ":"),
        ("equal-limits", GREEN, "^", "--"),
        ("equal-aligned", ORANGE, "D", "-."),
        ("sensor-power", WINE, "v", "--"),
        ("sum-power", BLUE, "o", "-"),
        ("bound", INK, "", (0, (8, 3))),
    )
}
# Figures 2, 3, 4 and 6 have two curves of one colour for each target MSE. These styles tell the two
# apart.
_FORMS: dict[str, dict[str, Any]] = {
    "min-peak": {"linestyle": "--", "fillstyle": "none"},
    "approximate": {"linestyle": "--", "marker": ""},
    "formula": {"marker": ""},
    "simulated": {"linestyle": "", "fillstyle": "none"},
}


@plotting.style()
def mse(rows: list[Row]) -> Figure:
    """Draw figure 1: the mean MSE against the number of sensors, for each policy."""
    figure = plotting.new_figure(2 * plotting.COLUMN, 3.5, dpi=200)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, total in zip(panels, distinct(rows, "total_power"), strict=True):
        frame(axes, title=f"Total power {total}", xlabel="Sensors")
        for policy in distinct(rows, "policy"):
            line = columns(rows, "sensors", "mse", total_power=total, policy=policy)
            axes.plot(*line, label=policy, **POLICIES[policy])
    plotting.log_scale(panels[0])
    panels[0].set_ylabel("Mean MSE")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=5)
    return figure


def sum_power(rows: list[Row]) -> Figure:
    """Draw figure 2: the total power that a target MSE needs, against the number of sensors."""
    return _by_target(rows, "Total power for a target MSE", "Total power, median")


def peak_power(rows: list[Row]) -> Figure:
    """Draw figure 3: the loudest sensor's power for a target MSE, against the number of sensors."""
    return _by_target(rows, "Peak power for a target MSE", "Power of the loudest sensor, median")


def approximation(rows: list[Row]) -> Figure:
    """Draw figure 4: the least total power beside its approximation for many sensors."""
    title = "Least total power and its large-N form"
    return _by_target(rows, title, "Total power, median", ("exact", "approximate"), log="xy")


def outage(rows: list[Row]) -> Figure:
    """Draw figure 6: the outage probability under equal power, against the total power."""
    title, ylabel = "Outage under equal power, 10 sensors", "Chance of missing the target"
    figure = _by_target(rows, title, ylabel, ("formula", "simulated"), "total_power", log="x")
    figure.axes[0].set_ylim(0, 1.03)
    return figure


@plotting.style()
def allocation(rows: list[Row]) -> Figure:
    """Draw figure 5: one network's channels and sensor noises, and each sensor's power."""
    panels = {
        "channel": ("Channel", "|h|"),
        "sensor_noise": ("Sensor noise", "Variance"),
        "sum_power_5": ("Low SNR: total power 5", "Power"),
        "sensor_power_5": ("Low SNR: limits 5/30", "Power"),
        "sum_power_1000": ("High SNR: total power 1000", "Power"),
        "sensor_power_1000": ("High SNR: limits 1000/30", "Power"),
    }
    figure = plotting.new_figure(2 * plotting.COLUMN, 5.8, dpi=200)
    grid = figure.subplots(3, 2, sharex=True)
    for axes, (column, (title, unit)) in zip(grid.flat, panels.items(), strict=True):
        axes.bar(*columns(rows, "sensor", column), width=0.6, color=BLUE)
        frame(axes, title=title, ylabel=unit)
    figure.supxlabel("Sensor, from the weakest channel to the strongest", fontsize="medium")
    return figure


@plotting.style()
def _by_target(
    rows: list[Row], title: str, ylabel: str, ys: tuple = (), x: str = "sensors", log: str = "y"
) -> Figure:
    """Draw a figure whose curves have one colour for each target MSE. The curves are the columns
    `ys`, or if `ys` is empty, each policy's median power.

    `log` names the axes that are logarithmic.
    """
    figure, axes = single(title, x.replace("_", " ").capitalize(), ylabel)
    for k, target in enumerate(targets := distinct(rows, "target_mse")):
        look = {"color": plotting.PALETTE[k], "marker": plotting.MARKERS[k]}
        for name in ys or distinct(rows, "policy"):
            y, where = (name, {}) if ys else ("median_power", {"policy": name})
            line = columns(rows, x, y, target_mse=target, **where)
            axes.plot(*line, label=f"{name}, MSE {target}", **look | _FORMS.get(name, {}))
    for which in log:
        plotting.log_scale(axes, which)
    figure.legend(loc="outside lower center", ncols=len(targets), fontsize="small")
    return figure


def single(title: str, xlabel: str, ylabel: str, size: tuple = (6, 4.5)) -> tuple[Figure, Any]:
    """Make a figure with one pair of axes. `size` is in inches."""
    figure = plotting.new_figure(size[0], size[1], dpi=200)
    frame(axes := figure.subplots(), title=title, xlabel=xlabel, ylabel=ylabel)
    return figure, axes


def frame(axes: Any, title: str, **labels: str) -> None:
    """Give the axes a centred title, their labels, and a border on all four sides, as in a
    journal's figure.
    """
    axes.spines[:].set_visible(True)
    axes.set_title(title, loc="center")
    axes.set(**labels)


def columns(rows: list[Row], *names: str, **where: Any) -> Real:
    """Give the named columns of the rows that match `where`, as [names, rows].

    An infinite value, such as the power for a target that is out of reach, becomes NaN so that the
    drawn line has a gap.
    """
    table = np.array([[row[x] for x in names] for row in rows if where.items() <= row.items()])
    return np.where(np.isfinite(table), table, np.nan).T


def distinct(rows: list[Row], column: str) -> list[Any]:
    """The different values in a column, in the order in which they first appear."""
    return list(dict.fromkeys(row[column] for row in rows))
