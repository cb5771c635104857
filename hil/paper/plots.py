"""Draw each figure from the rows of its CSV, and from nothing else."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from hil.paper.tables import Row
from testbed.arrays import Real


def mse(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, total in zip(panels, _distinct(rows, "total_power"), strict=True):
        for policy, style in zip(
            _distinct(rows, "policy"), ("C3s-", "C1^-", "C2v-", "C0o-", "k--"), strict=True
        ):
            line = _line(rows, "sensors", "mse", total_power=total, policy=policy)
            axes.semilogy(*line, style, markersize=4, label=policy)
        axes.set(xlabel="Sensors", title=f"Total power {total}")
        axes.grid(which="both", alpha=0.3)
    panels[0].set_ylabel("Mean MSE")
    panels[0].legend(loc="lower left")
    return figure


def sum_power(rows: list[Row]) -> Figure:
    return _power(rows, "Total power for a target MSE", "Total power, median")


def peak_power(rows: list[Row]) -> Figure:
    return _power(rows, "Peak power for a target MSE", "Power of the loudest sensor, median")


def approximation(rows: list[Row]) -> Figure:
    figure, axes = _single("Least total power and its large-N form", "Total power, median")
    for colour, target in enumerate(_distinct(rows, "target_mse")):
        for column, style in (("exact", "o-"), ("approximate", "--")):
            line = _line(rows, "sensors", column, target_mse=target)
            axes.loglog(*line, f"C{colour}{style}", markersize=4, label=f"{column}, MSE {target}")
    axes.set_xticks([10, 20, 30, 40, 60, 100, 200])
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.legend(ncols=2, fontsize="small")
    return figure


def allocation(rows: list[Row]) -> Figure:
    panels = {
        "channel": ("Channel", "|h|"),
        "sensor_noise": ("Sensor noise", "Variance"),
        "sum_power_5": ("Low SNR: total power 5", "Power"),
        "sensor_power_5": ("Low SNR: limits 5/30", "Power"),
        "sum_power_1000": ("High SNR: total power 1000", "Power"),
        "sensor_power_1000": ("High SNR: limits 1000/30", "Power"),
    }
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    grid = figure.subplots(3, 2, sharex=True)
    for axes, (column, (title, unit)) in zip(grid.flat, panels.items(), strict=True):
        axes.stem(*_line(rows, "sensor", column), basefmt="k-")
        axes.set(title=title, ylabel=unit)
    figure.supxlabel("Sensor, from the weakest channel to the strongest", fontsize="medium")
    return figure


def outage(rows: list[Row]) -> Figure:
    figure, axes = _single("Outage under equal power, 10 sensors", "Chance of missing the target")
    for colour, target in enumerate(_distinct(rows, "target_mse")):
        formula = _line(rows, "total_power", "formula", target_mse=target)
        axes.semilogx(*formula, f"C{colour}-", label=f"formula, MSE {target}")
        simulated = _line(rows, "total_power", "simulated", target_mse=target)
        axes.semilogx(*simulated, f"C{colour}o", fillstyle="none")
    axes.plot([], [], "ko", fillstyle="none", label="simulated")
    axes.set(xlabel="Total power", ylim=(0, 1.03))
    axes.legend(loc="lower left", fontsize="small")
    return figure


def _power(rows: list[Row], title: str, ylabel: str) -> Figure:
    figure, axes = _single(title, ylabel)
    for colour, target in enumerate(_distinct(rows, "target_mse")):
        for policy, style in (("min-total", "o-"), ("min-peak", "s--")):
            line = _line(rows, "sensors", "median_power", target_mse=target, policy=policy)
            axes.semilogy(*line, f"C{colour}{style}", markersize=4, label=f"{policy}, MSE {target}")
    axes.legend(fontsize="small")
    return figure


def _single(title: str, ylabel: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    axes.set(title=title, xlabel="Sensors", ylabel=ylabel)
    axes.grid(which="both", alpha=0.3)
    return figure, axes


def _line(rows: list[Row], x: str, y: str, **where: Any) -> tuple[Real, Real]:
    """The columns `x` and `y` of the rows that match `where`.

    A target out of reach has infinite power, which becomes NaN so that the line has a gap there.
    """
    points = np.array([(row[x], row[y]) for row in rows if where.items() <= row.items()])
    return points[:, 0], np.where(np.isfinite(points[:, 1]), points[:, 1], np.nan)


def _distinct(rows: list[Row], column: str) -> list[Any]:
    return list(dict.fromkeys(row[column] for row in rows))
