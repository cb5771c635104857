"""Benches with an RTL-SDR or with USRPs, which the real SoapySDR client reaches on loopback."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hil
from hil.launch.fork_server import FLAG
from hil.runs.reading.run import Run
from hil.sim.live import LiveBench
from hil.virtual import VirtualRadios, on_radios
from rigs.overrides import clocks
from rigs.sums import BENCH
from testbed.errors import InputError, TestbedError
from testbed.experiment import load

DONGLE = ("backend=virtual", "fc.simulate_as=rtlsdr")
CLIPPING = "fc.rx_gain=44.5"
LOSS = "simulator.faults=[{kind: overflow, at: 0.3, samples: 700, flag: false}]"
TWO_USRPS = (
    "backend=virtual",
    "nodes.a.simulate_as=usrp",
    "nodes.c.simulate_as=usrp",
    clocks(1e-10),
)
# A dongle as the fusion center, two USRPs and a Pluto
_MIXED = (*DONGLE, *TWO_USRPS, "node_count=3")
_PATIENCE = 5.0  # s that the air waits for a late agent, as on `virtual`
_FRONT = Path(__file__).with_name("soapy_front.py")


def replays_exactly(run: Run, folder: Path) -> bool:
    """Whether a replay of the run's capture gives every one of the run's arrays again."""
    again = hil.replay(run, out=folder).arrays
    return again.keys() == run.arrays.keys() and all(
        np.array_equal(again[name], values, equal_nan=True) for name, values in run.arrays.items()
    )


def sums_nmse(overrides: Sequence[str], folder: Path, length: int) -> float:
    """Give the NMSE in dB of a sum of four Gaussian vectors, on the example bench for sums."""
    sent = np.random.default_rng(0).normal(size=(4, length))
    with hil.open_bench(BENCH, overrides, out=folder) as bench:
        error = bench.sum(sent).value - sent.sum(axis=0)
    return float(10 * np.log10(np.mean(error**2) / np.mean(sent.sum(axis=0) ** 2)))


@dataclass
class Aftermath:
    """What came of killing a radio's server during a run."""

    run: Run
    error: str  # what the run raised; empty if it went on to its end
    processes: int  # how many processes the run had at the kill
    left: list[int]  # the ids of those that outlived the run
    on_before: list[str]  # the other radios whose transmitters were on at the kill
    on_after: list[str]  # the other radios whose transmitters were on after the run
    seconds: float  # from the kill to the run's end


def kill_server(victim: str, folder: Path, *overrides: str) -> Aftermath:
    """Run a bench of mixed makes on `backend: pluto`, and send SIGKILL to the server of the radio
    `victim` once the first steps are logged. The victim is "fc", or the USRP node "a"."""
    experiment = load(None, [*_MIXED, *overrides])
    number = ["fc", *experiment.names].index(victim)
    with LiveBench(experiment, _PATIENCE) as bench, VirtualRadios(bench) as served:
        (port,) = re.findall(r"127\.0\.0\.1:(\d+)", served.uris[number])
        command = [sys.executable, "-IS", str(_FRONT), port]
        with (
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as front,
            ThreadPoolExecutor(1) as pool,
        ):
            assert front.stdout
            uris = list(served.uris)
            uris[number] = uris[number].replace(f":{port}", f":{int(front.stdout.readline())}")
            earlier, error, has_ended = _descendants(os.getpid()), "", False

            def transmitting() -> list[str]:
                return [x.name for x in bench.radios if x.settings.tx_on and x.name != victim]

            def kill() -> tuple[set[int], list[str], float]:
                while not (has_ended or _steps(folder)):
                    time.sleep(0.05)
                before = _descendants(os.getpid()) - earlier, transmitting(), time.monotonic()
                front.kill()
                return before

            killing = pool.submit(kill)
            try:
                hil.run(on_radios(experiment, uris), out=folder)
            except TestbedError as raised:
                error = str(raised)
            finally:
                has_ended = True
            processes, on_before, killed_at = killing.result()
            left = sorted(pid for pid in processes if Path(f"/proc/{pid}").exists())
            seconds = time.monotonic() - killed_at
            return Aftermath(
                Run(folder), error, len(processes), left, on_before, transmitting(), seconds
            )


def _steps(folder: Path) -> int:
    try:
        return Run(folder).steps
    except InputError:
        return 0


def _descendants(pid: int) -> set[int]:
    """Give the ids of the processes below one, without the fork servers that this process keeps
    for its later runs."""
    found: set[int] = set()
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):  # A thread or a process may have ended meanwhile.
            for child in map(int, task.read_text().split()):
                found |= _descendants(child)
                if pid != os.getpid() or FLAG not in Path(f"/proc/{child}/cmdline").read_text():
                    found.add(child)
    return found
