"""`python -m benchmarks [NAME...]`: the speed benchmarks, or the named ones."""

import importlib
import os
import sys
import warnings

from testbed.errors import TestbedWarning

SPEED = ("loop", "model", "solvers", "scale")
OTHERS = ("accuracy", "clocks", "recorded_clock", "access", "innovation", "delay", "usb")
OTHERS += (
    "fit",
    "replay",
    "report",
    "hundred",
    "hosts",
    "campaign",
    "soak",
    "search",
    "subscriber",
)
OTHERS += ("sums", "emulation", "paper")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command sets it
warnings.simplefilter("ignore", TestbedWarning)  # the cases fall short on purpose
names = sys.argv[1:] or SPEED
if unknown := set(names) - {*SPEED, *OTHERS}:
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(SPEED + OTHERS)}")
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
