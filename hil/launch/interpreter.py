"""Sets Python up for a process that streams samples."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_INTERVAL = 3e-4  # s that a thread may keep the interpreter; Python's own 5 ms is a block


@contextmanager
def prompt_interpreter() -> Iterator[None]:
    """Keep Python's own pauses shorter than a block. Enter it once the agent has been built."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()  # a full collection of all that is imported takes tens of milliseconds
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)
