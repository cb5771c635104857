"""A campaign on virtual Plutos through a kill and an unplugged radio, and what a run costs it.

Node a is on a host, and node b is local. All share this machine with the simulator.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path

from benchmarks.tools import print_table
from rigs.campaign import Campaign, through_trouble
from rigs.lab import Lab, lab

_POINTS = ("--vary=policy.total_power=10,30,100", "--vary=policy.kind=sum-power,equal-aligned")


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
