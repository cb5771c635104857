"""Real sensors that every computer has. A sensor is a function that returns the present reading."""

import time
from pathlib import Path

_last_ticks = (0, 0)


def cpu_load() -> float:
    """Percent of the time since the last reading that this host's processors were busy."""
    global _last_ticks
    stat = Path("/proc/stat")
    if not stat.exists():
        return _share_taken()
    ticks = [int(word) for word in stat.read_text().split()[1:9]]
    idle, total = ticks[3] + ticks[4], sum(ticks)
    (idle_before, total_before), _last_ticks = _last_ticks, (idle, total)
    if total == total_before:
        return _share_taken()
    return 100 * (1 - (idle - idle_before) / (total - total_before))


def _share_taken() -> float:
    """Percent of the time that other programs took during a short sum. It works on any system."""
    wall, own = time.perf_counter(), time.thread_time()
    sum(range(20_000))
    return 100 * max(0.0, 1 - (time.thread_time() - own) / (time.perf_counter() - wall))
