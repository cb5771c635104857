"""A user's metric or trial, in a form that a worker can load and a resumed sweep can check."""

import hashlib
import math
import os
import re
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from hil.studies.sweep.digests import module_digest
from testbed.errors import InputError, UserCodeError
from testbed.usercode import plugins
from testbed.usercode.objects import OBJECTS, comparable, pickled_anyhow

# For each role of a user's function, error messages get an example name and a description from
# here.
_ROLES = {
    "metric": ("mine:worst_error", "a function from a Run to a number"),
    "trial": ("mine:train", "a function from a Bench to a dict of numbers"),
}


class UserFunction(msgspec.Struct, frozen=True):
    """Where to find one of the user's functions, and a digest of its code."""

    role: str  # "metric" or "trial"
    title: str  # the function's name in messages, and a metric's column name
    name: str  # the function's import name, as MODULE:FUNCTION
    digest: str
    folder: bytes = b""  # where the function's module is looked for first
    pickle: bytes = b""  # the pickled function, if a Python program passed it as an object

    @classmethod
    def of(cls, role: str, title: str, code: Any, folder: str | None) -> "UserFunction":
        """Make the UserFunction for `code`, which is a function or a text MODULE:FUNCTION.

        Nothing is imported.
        """
        example, what = _ROLES[role]
        if isinstance(code, str):
            if not re.fullmatch(r"\w+(\.\w+)*:\w+", code):
                raise InputError(f"--{role} {code!r}: write MODULE:FUNCTION, as {example}")
            name, pickle = code, b""
            content = code.encode() + module_digest(code.partition(":")[0], folder)
        elif callable(code):
            name = f"{OBJECTS}:{title}"
            pickle = pickled_anyhow(code, f"{role} {title}")
            content = comparable(pickle)
        else:
            raise InputError(f"a {role} is {what}, not {code!r:.60}")
        digest = hashlib.sha256(content).hexdigest()[:16]
        return cls(role, title, name, digest, os.fsencode(folder or ""), pickle)

    @property
    def label(self) -> str:
        return f"{self.role} {self.title}"

    def load(self, patience: float | None = None) -> Callable[[Any], Any]:
        """Import the user's function afresh, and give it.

        A call of it that lasts `patience` seconds causes a warning.
        """
        folder = os.fsdecode(self.folder) or None
        return plugins.load_guarded(self.name, self.label, folder, self.pickle, patience)

    def has_changed(self) -> bool:
        """Whether the function's file has been edited since `digest` was taken."""
        if self.pickle:
            return False
        folder = os.fsdecode(self.folder) or None
        return self.of(self.role, self.title, self.name, folder).digest != self.digest


def title_of(code: Any) -> str:
    """Give the bare name of a function, or of its MODULE:FUNCTION."""
    if isinstance(code, str):
        return code.rpartition(":")[2]
    code = getattr(code, "func", code)  # A functools.partial is named after what it wraps.
    return str(getattr(code, "__name__", type(code).__name__)).strip("<>")


def as_cell(value: Any, source: str) -> float | None:
    """Convert what a user's metric or trial returned to a float for the table, or to None if it is
    None or not finite.

    Anything but one real number raises a UserCodeError that begins with `source`.
    """
    if value is None:
        return None
    is_plain = isinstance(value, int | float | np.ndarray | np.generic)
    if not is_plain or np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise UserCodeError(f"{source} must give one real number, not {shown(value)}")
    return float(value) if not np.ma.is_masked(value) and math.isfinite(value) else None


def shown(value: Any) -> str:
    """Give the start of a value's `repr`, on one line."""
    return " ".join(repr(value)[:60].split())
