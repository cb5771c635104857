"""What `hil.run` and the other calls for Python share: passing objects, warnings and Ctrl-C."""

import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

from hil.process.interruption import interrupt_program, program_interruption
from hil.process.progress import Interrupted, Notice, Status
from testbed.errors import InputError, TestbedWarning
from testbed.experiment.overrides import as_overrides, as_text
from testbed.recording.format import Event
from testbed.usercode.objects import registered

Overrides = Mapping[str, Any] | Sequence[str]
OnInterrupt = Literal["return", "raise"]

_CODE_KEYS = ("policy.kind", "filter.kind", "sums.control")


class Call(ExitStack):
    """The context of one call such as `hil.run` from a user's program. It registers the objects
    that the user passed, issues the warnings, and handles Ctrl-C.

    Create the Call in the function that the user called, so that warnings point at the user's line.
    """

    def __init__(self, on_interrupt: OnInterrupt) -> None:
        super().__init__()
        if on_interrupt not in ("return", "raise"):
            raise InputError(f'on_interrupt must be "return" or "raise", not {on_interrupt!r}')
        self._raises = on_interrupt == "raise"
        caller = sys._getframe(2)
        self._place = caller.f_code.co_filename, caller.f_lineno

    def text(self, key: str, value: Any) -> str:
        """Convert a Python value for `key` to the text that `--set` takes. An object of the user's
        own code is registered under a temporary name, which is valid until the call ends."""
        is_code = key in _CODE_KEYS or re.fullmatch(r"nodes\.[^.]+\.program", str(key))
        if is_code and not isinstance(value, str | None):
            return self.enter_context(registered(value))
        return as_text(value)

    def changes(self, overrides: Overrides) -> list[str]:
        """The overrides as a list of KEY=VALUE."""
        if isinstance(overrides, Mapping):
            overrides = {key: self.text(key, value) for key, value in overrides.items()}
        return as_overrides(overrides)

    def on_event(self, event: Event) -> None:
        """If `event` is a warning, issue it as a TestbedWarning that points at the user's own line.

        Any thread may call this.
        """
        if event.is_warning:
            warnings.warn_explicit(event.message, TestbedWarning, *self._place)

    def listen(self, who: str, status: Status) -> None:
        """Take a status from the run's process `who`.

        If the status is a warning, issue a Python warning.
        """
        if isinstance(status, Notice):
            self.on_event(status.event)

    @contextmanager
    def interruptible(self) -> Iterator[Interrupted]:
        """Catch Ctrl-C within this context, which gives a function that says whether it was
        pressed.

        With on_interrupt="raise", KeyboardInterrupt is raised when the context ends.
        """
        with program_interruption() as interrupted:
            yield interrupted
        if interrupted() and self._raises:
            interrupt_program()
