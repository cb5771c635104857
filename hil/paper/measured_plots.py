"""Draws the measured figures from the rows of their CSVs, at a journal's column width."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from hil.paper.scenario import PRIOR_MSE
from hil.paper.tables import Row

# Each policy has its own colour, marker and dash, so that it can be told apart in grey too.
_STYLES = {
    "equal": ("#D55E00", "s", ":"),
    "equal-limits": ("#009E73", "^", "--"),
    "sum-power": ("#0072B2", "o", "-"),
}
_FONT = 8  # points


def mse(rows: list[Row], mark: str) -> Figure:
    figure, axes = _frame(mark, "Sensors", f"MSE of one step from a prior of {PRIOR_MSE:g}")
    for policy in _STYLES:
        _draw(axes, [row for row in rows if row["policy"] == policy], "nodes", policy)
    axes.set(yscale="log", xticks=sorted({row["nodes"] for row in rows}))
    axes.set_ylim(min(min(x["measured"], x["theory"]) for x in rows) / 1.4, 1.1 * PRIOR_MSE)
    if max(row["nodes"] for row in rows) > 16:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(
        loc="outside lower center", ncols=3, fontsize=_FONT, frameon=False, columnspacing=1
    )
    return figure


def outage(rows: list[Row], nodes: int, mark: str) -> Figure:
    sensors = f"{nodes} sensor{'s' * (nodes > 1)}"
    figure, axes = _frame(mark, "Target MSE", f"Outage under equal power, {sensors}")
    _draw(axes, rows, "target", "equal")
    axes.set_ylim(0, 1.03)
    return figure


def _frame(mark: str, across: str, up: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5, 3.0), layout="constrained")
    axes = figure.subplots()
    axes.set_title(f"{mark} (points) and theory (lines)", fontsize=_FONT)
    axes.set_xlabel(across, fontsize=_FONT)
    axes.set_ylabel(up, fontsize=_FONT)
    axes.tick_params(labelsize=_FONT)
    axes.grid(alpha=0.3)
    return figure, axes


def _draw(axes: Any, rows: list[Row], across: str, policy: str) -> None:
    if not rows:
        return
    names = (across, "measured", "low", "high", "theory")
    x, measured, low, high, theory = np.array([[row[name] for name in names] for row in rows]).T
    colour, marker, dash = _STYLES[policy]
    line = {"color": colour, "linewidth": 1.0, "markersize": 4, "fillstyle": "none"}
    axes.plot(x, theory, linestyle=dash, marker="_" if len(x) == 1 else "", **line)
    axes.errorbar(x, measured, [measured - low, high - measured], fmt=marker, capsize=2, **line)
    axes.plot([], [], linestyle=dash, marker=marker, label=policy, **line)
