"""Draws the measured figures from the rows of their CSVs, at a journal's column width."""

from typing import Any

from matplotlib.figure import Figure

from hil.paper.plots import POLICIES, columns, distinct, single
from hil.paper.scenario import PRIOR_MSE
from hil.paper.tables import Row
from hil.plotting import COLUMN, log_scale, style

_SIZE = (COLUMN, 3.0)


@style()
def mse(rows: list[Row], mark: str, sharing: str = "") -> Figure:
    """Draw the measured figure 1: the MSE against the number of sensors, for each policy. `mark`
    begins the title, and says whether the radios were simulated.

    `sharing` says how many nodes were on how many radios, if any were shared.
    """
    ylabel = f"MSE of one step from a prior of {PRIOR_MSE:g}"
    figure, axes = single(_title(mark, sharing), "Sensors", ylabel, _SIZE)
    for policy in sorted(distinct(rows, "policy")):
        _draw(axes, [row for row in rows if row["policy"] == policy], "nodes", policy)
    axes.set_ylim(columns(rows, "measured", "theory").min() / 1.4, 1.1 * PRIOR_MSE)
    log_scale(axes)
    axes.set_xticks(counts := distinct(rows, "nodes"))
    if max(counts) > 16:
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


@style()
def outage(rows: list[Row], nodes: int, mark: str, sharing: str = "") -> Figure:
    """Draw the measured figure 6: the outage probability against the target MSE, for a bench of
    `nodes` sensors."""
    ylabel = f"Outage under equal power, {nodes} {'sensors' if nodes > 1 else 'sensor'}"
    figure, axes = single(_title(mark, sharing), "Target MSE", ylabel, _SIZE)
    _draw(axes, rows, "target", "equal")
    axes.set_ylim(0, 1.03)
    return figure


def _title(mark: str, sharing: str) -> str:
    return f"{mark} (points) and theory (lines)\n{sharing}".strip()


def _draw(axes: Any, rows: list[Row], across: str, policy: str) -> None:
    """Draw one policy's theory as a line, and its measurements as points with their intervals."""
    x, measured, low, high, theory = columns(rows, across, "measured", "low", "high", "theory")
    look = POLICIES[policy]
    axes.plot(x, theory, **look | {"marker": "_" if len(x) == 1 else ""})
    bars = [measured - low, high - measured]
    axes.errorbar(x, measured, bars, capsize=2, **look | {"linestyle": ""})
    axes.plot([], [], label=policy, **look)
