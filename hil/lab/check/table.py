"""The check's verdict as text for a terminal."""

import textwrap

from hil.lab.check.findings import Forecast
from hil.lab.check.judge import Verdict
from hil.lab.check.recommend import as_overrides, node_key
from testbed.errors import printable
from testbed.experiment import Experiment

_WIDTH = 100
_INDENT = " " * 8
_SPLIT = (
    "The pilots show each node's crystal only against the fusion center's. Where a row says so, "
    "the check assumes that the two share the pair's wander evenly. The predicted MSEs do not "
    "rest on that."
)


def remedy_lines(remedy: str, indent: str) -> list[str]:
    """Wrap a row's remedy into lines that stand under the row, behind `indent` and an arrow."""
    return textwrap.wrap(
        printable(remedy),
        _WIDTH,
        initial_indent=f"{indent}  -> ",
        subsequent_indent=f"{indent}     ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def table(experiment: Experiment, verdict: Verdict) -> str:
    """Give the rows, then the predicted MSEs, and last the options to add to the next command."""
    names = [f"{row.check}, {row.subject}".removesuffix(", ") for row in verdict.rows]
    width, lines = max(map(len, names), default=0), []
    for name, row in zip(names, verdict.rows, strict=True):
        lines.append(f"{row.status:<8}{name:<{width}}  {printable(row.found)}")
        lines += remedy_lines(row.cure, _INDENT)
    if verdict.split_assumed:
        lines += ["", *textwrap.wrap(_SPLIT, _WIDTH)]
    if verdict.forecast:
        lines += ["", *_forecast(experiment, verdict.forecast)]
    if advice := verdict.recommended:
        options = " ".join(f"--set {change}" for change in as_overrides(experiment, advice))
        lines += ["", f"Shared clock: {advice.shared_clock}", "Recommended:", f"  {options}"]
    return "\n".join(lines)


def _forecast(experiment: Experiment, found: Forecast) -> list[str]:
    """Give a line for each scheme's predicted MSE, and one that says how to choose the best."""
    whole, rates = found.subset.nodes == found.coherent.nodes, found.most_step_rates
    labels = {
        "coherent": "coherent access",
        "subset": f"best subset ({'all nodes' if whole else ', '.join(found.subset.nodes)})",
        "orthogonal": "orthogonal access",
    }
    lines = [f"Predicted MSE with no slips, all at {found.step_rate:g} steps a second:"]
    width = min(max(map(len, labels.values())), 40)
    for name, label in labels.items():
        outcome, rate = getattr(found, name), rates.get(name)
        line = f"  {label:<{width}}  {outcome.mse * experiment.process.scale**2:<9.4g}"
        line += f" power {outcome.power:.3g}"
        lines.append(line + (f", at most {int(rate)} steps a second" if rate else ""))
    if absent := [name for name in experiment.names if name not in found.coherent.nodes]:
        lines.append(f"  These leave out {', '.join(absent)}, which held no lock.")
    access = "orthogonal" if found.recommended == "orthogonal" else "coherent"
    options = [] if access == experiment.air.access else [f"air.access={access}"]
    if access == "orthogonal" and (experiment.air.step_rate or 0) > found.step_rate:
        options.append(f"air.step_rate={found.step_rate:g}")
    if found.recommended == "subset":
        # The last node is removed first, since a removal shifts the positions of later nodes.
        left_out = [i for i, name in enumerate(experiment.names) if name not in found.subset.nodes]
        options += [f"nodes.{node_key(experiment.names[i], i)}=null" for i in reversed(left_out)]
    how = "".join(f" --set {option}" for option in options)
    lines.append(f"Best for this bench: {labels[found.recommended]}{':' if how else ''}{how}")
    if found.recommended == "coherent" and found.orthogonal.mse < found.coherent.mse:
        lines.append("  Orthogonal access gains too little to make up for its lower step rate.")
    return lines
