"""Ctrl-C as a request to finish, and Ctrl-Z as one to power down and wait."""

import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

_CHAINED = 2.0  # s: a call that starts so soon after the last belongs to the same loop


class _State:
    pressed_until = -math.inf  # up to when a new call counts an earlier Ctrl-C as its own
    tidying = False


@contextmanager
def interruption() -> Iterator[Callable[[], bool]]:
    """For a command. Ctrl-C, SIGTERM and a closed terminal set a flag, so that it ends in order."""
    asked = threading.Event()
    with _handled(lambda number: asked.set()):
        yield asked.is_set


@contextmanager
def program_interruption() -> Iterator[Callable[[], bool]]:
    """The same for a call from a user's program, which must still be able to end.

    A second Ctrl-C raises KeyboardInterrupt, also in the next call of a loop. Any other signal
    is passed on when the block has ended.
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
    """Hold back a second Ctrl-C while there are processes to end and transmitters to silence."""
    in_main, before = _in_main_thread(), _State.tidying
    _State.tidying |= in_main
    try:
        yield
    finally:
        if in_main:
            _State.tidying = before


@contextmanager
def _handled(handler: Callable[[int], None]) -> Iterator[None]:
    numbers = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    before: dict[int, Any] = {
        number: signal.signal(number, lambda number, _: handler(number))
        for number in numbers
        # `nohup` asks that a closed terminal be ignored
        if _in_main_thread()
        and number
        and (number.name, signal.getsignal(number)) != ("SIGHUP", signal.SIG_IGN)
    }
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class CtrlZ:
    """Inside, Ctrl-Z only sets `pressed`, so that the launcher can silence its radios first."""

    def __init__(self) -> None:
        self.pressed = False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        in_main = threading.current_thread() is threading.main_thread()
        if in_main and hasattr(signal, "SIGTSTP"):  # noqa: SIM102
            if signal.getsignal(signal.SIGTSTP) not in (signal.SIG_IGN, None):
                for number in (signal.SIGTSTP, signal.SIGCONT):
                    self._before[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def suspend(self) -> None:
        """Stop this process until `fg`, unless that has come already."""
        if self.pressed:
            signal.raise_signal(signal.SIGSTOP)
        self.pressed = False

    def _note(self, number: int, _frame: object) -> None:
        self.pressed = number == signal.SIGTSTP


@contextmanager
def stopped(pids: list[int]) -> Iterator[None]:
    """Stop these processes for a while. They also go on if we are killed, and can then end."""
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
