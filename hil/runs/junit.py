"""Writes the rows of a check or a selftest as JUnit XML, which most CI services can show."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hil.runs.output import require_free, whole_file
from testbed.errors import TestbedError, printable

# A file with this text near its start is taken for a JUnit file, and may be overwritten.
_MARK = "<testsuite"

Outcome = Literal["passed", "failed", "skipped"]
# The outcome for each status of a row. Advice passes, and a row that was not judged is skipped.
OUTCOMES: dict[str, Outcome] = {
    "ok": "passed",
    "advice": "passed",
    "FAIL": "failed",
    "-": "skipped",
    "untested": "skipped",
}


class Case(NamedTuple):
    """One row of a check or a selftest, as a JUnit test case."""

    name: str  # what was tested, such as "clock"
    subject: str  # such as "node door"; empty for a test of the whole bench
    outcome: Outcome
    found: str  # what was measured, or why the test was skipped
    remedy: str = ""


@contextmanager
def junit_report(path: Path | None, command: str) -> Iterator[list[Case]]:
    """Give a list for the cases of a `command`, such as "check", and write them to `path` as JUnit
    XML when the `with` block ends. Without a `path` nothing is written.

    An error that no case accounts for becomes a failed case. Otherwise a CI service would show
    nothing, or the cases of an earlier run of the command.
    """
    began, cases = time.monotonic(), list[Case]()
    if path:
        require_writable(path)
    try:
        yield cases
    except TestbedError as error:
        if not any(case.outcome == "failed" for case in cases):
            cases.append(Case(command, "", "failed", "it could not be completed", str(error)))
        raise
    finally:
        if path and cases:
            write_junit(path, f"testbed {command}", cases, time.monotonic() - began)


def require_writable(path: Path) -> None:
    """Raise InputError if `write_junit` may not write to `path`.

    Call this before any radio is used.
    """
    require_free(path, mark=_MARK, remedy="it is no JUnit file, so give another name")


def write_junit(path: Path, suite: str, cases: Iterable[Case], seconds: float = 0.0) -> None:
    """Write `cases` as the test suite named `suite`, which took `seconds`."""
    cases = list(cases)
    outcomes = [case.outcome for case in cases]
    counts = {
        "tests": str(len(cases)),
        "failures": str(outcomes.count("failed")),
        "errors": "0",
        "skipped": str(outcomes.count("skipped")),
        "time": f"{seconds:.3f}",
    }
    root = Element("testsuites", counts, name=suite)
    SubElement(root, "testsuite", counts, name=suite).extend(_element(suite, x) for x in cases)
    indent(root)
    with whole_file(path) as file:
        file.write(tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _element(suite: str, case: Case) -> Element:
    # Control characters are taken out, because XML cannot hold them and a radio or a host may have
    # sent some.
    name, subject, found, remedy = map(
        printable, (case.name, case.subject, case.found, case.remedy)
    )
    element = Element("testcase", classname=suite, name=f"{name}, {subject}" if subject else name)
    details = f"{found}\n{remedy}" if remedy else found
    if case.outcome == "failed":
        SubElement(element, "failure", message=found).text = details
    elif case.outcome == "skipped":
        SubElement(element, "skipped", message=found).text = details
    else:
        SubElement(element, "system-out").text = details
    return element
