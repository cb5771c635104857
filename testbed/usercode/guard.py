"""Calls the user's code, and names it when it fails, hangs or is too slow."""

import ctypes
import math
import signal
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from queue import SimpleQueue
from typing import Any, NamedTuple

from testbed.errors import UserCodeError, UserCodeHung, UserCodeRaised
from testbed.recording.format import Event, OnEvent
from testbed.usercode.places import definition, describe, place_in

HANG = 3.0  # seconds in one call of the user's code, after which a warning says that it hangs
LOADING_HANG = 10.0  # seconds before loading counts as hung; an import may bring a large library
GRACE = 1.0  # seconds that a call of the user's code may last once the run is ending
_POLL = 0.1  # seconds between two checks for a hung call
# The user's code is called too slow only after this many slow calls, so that its first call, or a
# busy moment of the host, is not blamed.
_LEAST_SLOW_CALLS = 5
# `_WAKE` is the signal that interrupts a sleep or a read in the main thread, to stop the user's
# code. It is harmless, because programs ignore it by default.
_WAKE = getattr(signal, "SIGURG", None)
_abandon_main = threading.Event()


class _Abandoned(BaseException):
    """Raised inside a hung call of the user's code, to stop it.

    It is a BaseException, so that the user's `except Exception` does not catch it.
    """


class _Call(NamedTuple):
    thread: int
    began: float
    patience: float
    is_loading: bool


