"""Ctrl-Z for a launcher, whose children are in sessions of their own and do not get it."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self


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
