"""The top level of `testbed check`: measure the bench, then judge, print and save the results."""

from collections.abc import Callable
from pathlib import Path

from hil.lab.check.examine import examine
from hil.lab.check.files import junit_cases, save, save_twin
from hil.lab.check.judge import Row, judge
from hil.lab.check.table import table
from hil.process.progress import Interrupted
from hil.runs.junit import Case
from testbed.errors import RunError
from testbed.experiment import Experiment


def check_bench(
    experiment: Experiment,
    out: Path | None,
    capture: bool = False,
    interrupted: Interrupted = lambda: False,
    on_cases: Callable[[list[Case]], None] = lambda cases: None,
) -> None:
    """Check the bench, print and save the results, and raise RunError if a row has failed.

    `on_cases` is given the rows as JUnit cases.
    """
    examined, experiment, folder, notes = examine(experiment, out, interrupted, capture)
    findings = examined.findings
    verdict = judge(experiment, findings)
    on_cases(junit_cases(verdict))
    try:
        print(table(experiment, verdict), flush=True)
    finally:  # The results are kept even if the terminal has gone.
        save(folder, experiment, findings, verdict, examined.spectra)
        twin = save_twin(folder, experiment, findings)
    for line in filter(None, [f"Results: {folder}", twin, *notes]):
        print(line, flush=True)
    if failures := verdict.failures:
        raise RunError(f"the check failed: {', '.join(map(_name, failures))}")
    print("The check passed.")


def _name(row: Row) -> str:
    if row.check == "host":
        return f"link to host {row.subject}"
    if row.check == "antenna":
        return f"antenna {row.subject}"
    return f"{row.check} of {row.subject}" if row.subject else row.check
