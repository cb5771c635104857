"""A campaign on virtual Plutos through a kill and an unplugged radio, and what a run costs it.

Node a is on a host, and node b is local. All share this machine with the simulator.
"""

import csv
import os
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


def overhead(bench: Lab) -> None:
    """The runs are so short that nearly all their time is overhead."""
    campaign, used = Campaign(bench, "short", ["--set=steps=100", "--seeds=5"]), []
    processes = [campaign.process.pid, *(host.process.pid for host in bench.hosts.values())]
    for done in (1, 4):
        campaign.wait_until(lambda done=done: len(campaign.rows()) >= done)
        used.append(sum(map(_cpu_seconds, processes)))
    campaign.process.wait()
    rows = campaign.rows()
    times = [datetime.fromisoformat(row["started"]).timestamp() for row in rows]
    wall = statistics.median(b - a for a, b in pairwise(times)) - float(rows[0]["air_time"])
    figures = [f"{wall:.2f}", f"{(used[1] - used[0]) / 3:.2f}", f"{os.getloadavg()[0]:.1f}"]
    header = ("Wall clock (s)", "CPU, without the simulator (s)", "The machine's load")
    print_table("A run's overhead", header, [figures])


def _cpu_seconds(pid: int) -> float:
    """Of a process and its children that have ended, on Linux."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        lab(Path(folder), ["nodes.d=null", "nodes.c=null", "steps=1500"], {"a": ()}) as bench,
    ):
        trouble(bench)
        overhead(bench)


if __name__ == "__main__":
    main()
