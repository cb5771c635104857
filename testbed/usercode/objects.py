"""Gives the user's Python objects names that an experiment can hold, and pickles the objects for
other processes.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from testbed.errors import InputError, UserCodeError
from testbed.usercode.modules import compiled_packages, file_of
from testbed.usercode.places import describe, is_users_file

# An object that is passed from Python has this stand-in for the module in its `module:name`.
OBJECTS = "__python__"

registry: dict[str, Any] = {}


@contextmanager
def registered(code: Any) -> Iterator[str]:
    """A context that registers the user's object, class or function, and gives the name by which a
    key such as `policy.kind` can refer to it.
    """
    if not (callable(code) or callable(getattr(code, "update", None))):
        raise InputError(
            f"a {type(code).__name__} is neither a policy or a control, which can be called, "
            "nor an estimator, which has the method `update`"
        )
    word = re.sub(r"\W", "", getattr(code, "__name__", type(code).__name__))
    name = first = f"{OBJECTS}:{word if word.isidentifier() else 'code'}"
    number = 1
    while name in registry:
        number += 1
        name = f"{first}_{number}"
    registry[name] = code
    try:
        yield name
    finally:
        del registry[name]


def plain_name(name: str) -> str:
    """Give a `module:name` as messages show it, without the prefix `__python__:` of an object that
    was passed from Python.
    """
    return name.removeprefix(f"{OBJECTS}:")


def pickled(code: Any) -> bytes:
    """Pickle the user's code for another process, or give b"" if it cannot be pickled.

    The user's own modules are pickled by value, so that they arrive with any changes that the
    caller has made to them.
    """
    import cloudpickle

    files = {name: file_of(module) for name, module in list(sys.modules.items())}
    skipped = {"__main__", *compiled_packages(files), *cloudpickle.list_registry_pickle_by_value()}
    modules = [
        module
        for name, file in files.items()
        if file and is_users_file(file) and name not in skipped and "." not in name
        if getattr(module := sys.modules[name], "__name__", None) == name
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(code))
    except Exception:
        return b""
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def pickled_anyhow(code: Any, label: str, advice: str = "") -> bytes:
    """Pickle the user's code by value if possible, and otherwise with references to the user's
    modules. Raises UserCodeError, naming `label`, if neither works."""
    import cloudpickle

    try:
        return pickled(code) or bytes(cloudpickle.dumps(code))
    except Exception as error:  # An object's own pickling may raise anything.
        raise UserCodeError(
            f"{label} cannot be sent to another process ({describe(error)}){advice}"
        ) from None


def comparable(pickle: bytes) -> bytes:
    """Remove from a pickle the random ids that cloudpickle has given to classes in this process.

    The same code then gives the same bytes when the user's program is run again.
    """
    from cloudpickle import cloudpickle

    for class_id in list(getattr(cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", ())):
        pickle = pickle.replace(class_id.encode(), b"")
    return pickle
