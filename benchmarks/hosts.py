"""Three hosts with keys and virtual Plutos: many runs, the cost of hosts, and failures.

All is on this machine, so the hosts share its cores with the fusion center and the simulator.
"""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from benchmarks.tools import FC, print_table, timings
from hil.runs.reading.run import Run
from rigs.lab import Lab, Relay, lab

_RUNS = 20
_PAIRS = 5
_STEPS = 20_000
_NODES = "abc"
_LOCAL = "nodes.*.host=null"


def start(bench: Lab, *overrides: str) -> tuple[subprocess.Popen, Path, float]:
    """`testbed run`, its directory and its launch time, once it has made its first steps."""
    out, launched = bench.file.with_name(f"run-{time.monotonic_ns()}"), time.time()
    command = [sys.executable, "-m", "hil", "run", bench.file, f"--out={out}"]
    command += [f"--set={override}" for override in overrides]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    steps = out / "steps.bin"
    seconds_until(lambda: process.poll() is not None or (steps.exists() and steps.stat().st_size))
    return process, out, launched


def ended(process: subprocess.Popen, out: Path) -> Run:
    if process.wait() or not Run(out).summary["complete"]:
        raise SystemExit(f"this failed: {' '.join(map(str, process.args))}")
    return Run(out)


def seconds_until(condition: Callable[[], object]) -> float:
    began = time.monotonic()
    while not condition():
        if time.monotonic() > began + 120:
            raise SystemExit("waited in vain")
        time.sleep(0.01)
    return time.monotonic() - began


def many_runs(bench: Lab) -> None:
    rows, right = [], 0
    for number in range(1, _RUNS + 1):
        carrier, gains = 900e6 + number * 1e6, [-6 - (number + 2 * i) % 7 for i in range(3)]
        changes = [f"nodes.{name}.tx_gain={gain}" for name, gain in zip(_NODES, gains, strict=True)]
        process, out, _ = start(
            bench, f"seed={number}", f"air.carrier={carrier}", "steps=5000", *changes
        )
        had = [radio.settings for radio in bench.simulator.radios[1:]]
        ended(process, out)
        tuned = all(abs(settings.tx_lo - carrier) < 10 for settings in had)
        right += tuned and [x.tx_gain for x in had] == gains and not bench.transmitting()
        if number in (1, 2, _RUNS // 2, _RUNS):
            # A host visits its radio every second, and has a file more just then.
            samples = []
            for _ in range(5):
                time.sleep(0.13)
                samples.append([host.usage() for host in bench.hosts.values()])
            usage = [min(each) for each in zip(*samples, strict=True)]
            columns = (", ".join(f"{x[i]:.4g}" for x in usage) for i in range(3))
            rows.append((str(number), str(right), *columns))
    header = ("After run", "Had their settings, then off", "Hosts' MB", "Open files", "Threads")
    print_table(f"{_RUNS} runs with other seeds, gains and carriers", header, rows)


def cost(bench: Lab) -> None:
    """The cases take turns, so that a machine whose load changes favours none."""
    relays = [Relay(host.address) for host in bench.hosts.values()]
    relayed = [f"nodes.{n}.host={x.address}" for n, x in zip(_NODES, relays, strict=True)]
    cases = {"one host": (0, [_LOCAL]), "three hosts": (0, [])}
    cases |= {f"three hosts, {ms} ms each way": (ms, relayed) for ms in (2, 10)}
    results: dict[str, list[tuple]] = {name: [] for name in cases}
    for seed in range(_PAIRS):
        for name, (delay, changes) in cases.items():
            for relay in relays:
                relay.delay = delay / 1e3
            process, out, launched = start(bench, f"seed={seed}", f"steps={_STEPS}", *changes)
            run = ended(process, out)
            figures = (run.summary[x] for x in ("mse", "feedback_delay", "erased_fraction"))
            results[name].append((timings(run)[FC]["began"] - launched, *figures))
    for relay in relays:
        relay.close()
    rows, base = [], statistics.mean(x[1] for x in results["one host"])
    for name, runs in results.items():
        began, mse, delay, erased = map(statistics.mean, zip(*runs, strict=True))
        figures = f"{began:.2f}", f"{mse:.4f}", f"{mse / base:.3f}", f"{delay * 1e3:.1f}"
        rows.append((name, *figures, f"{erased:.2%}"))
    header = ("Case", "Step 0 after (s)", "MSE", "Over one host", "Feedback delay (ms)", "Erased")
    print_table(f"Means of {_PAIRS} runs of {_STEPS} steps", header, rows)


def failures(bench: Lab) -> None:
    rows, host = [], bench.hosts["a"]
    with closing(Relay(host.address)) as relay:
        harms = {
            "kill -9 of the controller": lambda process: process.kill(),
            "kill -9 of a node": lambda _: os.kill(host.nodes()[0], signal.SIGKILL),
            "kill -9 of a host": lambda _: host.kill(),
            "a cut link": lambda _: setattr(relay, "cut", True),
        }
        for name, harm in harms.items():
            process, _, _ = start(bench, "steps=null", f"nodes.a.host={relay.address}")
            harm(process)
            off = seconds_until(lambda: "a" not in bench.transmitting())
            back = "-"
            if process.poll() is None:
                began, relay.cut = time.monotonic(), False
                if host.process.poll() is not None:
                    host.start()
                seconds_until(lambda: "a" in bench.transmitting())
                back = f"{time.monotonic() - began:.2f}"
            process.terminate()
            process.wait()
            seconds_until(lambda: not bench.transmitting())
            ended(*start(bench, "steps=1000")[:2])
            rows.append((name, f"{off:.2f}", back, "works"))
    header = ("Failure", "Radio off after (s)", "On again after the cure (s)", "Next run")
    print_table("Failures in a run", header, rows)


def main() -> None:
    for part in (many_runs, cost, failures):
        with (
            tempfile.TemporaryDirectory() as folder,
            lab(Path(folder), ["nodes.d=null"], dict.fromkeys(_NODES, ())) as bench,
        ):
            part(bench)


if __name__ == "__main__":
    main()
