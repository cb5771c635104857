"""`python -m benchmarks [NAME...]`: the speed benchmarks, or the named ones."""

import importlib
import os
import sys

SPEED = ("loop", "model", "solvers", "scale")
OTHERS = ("accuracy", "clocks", "access", "innovation", "delay", "usb", "report", "soak")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command sets it
names = sys.argv[1:] or SPEED
if unknown := set(names) - {*SPEED, *OTHERS}:
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(SPEED + OTHERS)}")
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
