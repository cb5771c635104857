"""An hour of runs through three hosts, each ended by a fault, a kill or `testbed off`.

Each trial starts a run, a campaign or a program that forks, disturbs it, and then stops it. The
time is taken from the stop to the moment at which the last transmitter is off for good.
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from benchmarks.tools import print_table
from rigs import forking
from rigs.lab import Lab, Relay, lab
from testbed.experiment import dumps, load

_SECONDS = float(os.environ.get("SOAK_SECONDS", 3600))
_NAMES = ("a", "b", "c")
_STAYS_OFF = 6.0  # s for which nothing may come on again, which is longer than a campaign's retry
_PATIENCE = 240.0  # s, in which a first run on a busy machine can compile
_TESTBED = [sys.executable, "-m", "hil"]


class _Trial:
    def __init__(self, bench: Lab, relays: list[Relay], folder: Path, draw: random.Random) -> None:
        self._bench, self._relays, self._folder, self._draw = bench, relays, folder, draw
        self._file = str(bench.file.with_name("through-relays.yaml"))

    def run(self) -> tuple[str, float]:
        """Gives the way of stopping, and the seconds until every transmitter was off for good."""
        out, log = str(self._folder / "out"), self._folder / "log.txt"
        campaign = ["sweep", self._file, "--set=steps=20000", "--seeds=1000", "--out", out]
        command = self._draw.choice(
            [
                [*_TESTBED, "run", self._file, "--out", out],
                [*_TESTBED, *campaign],
                [sys.executable, "-P", forking.__file__, self._file, out, "0"],
            ]
        )
        stops = {"kill -9": self._kill, "SIGTERM": self._terminate, "outage": self._cut}
        stops |= {"`testbed off`": self._off, "the hosts are killed": self._kill_hosts}
        name = self._draw.choice(list(stops))
        with log.open("w") as file:
            self._process = subprocess.Popen(
                command, stdout=file, stderr=file, start_new_session=True
            )
        try:
            self._wait(self._all_on, log)
            time.sleep(self._draw.uniform(0, 2))
            if self._draw.random() < 0.5:
                self._draw.choice([self._kill_a_node, self._short_outage])()
                time.sleep(self._draw.uniform(0, 3))
            return name, self._seconds_until_off(stops[name]())
        finally:
            with suppress(ProcessLookupError):  # The group holds the worker that was forked.
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            for relay in self._relays:
                relay.cut = False
            for host in self._bench.hosts.values():
                if host.process.poll() is not None:
                    host.start()
            time.sleep(3)  # The hosts' leases run out, and the agents end.

    def _seconds_until_off(self, stopped: float) -> float:
        last_on = stopped
        while time.monotonic() < min(last_on + _STAYS_OFF, stopped + _PATIENCE):
            if self._bench.transmitting():
                last_on = time.monotonic()
            time.sleep(0.02)
        return last_on - stopped

    def _all_on(self) -> bool:
        return self._bench.transmitting() == list(_NAMES)

    def _wait(self, condition: Callable[[], bool], log: Path) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            if time.monotonic() > deadline or self._process.poll() is not None:
                raise SystemExit(f"a trial did not start:\n{log.read_text()}")
            time.sleep(0.05)

    def _kill_a_node(self) -> None:
        for pid in self._draw.choice(list(self._bench.hosts.values())).nodes():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def _short_outage(self) -> None:
        (relay := self._draw.choice(self._relays)).cut = True
        time.sleep(self._draw.uniform(0.2, 3))
        relay.cut = False

    # Each way of stopping gives the time from which the transmitters should go off.
    def _kill(self) -> float:
        self._process.kill()
        return time.monotonic()

    def _terminate(self) -> float:
        self._process.terminate()
        return time.monotonic()

    def _cut(self) -> float:
        for relay in self._relays:
            relay.cut = True
        return time.monotonic()

    def _off(self) -> float:
        began = time.monotonic()
        # In this process's session it would share its CPU time with the simulator's threads.
        self._stopper = subprocess.Popen(
            [*_TESTBED, "off", self._file],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        return began

    def _kill_hosts(self) -> float:
        """All but the first, whose memory and files are followed through the whole soak."""
        self._relays[0].cut = True
        for host in list(self._bench.hosts.values())[1:]:
            host.kill()
        return time.monotonic()


def main() -> None:
    draw, times, usages = random.Random(1), defaultdict(list), []
    changes = ["node_count=3", "steps=null", "nodes.*.distance=1"]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bench = stack.enter_context(lab(folder, changes, dict.fromkeys(_NAMES, ())))
        relays = [stack.enter_context(closing(Relay(x.address))) for x in bench.hosts.values()]
        through = [f"nodes.{n}.host={x.address}" for n, x in zip(_NAMES, relays, strict=True)]
        (folder / "through-relays.yaml").write_text(dumps(load(bench.file, through)))
        began = time.monotonic()
        while time.monotonic() < began + _SECONDS:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
                name, seconds = _Trial(bench, relays, Path(scratch), draw).run()
            times[name].append(seconds)
            # An idle host has a few files more while it looks at its radio.
            usages.append(min((bench.hosts["a"].usage() for _ in range(50)), key=lambda x: x[1]))
            minutes, load_now = (time.monotonic() - began) / 60, os.getloadavg()[0]
            print(f"{minutes:.1f} min, load {load_now:.1f}: {name}: {seconds:.2f} s;", usages[-1])
    rows = [
        [name, str(len(x)), f"{sorted(x)[len(x) // 2]:.2f}", f"{max(x):.2f}"]
        for name, x in sorted(times.items())
    ]
    print_table(
        "Seconds until every transmitter is off", ["Stop", "Trials", "Median", "Most"], rows
    )
    thirds = [usages[0], usages[len(usages) // 2], usages[-1]]
    rows = [
        [when, f"{memory:.1f}", str(files), str(threads)]
        for when, (memory, files, threads) in zip(("first", "middle", "last"), thirds, strict=True)
    ]
    print_table("The host that is never killed", ["After trial", "MB", "Files", "Threads"], rows)
