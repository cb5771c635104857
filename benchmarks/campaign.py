"""A campaign on virtual Plutos through a kill and an unplugged radio, and what a run costs it.

Node a is on a host, and node b is local. All share this machine with the simulator.
"""

import csv
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from benchmarks.lab import Lab, lab
from benchmarks.tools import print_table
from hil.sim.faults import ScheduledFault

_POINTS = ("--vary=policy.total_power=10,30,100", "--vary=policy.kind=sum-power,equal-aligned")
_STEPS = ".running/*/steps.bin"


class Campaign:
    """`testbed sweep` on a lab. What it prints is added to the file `log`."""

    def __init__(self, bench: Lab, name: str, words: Sequence[str]) -> None:
        self.out, self.log = bench.file.with_name(name), bench.file.with_name(f"{name}.txt")
        self._command = [sys.executable, "-m", "hil", "sweep", bench.file, f"--out={self.out}"]
        self._command += words
        self.start()

    def start(self) -> None:
        self._stale = set(self.out.glob(_STEPS))  # of a run that was killed
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)

    def rows(self) -> list[dict[str, str]]:
        table = self.out / "sweep.csv"
        return list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []

    def is_measuring(self, done: int) -> bool:
        """Whether at least `done` runs have ended, and another has made its first steps."""
        return len(self.rows()) >= done and any(map(_size, {*self.out.glob(_STEPS)} - self._stale))

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.process.poll() is not None:
                raise RuntimeError(f"the campaign has ended:\n{self.log.read_text()}")
            time.sleep(0.02)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # Its run has just ended.
        return 0


def unplug(bench: Lab, radio: int, seconds: float) -> None:
    """The radio comes back as it boots, with its transmitter on."""
    now = bench.simulator.time()
    with bench.simulator._lock:
        bench.simulator.air.faults.append(ScheduledFault("radio-unplugged", radio, now, seconds, 0))


def through_trouble(
    bench: Lab, words: Sequence[str], after: tuple[int, int], away: float
) -> Campaign:
    """After `after[0]` runs it is killed in mid-run and started again at once. After `after[1]`,
    the last node's radio is unplugged in mid-run for `away` seconds."""
    campaign = Campaign(bench, "troubled", words)
    try:
        campaign.wait_until(lambda: campaign.is_measuring(after[0]))
        campaign.process.kill()
        campaign.process.wait()
        campaign.start()
        campaign.wait_until(lambda: campaign.is_measuring(after[1]))
        unplug(bench, len(bench.simulator.radios) - 1, away)
        campaign.process.wait()
    finally:
        campaign.process.kill()
    return campaign


def trouble(bench: Lab) -> None:
    campaign = through_trouble(bench, [*_POINTS, "--seeds=3", "--x=total_power_dbm"], (6, 12), 5.0)
    rows, status = campaign.rows(), campaign.process.returncode
    good, again = sum(x["status"] == "ok" for x in rows), sum(x["tries"] != "1" for x in rows)
    figures = [status, f"{good} of {len(rows)}", again, ", ".join(bench.transmitting()) or "none"]
    header = ("Exit status", "Rows ok", "Runs tried again", "Transmitters on")
    print_table("6 points and 3 rounds, killed and unplugged", header, [[*map(str, figures)]])
    if status or good < 18 or bench.transmitting():
        raise SystemExit(campaign.log.read_text())


def overhead(bench: Lab, name: str, words: Sequence[str]) -> list[str]:
    """The runs are so short that nearly all their time is overhead. The baseline is one alone."""
    words = ["--set=steps=100", *words]
    command = [sys.executable, "-m", "hil", "run", bench.file, f"--out={name}-alone", *words]
    began = time.monotonic()
    subprocess.run(command, cwd=bench.file.parent, capture_output=True, check=True)
    alone = time.monotonic() - began
    campaign = Campaign(bench, name, [*words, "--seeds=9"])
    if campaign.process.wait():
        raise SystemExit(campaign.log.read_text())
    rows = campaign.rows()
    times = [datetime.fromisoformat(row["started"]).timestamp() for row in rows]
    each = [b - a - float(rows[0]["air_time"]) for a, b in pairwise(times)]
    later = statistics.median(each[1:])
    return [name, *(f"{x:.2f}" for x in (each[0], later, alone, later / alone))]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        for folder in (small := Path(name, "small"), whole := Path(name, "whole")):
            folder.mkdir()
        with lab(small, ["nodes.d=null", "nodes.c=null", "steps=1500"], {"a": ()}) as bench:
            trouble(bench)
        with lab(whole, [], {"a": ()}) as bench:
            emulating = ["--set=air.emulate=true", "--set=nodes.*.distance=30"]
            rows = [overhead(bench, "plain", []), overhead(bench, "emulating", emulating)]
    header = ("Four nodes", "First run (s)", "Later (s)", "`testbed run` (s)", "Later over that")
    print_table("A run's overhead", header, rows)


if __name__ == "__main__":
    main()
