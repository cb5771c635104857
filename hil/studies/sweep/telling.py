"""What a sweep prints while it runs."""

import math
import sys
import time
from contextlib import suppress


def tell(line: str, stays: bool = True) -> None:
    """On a terminal, the next line replaces one that does not stay."""
    with suppress(OSError):  # a closed terminal must not end the sweep
        if sys.stderr.isatty():
            print(f"\r\x1b[K{line}", end="\n" * stays, file=sys.stderr, flush=True)
        elif line:
            print(line, file=sys.stderr, flush=True)


class Tally:
    """Counts the runs as they end, and tells the time left."""

    def __init__(self, done: int, total: int) -> None:
        self._before, self._done, self._total, self._failed = done, done, total, 0
        self._began, self._shown = time.monotonic(), -math.inf
        tell(f"{done}/{total} runs", stays=False)

    def add(self, failed: bool, note: str = "") -> None:
        self._done, self._failed = self._done + 1, self._failed + failed
        now, left = time.monotonic(), self._total - self._done
        if sys.stderr.isatty() or now > self._shown + 1 or not left:
            seconds = (now - self._began) / (self._done - self._before) * left
            line = f"{self._done}/{self._total} runs{note}"
            line += f", {self._failed} failed" * bool(self._failed)
            tell(line + f", about {duration(seconds)} left" * bool(left), stays=False)
            self._shown = now


def duration(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{seconds:.0f} s" if seconds < 120 else f"{hours} h " * bool(hours) + f"{minutes} min"