class _Worker:
    """A thread that calls the user's code, so that the caller can go on without a call that
    hangs.
    """

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        thread = threading.Thread(target=self._serve, name="user's code", daemon=True)
        thread.start()
        self.thread = thread.ident or 0

    def run(self, code: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Call `code(*args, **options)` in the worker thread, and give its result or raise its
        error.
        """
        self._calls.put(lambda: code(*args, **options))
        result, error = self._outcomes.get()
        if error is not None:
            raise error
        return result

    def leave(self) -> None:
        """Stop waiting for the call that the worker thread is making, and let the thread end after
        it.
        """
        self._calls.put(None)
        self._outcomes.put((None, _Abandoned()))

    def _serve(self) -> None:
        # The exception that stops a hung call may arrive just after the call has ended by itself.
        with suppress(_Abandoned):
            while call := self._calls.get():
                try:
                    self._outcomes.put((call(), None))
                except BaseException as error:
                    self._outcomes.put((None, error))


class Guard:
    """Runs one piece of the user's code, and watches its calls for errors, hangs and slowness."""

    def __init__(
        self,
        label: str,
        module: str,
        context: AbstractContextManager[None],
        warn: OnEvent | None = None,
        budget: float | None = None,
        interrupted: Callable[[], bool] | None = None,
        patience: float | None = None,
        limit: float | None = None,
    ) -> None:
        """Set up the watch over one piece of the user's code. Messages call the code `label`, such
        as "policy mine:Battery", and every call runs inside `context`.

        `warn` is told of calls that often take over `budget` seconds, and of one that has lasted
        `patience` seconds, or else HANG. Once `interrupted` is true, a long call is stopped. A call
        that lasts `limit` seconds is stopped in any case.
        """
        self._patience = patience or HANG
        self._label, self._module, self._context = label, module, context
        self._warn, self._budget, self._interrupted = warn, budget, interrupted
        self._call: _Call | None = None
        self._place = ""  # the file and line at which a long call was last seen
        self._has_hung = False
        self._calls, self._slow_calls, self._slow_time = 0, 0, 0.0
        self._can_wake = False
        # `_looks` counts how often the watchdog has polled during the present long call.
        self._limit, self._looks = limit or math.inf, 0
        is_main = threading.current_thread() is threading.main_thread()
        # Outside the main thread, a call with a time limit is made by a worker thread that can be
        # abandoned, because only the main thread can be woken from a sleep.
        self._worker = _Worker() if limit and not is_main else None
        if self._worker:
            weakref.finalize(self, self._worker.leave)
        if (interrupted or limit) and _WAKE and is_main:
            signal.signal(_WAKE, _on_wake)
            self._can_wake = True
        if warn or interrupted or limit:
            threading.Thread(target=_watch, args=(weakref.ref(self),), daemon=True).start()

    def run(
        self,
        code: Callable[..., Any],
        args: tuple[Any, ...],
        options: dict[str, Any],
        loading: bool = False,
    ) -> Any:
        """Call `code(*args, **options)` and give its result. Raises UserCodeError if the code
        fails, and UserCodeHung if it had to be stopped."""
        began = time.monotonic()
        try:
            with self._context:
                try:
                    worker, self._looks = self._worker, 0
                    thread = worker.thread if worker else threading.get_ident()
                    self._call = _Call(
                        thread, began, LOADING_HANG if loading else self._patience, loading
                    )
                    result = worker.run(code, args, options) if worker else code(*args, **options)
                finally:
                    self._call = None
                    if _abandon_main.is_set():
                        _abandon_main.clear()
        except _Abandoned:
            waited = time.monotonic() - began
            raise UserCodeHung(
                f"{self._label} was stopped after {waited:.0f} s in one call{self._at()}"
            ) from None
        except (KeyboardInterrupt, UserCodeError):
            raise
        except BaseException as error:  # the user's code may raise anything, or call exit()
            cause = describe(error, self._module, definition(code))
            if loading:
                raise UserCodeError(f"{self._label} could not be loaded: {cause}") from None
            raise UserCodeRaised(f"{self._label} failed: {cause}") from None
        if self._budget and not loading:
            self._judge_speed(code, time.monotonic() - began, self._budget)
        return result

    def _judge_speed(self, code: object, seconds: float, budget: float) -> None:
        self._calls += 1
        if seconds <= budget:
            return
        self._slow_calls += 1
        self._slow_time += seconds
        if self._warn and self._slow_calls >= max(_LEAST_SLOW_CALLS, self._calls / 5):
            # The time budget is cleared, so that slow code gets only one warning.
            self._budget = None
            text = (
                f"{self._label} ({definition(code) or 'compiled'}) is too slow for the frame: "
                f"{self._slow_calls} of {self._calls} calls took about "
                f"{1e3 * self._slow_time / self._slow_calls:.1f} ms, and real radios leave it "
                f"{1e3 * budget:.1f} ms"
            )
            self._warn(Event.warning("slow_user_code", text))

    def _at(self) -> str:
        return f", at {self._place}" if self._place else ""

    def look(self) -> None:
        """Warn if a call of the user's code hangs, and stop the call if it is overdue or the run is
        ending.

        A watchdog thread calls this at intervals.
        """
        call = self._call
        if call is None or (waited := time.monotonic() - call.began) < min(GRACE, call.patience):
            return
        if frame := sys._current_frames().get(call.thread):
            self._place = place_in(traceback.walk_stack(frame), self._module)
        if self._warn and waited > call.patience and not self._has_hung:
            self._has_hung = True
            text = f"{self._label} has not returned for {waited:.0f} s{self._at()}"
            self._warn(Event.warning("hung_user_code", text))
        # The time limit is measured in polls and not by the clock, because the whole program may
        # have been suspended during the call.
        self._looks += 1
        is_overdue = GRACE + self._looks * _POLL > self._limit and not call.is_loading
        if (is_overdue or (self._interrupted and self._interrupted())) and self._call is call:
            if _WAKE and self._can_wake and call.thread == threading.main_thread().ident:
                _abandon_main.set()
                signal.pthread_kill(call.thread, _WAKE)
            else:
                thread, error = ctypes.c_ulong(call.thread), ctypes.py_object(_Abandoned)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)
                if self._worker:
                    self._worker.leave()


def _on_wake(*_: object) -> None:
    if _abandon_main.is_set():
        _abandon_main.clear()
        raise _Abandoned


def _watch(reference: "weakref.ref[Guard]") -> None:
    """Poll a guard for hung calls, until the guard is no longer in use."""
    while guard := reference():
        guard.look()
        del guard
        time.sleep(_POLL)
