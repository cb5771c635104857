"""Runs calls side by side in threads, and keeps other threads from delaying an agent."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from testbed.errors import TestbedError

# A thread may hold Python's global interpreter lock for this many seconds. The default of 5 ms is
# too long, since it equals a whole block of samples.
_SWITCH_INTERVAL = 3e-4


T = TypeVar("T")
R = TypeVar("R")


def in_parallel(call: Callable[[T], R], items: Sequence[T]) -> list[R | TestbedError]:
    """Call `call` on all items at once, in threads. Give each item's result, or its TestbedError.

    Several radios or hosts that do not answer then cost only one timeout. `ThreadPoolExecutor` is
    not used because it refuses work while the program exits, which is when transmitters must be
    turned off.
    """
    results: list[Any] = [None] * len(items)

    def work(index: int) -> None:
        try:
            results[index] = call(items[index])
        except Exception as error:
            results[index] = error

    threads = []
    for index in range(len(items)):
        try:
            (thread := threading.Thread(target=work, args=(index,), daemon=True)).start()
            threads.append(thread)
        except RuntimeError:  # With no thread to be had, as at exit, the call is made here.
            work(index)
    for thread in threads:
        thread.join()
    for result in results:
        if isinstance(result, Exception) and not isinstance(result, TestbedError):
            raise result
    return results


@contextmanager
def prompt_interpreter() -> Iterator[None]:
    """Keep thread switches and garbage collection from pausing an agent for as long as a block of
    samples lasts. Enter this context once the agent has been built."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    # The existing objects are hidden from the garbage collector, because searching them all would
    # take tens of milliseconds.
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)
