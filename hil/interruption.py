"""Ctrl-C as a request to finish."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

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
