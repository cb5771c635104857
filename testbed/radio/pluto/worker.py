"""A thread that talks to the radio while an agent works on its next block.

`ThreadPoolExecutor` does the same job, but its futures take several times as much CPU time, and a
stream makes one or two of them for every block.
"""

import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Call(Generic[T]):
    """A call that a Worker has been given, and its outcome once it is done."""

    _value: T
    _error: BaseException | None = None

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._unfinished = threading.Lock()  # This lock is held until the function has returned.
        self._unfinished.acquire()

    def run(self) -> None:
        try:
            self._value = self._function()
        except BaseException as error:
            self._error = error
        self._unfinished.release()

    def done(self) -> bool:
        return not self._unfinished.locked()

    def wait(self, seconds: float) -> None:
        """Wait until the call is done, but for no more than `seconds`. This never raises."""
        if self._unfinished.acquire(timeout=seconds):
            self._unfinished.release()

    def result(self) -> T:
        """Wait until the call is done, and give what it returned or raise what it raised."""
        with self._unfinished:
            if self._error:
                raise self._error
            return self._value


class Worker:
    """Makes calls one at a time and in order, on a thread that ends when the Worker is dropped."""

    def __init__(self, name: str) -> None:
        """Start the thread now, because starting it during a stream would delay a block."""
        self._calls: SimpleQueue[Call[Any] | None] = SimpleQueue()
        threading.Thread(target=_work, args=(self._calls,), name=name, daemon=True).start()
        # The thread is not ended at exit, because an exit handler may still use the radio.
        weakref.finalize(self, self._calls.put, None).atexit = False

    def submit(self, function: Callable[[], T]) -> Call[T]:
        """Queue a call of `function`, and return without waiting for it."""
        call = Call(function)
        self._calls.put(call)
        return call


def _work(calls: SimpleQueue[Call[Any] | None]) -> None:
    while call := calls.get():
        call.run()
        del call  # A finished call may refer to the Worker's owner, and must not keep it alive.
