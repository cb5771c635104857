"""`testbed check` from its first line to its verdict."""

import time
from pathlib import Path

from hil.lab.check.examine import examine
from hil.lab.check.files import junit_cases, save, save_twin
from hil.lab.check.judge import judge
from hil.lab.check.table import table
from hil.process.progress import Interrupted
from hil.runs.junit import Case, write_junit
from testbed.errors import RunError, TestbedError
from testbed.experiment import Experiment

_SUITE = "testbed check"


def check_bench(
    experiment: Experiment,
    out: Path | None,
    capture: bool,
    junit: Path | None,
    interrupted: Interrupted,
) -> None:
    """Check the bench, print and save the results, and raise RunError if a row has failed."""
    began = time.monotonic()
    try:
        examined, folder, notes = examine(experiment, out, interrupted, capture)
    except TestbedError as error:
        if junit:  # Otherwise a CI service would show nothing, or the rows of an earlier check.
            case = Case("start", "", "failed", "the check could not be made", str(error))
            write_junit(junit, _SUITE, [case], time.monotonic() - began)
        raise
    findings = examined.findings
    verdict = judge(experiment, findings)
    try:
        print(table(experiment, verdict), flush=True)
    finally:  # The results are kept even if the terminal has gone.
        save(folder, experiment, findings, verdict, examined.spectra)
        twin = save_twin(folder, experiment, findings)
        if junit:
            write_junit(junit, _SUITE, junit_cases(verdict), time.monotonic() - began)
    for line in filter(None, [f"Results: {folder}", twin, *notes]):
        print(line, flush=True)
    if failures := verdict.failures:
        names = [f"{row.check} of {row.subject}" if row.subject else row.check for row in failures]
        raise RunError(f"the check failed: {', '.join(names)}")
    print("The check passed.")
