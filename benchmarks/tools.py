"""What the benchmarks share: a measured run of the command, and a table."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from benchmarks.baseline import TODAY
from hil.runs.reading.run import Run
from testbed.recording import format as fmt

FC = "the fusion center"


class RunFailed(SystemExit):
    """A measured run failed. Unless a benchmark catches this, it ends with the message."""


def run_measured(
    out: Path, *overrides: str, tree: Path = TODAY, words: Sequence[str] = ("run",)
) -> tuple[Run, dict[str, float]]:
    """`testbed run` of the code in `tree`, and each process's peak resident MB (on Linux)."""
    command = [sys.executable, "-P", "-m", "hil", *words, "--out", str(out)]
    environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
    command += [f"--set={override}" for override in overrides]
    peaks: dict[str, float] = {}
    with (
        tempfile.TemporaryFile("w+") as said,
        subprocess.Popen(command, stdout=said, stderr=said, env=environment) as process,
    ):
        while process.poll() is None:
            with suppress(OSError, IndexError):
                # Each thread lists the children that it has started.
                lists = Path(f"/proc/{process.pid}/task").glob("*/children")
                children = [pid for each in lists for pid in each.read_text().split()]
                for pid in [str(process.pid), *children]:
                    line = Path(f"/proc/{pid}/cmdline").read_text().rstrip("\0").split("\0")
                    label = line[-1] if "hil.launch.child" in line else "the launcher"
                    peak = Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]
                    peaks[label] = max(peaks.get(label, 0.0), int(peak) / 1024)
            time.sleep(0.25)
        if process.returncode:
            said.seek(0)
            ending = "".join(said.readlines()[-6:])
            raise RunFailed(f"this failed in {tree}: {' '.join(command)}\n{ending}")
    return Run(out), peaks


def timings(run: Run) -> dict[str, dict[str, float]]:
    """By process: `air`, `wall` and `cpu` seconds once locked, and when that `began`."""
    return json.loads((run.folder / fmt.TIMING).read_text())


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*header, title=title, title_justify="left", box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    Console(width=160, markup=False).print(table)
