"""The top level of `testbed selftest`: announce it, test the radios, and print and save the
results."""

import sys
import textwrap
from collections.abc import Callable
from pathlib import Path

from msgspec import Struct

from hil.backends import backend_for
from hil.backends.base import Backend
from hil.lab.check.table import remedy_lines
from hil.lab.plain import without_user_code
from hil.lab.selftest.examine import Tested, examine
from hil.lab.selftest.judge import Row, rows_of
from hil.lab.selftest.measured import Plan
from hil.process.progress import Interrupted
from hil.runs.junit import OUTCOMES, Case
from hil.runs.news import in_words
from hil.runs.output import is_there, remove_run, write_struct
from testbed.errors import InputError, RunError, TestbedError, printable
from testbed.experiment import Experiment
from testbed.experiment.sharing import nodes_label
from testbed.recording import format as fmt
from testbed.recording.writer import create_run

RESULTS = "selftest.json"
_WIDTH = 100


class Results(Struct):
    """The contents of selftest.json."""

    passed: bool
    rows: list[Row]
    radios: list[Tested]
    warnings: list[str]


def selftest(
    experiment: Experiment,
    out: Path | None,
    interrupted: Interrupted,
    on_cases: Callable[[list[Case]], None],
) -> None:
    """Test the experiment's radios, save the results and print them. Raises RunError if a row
    fails. `on_cases` is given the rows as JUnit cases."""
    backend = _backend_with_radios(experiment)
    print(_announcement(backend), file=sys.stderr, flush=True)
    existed = is_there(out)
    folder = create_run(experiment, out)
    try:
        examined = examine(backend, folder.absolute(), interrupted, _say_whose_turn)
    except TestbedError:
        remove_run(folder, keep_folder=existed)
        raise
    # A run's own files are removed, or the selftest's folder would be taken for a run's.
    for name in (fmt.HEADER, fmt.TRUTH, fmt.PROVENANCE):
        (folder / name).unlink(missing_ok=True)
    rows = [
        row
        for radio in examined.radios
        for row in rows_of(
            radio.label, radio.info, Plan.of(experiment, radio.agent), radio.measured
        )
    ]
    failed, untested = ([x for x in rows if x.status == status] for status in ("FAIL", "untested"))
    passed = not (failed or examined.is_left_on)
    # The results are saved before they are printed, in case the terminal has gone.
    on_cases([_case(row) for row in rows])
    warnings = [event.message for event in examined.warnings]
    write_struct(folder / RESULTS, Results(passed, rows, examined.radios, warnings))
    lines = [*table(rows), "", *map(in_words, examined.warnings), f"Results: {folder}"]
    print("\n".join([*lines, *examined.notes]), flush=True)
    if not passed:
        names = [f"{row.check} of {row.subject}" for row in failed]
        raise RunError(f"the selftest failed: {'; '.join(names) or 'a radio may still be on'}")
    but = f", but {len(untested)} of its {len(rows)} rows are untested" if untested else ""
    print(f"The selftest passed{but}.")


def table(rows: list[Row]) -> list[str]:
    """The rows as lines for a terminal, under a heading for each radio."""
    lines: list[str] = []
    check_width = max(len(row.check) for row in rows)
    simulator_width = max(len(row.simulator) for row in rows)

    def line(status: str, check: str, simulator: str, measured: str) -> str:
        return f"{status:<10}{check:<{check_width}}  {simulator:<{simulator_width}}  {measured}"

    for row in rows:
        if row.check == "radio":
            lines += ["", printable(row.subject), line("", "", "simulator", "measured")]
        lines.append(line(row.status, row.check, row.simulator, printable(row.measured)))
        lines += remedy_lines(row.remedy, " " * 10)
    return lines


def _backend_with_radios(experiment: Experiment) -> Backend:
    """Give the experiment's backend, or raise InputError if it has no radios that can be tested."""
    backend = backend_for(without_user_code(experiment))
    if not (backend.radios() or backend.uris_from(1)):
        raise InputError(
            f"`{experiment.backend}` has no radios to test: use --backend radios, or virtual to "
            "rehearse"
        )
    backend.require_capable()
    return backend


def _announcement(backend: Backend) -> str:
    """Say that the selftest transmits, and with which gain on each radio."""
    experiment, limits = backend.experiment, []
    # Only the fusion center may have a radio that does not transmit.
    only_receives = not backend.capabilities(0).transmits
    for first in dict.fromkeys(
        backend.radio_numbers[1:] if only_receives else backend.radio_numbers
    ):
        plan, numbers = Plan.of(experiment, first), backend.radio_numbers[1:]
        names = [name for name, x in zip(experiment.names, numbers, strict=True) if x == first]
        owner = nodes_label(names) if names else "the fusion center"
        limits.append(f"{plan.tx_gain:g} dB for {owner}")
    radio = "virtual radio" if backend.serves_air else "radio"
    where = f"Each node's {radio}" if only_receives else f"Each {radio}"
    text = (
        f"The selftest transmits. {where} in turn sends a tone at {experiment.air.carrier / 1e6:g} "
        f"MHz for a few seconds, with a tx_gain of at most {', '.join(limits)}."
    )
    if only_receives:
        text += " The fusion center's radio only receives."
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _say_whose_turn(label: str) -> None:
    print(f"Testing the radio of {label} ...", file=sys.stderr, flush=True)


def _case(row: Row) -> Case:
    found = f"{row.measured} (simulator: {row.simulator})" if row.simulator else row.measured
    return Case(row.check, row.subject, OUTCOMES[row.status], found, row.remedy)
