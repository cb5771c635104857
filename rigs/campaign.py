"""A campaign on a lab of virtual Plutos, which can be killed or lose a radio in mid-run."""

import csv
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from hil.sim.faults import ScheduledFault
from rigs.lab import Lab

_RUN = ".running/run"


class Campaign:
    """`testbed sweep` on a lab. What it prints is added to the file `log`."""

    def __init__(self, bench: Lab, name: str, words: Sequence[str]) -> None:
        self.out, self.log = bench.file.with_name(name), bench.file.with_name(f"{name}.txt")
        self._command = [sys.executable, "-m", "hil", "sweep", bench.file, f"--out={self.out}"]
        self._command += words
        self.start()

    def start(self) -> None:
        self._stale = self._run_in_hand()  # A campaign that was killed leaves its run.
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)

    def rows(self) -> list[dict[str, str]]:
        table = self.out / "sweep.csv"
        return list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []

    def is_measuring(self, done: int) -> bool:
        """Whether at least `done` runs have ended, and another has made its first steps."""
        is_new = self._run_in_hand() not in (None, self._stale)
        return len(self.rows()) >= done and is_new and _size(self.out / _RUN / "steps.bin") > 0

    def _run_in_hand(self) -> int | None:
        """When the run that is under way began, which tells it from others in the same folder."""
        with suppress(OSError):
            return (self.out / _RUN / "format.json").stat().st_mtime_ns
        return None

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
