"""The check's verdict as text for a terminal."""

import textwrap

from hil.check.judge import Verdict
from hil.check.recommend import as_overrides
from testbed.experiment import Experiment

_WIDTH = 100
_INDENT = " " * 8


def table(experiment: Experiment, verdict: Verdict) -> str:
    names = [f"{row.check}, {row.subject}".removesuffix(", ") for row in verdict.rows]
    width, lines = max(map(len, names), default=0), []
    for name, row in zip(names, verdict.rows, strict=True):
        lines.append(f"{row.status:<8}{name:<{width}}  {_printable(row.found)}")
        lines += textwrap.wrap(
            _printable(row.cure),
            _WIDTH,
            initial_indent=f"{_INDENT}  -> ",
            subsequent_indent=f"{_INDENT}     ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    if advice := verdict.recommended:
        options = " ".join(f"--set {change}" for change in as_overrides(experiment, advice))
        lines += ["", f"Shared clock: {advice.shared_clock}", "Recommended:", f"  {options}"]
    return "\n".join(lines)


def _printable(text: str) -> str:
    """A radio's words may hold anything."""
    return "".join(c if c.isprintable() else " " for c in text)
