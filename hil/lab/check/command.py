"""The top level of `testbed check`: measure the bench, then judge, print and save the results."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hil.lab.check.examine import examine
from hil.lab.check.files import junit_cases, save, save_twin
from hil.lab.check.judge import Row, Verdict, judge
from hil.lab.check.table import table
from hil.process.progress import Interrupted
from hil.runs.junit import Case, require_writable, write_junit
from testbed.errors import RunError, TestbedError
from testbed.experiment import Experiment


def check_bench(
    experiment: Experiment,
    out: Path | None,
    capture: bool = False,
    interrupted: Interrupted = lambda: False,
    on_verdict: Callable[[Verdict], None] = lambda verdict: None,
) -> None:
    """Check the bench, print and save the results, and raise RunError if a row has failed."""
    examined, experiment, folder, notes = examine(experiment, out, interrupted, capture)
    findings = examined.findings
    on_verdict(verdict := judge(experiment, findings))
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


@contextmanager
def junit_report(path: Path | None) -> Iterator[Callable[[Verdict], None]]:
    """Write the check's rows to `path` as JUnit XML when the `with` block ends. The block gets a
    function, which it calls with the check's verdict.

    An error that no row accounts for becomes a failed case. Otherwise a CI service would show
    nothing, or the rows of an earlier check.
    """
    began, cases = time.monotonic(), list[Case]()
    if path:
        require_writable(path)
    try:
        yield lambda verdict: cases.extend(junit_cases(verdict))
    except TestbedError as error:
        if not any(case.outcome == "failed" for case in cases):
            cases.append(Case("check", "", "failed", "it could not be completed", str(error)))
        raise
    finally:
        if path and cases:
            write_junit(path, "testbed check", cases, time.monotonic() - began)
