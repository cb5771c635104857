"""One self-contained HTML page about a run, or about several."""

from hil.report.page import write_report

__all__ = ["write_report"]
