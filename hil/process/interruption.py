"""Handles signals: Ctrl-C asks a run to finish, and Ctrl-Z asks it to power down and wait."""

import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, ClassVar, Self

_ENDING = ("SIGINT", "SIGTERM", "SIGHUP")
# A call such as `hil.run` that starts within this many seconds of the previous one is taken to be
# in the same loop of the user's program, so Ctrl-C presses in both calls count together.
_CHAINED = 2.0


class _State:
    """The process-wide state of Ctrl-C handling, which outlasts any one call."""

    # A call that starts before this `time.monotonic()` counts the previous call's Ctrl-C as its own
    # first press.
    pressed_until = -math.inf
    tidying = False
    # `replaced` holds, for each `_handled` block that is open, the signal handlers to restore when
    # it ends.
    replaced: ClassVar[list[dict[int, Any]]] = []


@contextmanager
def interruption(asked: threading.Event | None = None) -> Iterator[Callable[[], bool]]:
    """Within this context, Ctrl-C, SIGTERM and a closed terminal only set a flag.

    The context gives a function that says whether the flag is set.
    """
    flag = asked or threading.Event()
    with _handled(lambda number: flag.set()):
        yield flag.is_set


@contextmanager
def program_interruption() -> Iterator[Callable[[], bool]]:
    """Catch Ctrl-C, SIGTERM and SIGHUP during a call from a user's program. The context gives a
    function that says whether any of them has come.

    A second Ctrl-C raises KeyboardInterrupt, even if the first came in the previous call of a loop.
    SIGTERM and SIGHUP are raised again when the block has ended.
    """
    received: list[int] = []
    earlier = int(time.monotonic() < _State.pressed_until)

    def presses() -> int:
        return earlier + received.count(signal.SIGINT)

    def note(number: int) -> None:
        received.append(number)
        if number == signal.SIGINT and presses() > 1 and not _State.tidying:
            raise KeyboardInterrupt

    try:
        with _handled(note):
            yield lambda: bool(received)
    finally:
        _State.pressed_until = time.monotonic() + _CHAINED if presses() == 1 else -math.inf
        for number in set(received) - {signal.SIGINT}:
            signal.raise_signal(number)
        if presses() > 1:
            raise KeyboardInterrupt from None


def interrupt_program() -> None:
    """Raise KeyboardInterrupt for a Ctrl-C that `program_interruption` has held back."""
    _State.pressed_until = -math.inf
    raise KeyboardInterrupt


@contextmanager
def tidying() -> Iterator[None]:
    """Within this context a second Ctrl-C does not raise KeyboardInterrupt, so that ending
    processes and silencing transmitters is not cut short.
    """
    in_main, before = _in_main_thread(), _State.tidying
    _State.tidying |= in_main
    try:
        yield
    finally:
        if in_main:
            _State.tidying = before


@contextmanager
def _handled(handler: Callable[[int], None], names: Sequence[str] = _ENDING) -> Iterator[None]:
    """Send the signals in `names` to `handler` during the block, if this is the main thread."""
    numbers = [getattr(signal, name, None) for name in names]
    before: dict[int, Any] = {
        number: signal.signal(number, lambda number, _: handler(number))
        for number in numbers
        # An ignored SIGHUP stays ignored, so that a command under `nohup` survives a closed
        # terminal.
        if _in_main_thread()
        and number
        and (number.name, signal.getsignal(number)) != ("SIGHUP", signal.SIG_IGN)
    }
    if before:
        _State.replaced.append(before)
    try:
        yield
    finally:
        if before and _State.replaced:
            _restore_handlers()


def _restore_handlers() -> None:
    for number, old in _State.replaced.pop().items():
        signal.signal(number, old)


def _restore_in_fork() -> None:
    """Restore the original signal handlers in a forked child, so that a worker pool in the user's
    code can still end its workers with SIGTERM."""
    while _State.replaced:
        _restore_handlers()


os.register_at_fork(after_in_child=_restore_in_fork)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class CtrlZ(ExitStack):
    """A context in which Ctrl-Z does not suspend the process, but only sets `pressed`. The launcher
    can then silence its radios before it calls `suspend`."""

    pressed = False

    def __enter__(self) -> Self:
        if signal.getsignal(signal.SIGTSTP) not in (signal.SIG_IGN, None):
            self.enter_context(_handled(self._note, ("SIGTSTP", "SIGCONT")))
        return self

    def suspend(self) -> None:
        """Suspend this process until it is resumed with `fg`, if a Ctrl-Z is pending."""
        if self.pressed:
            signal.raise_signal(signal.SIGSTOP)
        self.pressed = False

    def _note(self, number: int) -> None:
        self.pressed = number == signal.SIGTSTP


@contextmanager
def stopped(pids: list[int]) -> Iterator[None]:
    """Suspend the processes `pids` during the block. A small shell process resumes them afterwards,
    even if this process is killed."""
    script = 'read _; kill -s CONT "$@" 2>/dev/null'
    with subprocess.Popen(
        ["/bin/sh", "-c", script, "sh", *map(str, reversed(pids))],
        stdin=subprocess.PIPE,
        start_new_session=True,
    ):
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGSTOP)
        yield
