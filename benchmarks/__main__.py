"""`python -m benchmarks [NAME...]`: the speed benchmarks, or the named ones."""

import argparse
import importlib
import os
import warnings

from benchmarks.baseline import BASELINE
from testbed.errors import TestbedWarning

SPEED = ("loop", "model", "solvers", "scale")
OTHERS = (
    *("accuracy", "clocks", "recorded_clock", "access", "innovation", "delay", "usb", "streaming"),
    *("fit", "replay", "report", "hundred", "hosts", "campaign", "soak", "search", "subscriber"),
    *("sums", "sum_speed", "fading", "antennas", "emulation", "paper", "host_soak", "selftest"),
    *("shared", "twin", "soapy"),
)
COMPARING = ("loop", "scale", "streaming", "sum_speed")

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SPEED + OTHERS))
parser.add_argument(
    "--baseline",
    action="append",
    metavar="COMMIT",
    help=f"a release for {', '.join(COMPARING)} to compare with, in place of {BASELINE}; "
    "it may be given several times",
)
options = parser.parse_args()
if unknown := set(options.names) - {*SPEED, *OTHERS}:
    parser.error(f"no benchmark {', '.join(unknown)}; there are {', '.join(SPEED + OTHERS)}")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command sets it
warnings.simplefilter("ignore", TestbedWarning)  # the cases fall short on purpose
for name in options.names or SPEED:
    benchmark = importlib.import_module(f"benchmarks.{name}")
    if name in COMPARING:
        benchmark.main(options.baseline or [BASELINE])
    else:
        benchmark.main()
