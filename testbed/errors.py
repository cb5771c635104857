"""The errors that reach a user: one message each, and the exit status that goes with it.

The classes of this module keep their identity when an error passes from one process to another.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec


class TestbedError(Exception):
    """Root of every error that the command line prints without a traceback."""

    __test__ = False  # This tells pytest that the class is no test, although its name begins so.
    exit_status = 1


class InputError(TestbedError, ValueError):
    """A file, option or argument is wrong. The message names the cause and the place."""

    exit_status = 2


class UserCodeError(InputError):
    """The user's policy, estimator or sensor could not be loaded, or raised an exception."""


class UserCodeRaised(UserCodeError):
    """The user's code was loaded, and raised an exception in the run. The run keeps its folder."""


class RunError(TestbedError):
    """A run or a check could not be completed."""


class UserCodeHung(RunError):
    """The user's code was stuck in a call when the run was told to end."""


class EmergencyStop(RunError):
    """Raised when the command `testbed off` has ended the run."""


class RadioError(RunError):
    """A radio cannot be opened or has stopped answering. The message gives the remedy."""


class RadioBusyError(RadioError):
    """Another program is using the radio, which has been left as it was."""


class TestbedWarning(UserWarning):
    """Warns that a run made a guess, ignored a setting or gave less than was asked. The run's
    events.jsonl has the same text."""

    __test__ = False


class MessageError(TestbedError):
    """Bytes from the network are not a valid message."""


# The exceptions from decoding bytes that are not the JSON or MessagePack that was expected.
DAMAGE = (msgspec.MsgspecError, UnicodeDecodeError, RecursionError)


def storable(text: str) -> str:
    """Give `text` with backslash escapes for whatever UTF-8 cannot encode, such as stray bytes in a
    path.
    """
    return text.encode(errors="backslashreplace").decode()


def printable(text: str) -> str:
    """Give `text` as one line, with a space in place of each character that could break a log or
    control a terminal.
    """
    return "".join(c if c.isprintable() else " " for c in text)


def short(value: object, most: int = 200) -> str:
    """The value as one printable line, cut off after `most` characters."""
    text = str(value)
    kept = printable(text[:most])
    return f"{kept}…" if len(text) > most else kept


@contextmanager
def explained(
    kind: type[TestbedError], what: str, remedy: str = "", caught: Any = OSError
) -> Iterator[None]:
    """A context that turns the exceptions `caught` into an error of class `kind`.

    Its message says `what` failed, the cause, and the `remedy`.
    """
    try:
        yield
    except caught as error:
        cause = getattr(error, "strerror", None) or error
        raise kind(f"{what}: {cause}" + (f". {remedy}" if remedy else "")) from None
