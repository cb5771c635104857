"""Loads the policy, estimator, control, sensors and programs that a user's own experiment names.

Never call these with an experiment from a stored run: they import what it names.
"""

import copy
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import msgspec

from testbed.errors import UserCodeError
from testbed.experiment.schema import CONTROLS, KALMAN, POLICIES, Experiment
from testbed.recording.format import EVENTS, HEADER, STEPS, SUMS, Event, OnEvent
from testbed.usercode.guard import LOADING_HANG, Guard
from testbed.usercode.modules import Modules
from testbed.usercode.objects import OBJECTS, pickled, pickled_anyhow, plain_name, registry
from testbed.usercode.places import definition

Interrupted = Callable[[], bool]

_OF_A_SWEEP = ("sweep.json", "command.txt")  # the files that mark a sweep's folder
_NO_MODULE = (f"{OBJECTS}:", "__main__:")
_PASS_ITS_CLASS = ". Pass its class, and open files and devices in the constructor"

_watchers: ContextVar[tuple[OnEvent | None, Interrupted | None]] = ContextVar(
    "watchers", default=(None, None)
)


class _Handover(msgspec.Struct):
    """The user's code as a parent process passes it to a child: the experiment's folder, and
    pickled objects by name.
    """

    # `folder` is the experiment's folder, as bytes, because the file system's encoding need not be
    # UTF-8.
    folder: bytes = b""
    pickles: dict[str, bytes] = {}


class _LastLoad(threading.local):
    experiment: Experiment | None = None
    role = ""
    modules: Modules | None = None


_handed = _Handover()  # the user's code as received from the parent process
_last = _LastLoad()


@contextmanager
def watching(warn: OnEvent | None, interrupted: Interrupted | None) -> Iterator[None]:
    """Set the callbacks for all user's code that is loaded in the block: `warn` gets warnings of
    slow or hung calls, and a hung call is stopped once `interrupted()` is true."""
    outer = _watchers.get()

    def warn_all(event: Event) -> None:
        for each in filter(None, (outer[0], warn)):
            each(event)

    token = _watchers.set((warn_all if warn else outer[0], interrupted or outer[1]))
    try:
        yield
    finally:
        _watchers.reset(token)


def load_code(experiment: Experiment, section: str, budget: float | None) -> Callable[..., Any]:
    """Load the user's `policy(net, request)`, or for the section "filter" the `update` method of
    the user's estimator.

    The code has no memory of an earlier run. The `warn` given to `watching` is told of a call that
    hangs, and of calls that take over `budget` seconds. Once `interrupted` is true, a call that
    hangs raises UserCodeHung. Any error in the user's code is a UserCodeError.
    """
    settings, is_policy = getattr(experiment, section), section == "policy"
    name = settings.kind
    label = f"{'policy' if is_policy else 'estimator'} {plain_name(name)}"
    modules, (warn, interrupted) = _modules(experiment, section), _watchers.get()
    guard = Guard(label, name.partition(":")[0], modules, warn, budget, interrupted)
    code, options = _fresh(guard, name, f"{section}.kind", modules, settings.options)
    if not is_policy and not inspect.isroutine(code):
        code = getattr(code, "update", None)
    if not callable(code):
        method = "__call__(net, request)" if is_policy else "update(received, gain, noise)"
        raise UserCodeError(f"{label} has no method {method}")
    return lambda *args: guard.run(code, args, options)


def load_control(experiment: Experiment, budget: float | None) -> tuple[Callable[..., Any], str]:
    """Load the user's `control(link)` for sums, and give it with its file and line.

    It is guarded as `load_code` says. A call that lasts for `fc.lock_timeout`, and for 10 s at
    least, also raises UserCodeHung, as the user's program waits for the sum meanwhile.
    """
    name, (warn, interrupted) = experiment.sums.control, _watchers.get()
    label, modules = f"control {plain_name(name)}", Modules(folder_of(experiment))
    limit = max(experiment.fc.lock_timeout, LOADING_HANG)
    guard = Guard(label, name.partition(":")[0], modules, warn, budget, interrupted, limit=limit)
    code, options = _fresh(guard, name, "sums.control", modules, experiment.sums.options)
    if not callable(code):
        raise UserCodeError(f"{label} has no method __call__(link)")
    return lambda link: guard.run(code, (link,), options), definition(code) or "compiled"


def _fresh(
    guard: Guard, name: str, key: str, modules: Modules, options: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Give a new instance or copy of the user's code called `name`, and the options to pass in each
    of its calls.

    A class gets the `options` once, in its constructor, and none in its calls.
    """
    code, options = guard.run(_find, (name, key, modules), {}, loading=True), copy.deepcopy(options)
    if inspect.isclass(code):
        return guard.run(code, (), options, loading=True), {}
    return guard.run(copy.deepcopy, (code,), {}, loading=True), options


def load_function(name: str, key: str, experiment: Experiment | None = None) -> Callable[..., Any]:
    """Import a user's sensor function, named as `package.module:function`.

    Its calls are not watched for errors or hangs.
    """
    modules = Modules(folder_of(experiment))
    guard = Guard(f"{key}: {name}", name.partition(":")[0], modules)
    function = guard.run(_find, (name, key, modules), {}, loading=True)
    if not callable(function):
        raise UserCodeError(f"{key}: {name} is not a function")
    # The sensor's modules stay imported, because a sensor is called later from its own thread. Its
    # process serves only one run, so no other run is affected.
    modules.keep()
    return function


def load_program(experiment: Experiment, index: int) -> Callable[..., Any]:
    """Make the instance of a node's program class, and give a function that calls it. Any error in
    the user's code is raised as a UserCodeError.

    The user's modules stay imported, because a program has a process of its own.
    """
    node, modules = experiment.nodes[index], Modules(folder_of(experiment))
    name = node.program or ""
    label = f"program {plain_name(name)}"
    guard = Guard(label, name.partition(":")[0], modules)
    kind = guard.run(_find, (name, label, modules), {}, loading=True)
    if not inspect.isclass(kind):
        raise UserCodeError(f"{label} is not a class. Its constructor gets the node's name")
    modules.keep()
    guard = Guard(label, name.partition(":")[0], nullcontext())
    program = guard.run(kind, (node.name,), node.options, loading=True)
    if not callable(program):
        raise UserCodeError(f"{label} has no method __call__(message)")
    return _guarded(guard, program)


def load_guarded(
    name: str, label: str, folder: str | None, pickle: bytes, patience: float | None = None
) -> Callable[..., Any]:
    """Load a user's function from `pickle`, or else by its `name` as `module:function`, and give a
    wrapper that watches its calls for errors and hangs.

    The module does not stay imported. Any error in the function is a UserCodeError that begins with
    `label`. A call that lasts `patience` seconds gets a warning.
    """
    import cloudpickle

    modules, (warn, interrupted) = Modules(folder), _watchers.get()
    guard = Guard(
        label, name.partition(":")[0], modules, warn, interrupted=interrupted, patience=patience
    )
    find, args = (cloudpickle.loads, (pickle,)) if pickle else (_find, (name, label, modules))
    function = guard.run(find, args, {}, loading=True)
    if not callable(function):
        raise UserCodeError(f"{label}: {name} is not a function")
    return _guarded(guard, function)


def _guarded(guard: Guard, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's `function`, so that `guard` watches each call for errors and hangs."""

    def guarded(*args: Any) -> Any:
        return guard.run(function, args, {})

    guarded.__wrapped__ = function  # type: ignore[attr-defined]  # `definition` follows this.
    return guarded


def names_in(experiment: Experiment) -> list[str]:
    """The `module:name` of the user's policy, estimator, control, sensors and programs."""
    names = [*_in_fusion_center(experiment), *(n.sensor for n in experiment.nodes)]
    names += [node.program for node in experiment.nodes]
    built_in = (*POLICIES, KALMAN, *CONTROLS)
    return [name for name in dict.fromkeys(names) if name and name not in built_in]


def _in_fusion_center(experiment: Experiment) -> list[str]:
    """The names of the code that the fusion center may run, whether built in or the user's."""
    return [experiment.policy.kind, experiment.filter.kind, experiment.sums.control]


def pack(experiment: Experiment, imported: bool = True) -> bytes:
    """Serialise the user's code for `unpack` in a child process.

    The bytes hold the experiment's folder, the registered objects that the experiment names and, if
    `imported`, what it names in modules that the caller has imported.
    """
    folder = folder_of(experiment)
    handover = _Handover(os.fsencode(folder or ""))
    # A node's program is pickled only if it is in no importable module. Any other is imported
    # afresh by the child process, as it would be on a remote host.
    programs = [x.program for x in experiment.nodes if (x.program or "").startswith(_NO_MODULE)]
    for name in set(names_in(experiment)) & {*_in_fusion_center(experiment), *programs}:
        if name in _handed.pickles:
            handover.pickles[name] = _handed.pickles[name]
        elif name in registry:
            handover.pickles[name] = pickled_anyhow(
                registry[name], plain_name(name), _PASS_ITS_CLASS
            )
        elif imported and (code := _as_imported(name, folder)) is not None:
            if data := pickled(code):
                handover.pickles[name] = data
            elif warn := _watchers.get()[0]:
                text = (
                    f"{name} cannot be pickled, so another process imports it anew, "
                    "without what this program has set in its module"
                )
                warn(Event.warning("not_pickled", text))
    return msgspec.msgpack.encode(handover)


def unpack(data: bytes) -> None:
    """Load the user's code that the parent process serialised with `pack`.

    Never pass bytes from anywhere else, because they hold pickles, which can run any code.
    """
    global _handed
    _handed = msgspec.msgpack.decode(data, type=_Handover) if data else _Handover()
    _last.experiment = None


def _as_imported(name: str, folder: str | None) -> Any:
    module, _, attribute = name.partition(":")
    if module not in sys.modules:
        return None
    # The module is looked up inside `Modules`, which hides any module of the same name that was
    # imported from another file than the one in `folder`.
    with Modules(folder):
        return getattr(sys.modules.get(module), attribute, None)


def folder_of(experiment: Experiment | None) -> str | None:
    """Give the experiment's folder, in which the user's modules are looked for first.

    Gives None if there is none, or if it is the folder of a stored run or sweep.
    """
    folder = (experiment and experiment.location.folder) or os.fsdecode(_handed.folder) or None
    with suppress(OSError):
        # A run directory is recognised by its header and any one log, since a run of sums has no
        # steps.
        logs = (STEPS, SUMS, EVENTS)
        if folder and Path(folder, HEADER).exists() and any(Path(folder, x).exists() for x in logs):
            return None  # Code is never imported from a run directory, which may come from anyone.
        if folder and all(Path(folder, name).exists() for name in _OF_A_SWEEP):
            return None  # Code is never imported from a sweep's folder, which may come from anyone.
    return folder


def _modules(experiment: Experiment, role: str) -> Modules:
    """Give a fresh `Modules` in which to import the user's code.

    A run's policy and estimator get the same one, so that they share their modules.
    """
    if _last.modules and _last.experiment is experiment and _last.role != role:
        _last.experiment = None
        return _last.modules
    _last.experiment, _last.role, _last.modules = experiment, role, Modules(folder_of(experiment))
    return _last.modules


def _find(name: str, key: str, modules: Modules) -> Any:
    if name in registry:
        return registry[name]
    if name in _handed.pickles:
        import cloudpickle

        return cloudpickle.loads(_handed.pickles[name])
    module_name, _, attribute = name.partition(":")
    if module_name == OBJECTS:
        raise UserCodeError(
            f"{key}: {attribute} was an object in a Python program, and is not stored. Pass it "
            "again, or put it in a file and name it as module:name"
        )
    try:
        module = modules.load(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # The user's module exists, but something that it imports does not.
        raise UserCodeError(
            f"{key}: cannot import {module_name} (ModuleNotFoundError: {error}). It must be "
            "installed, or lie beside the experiment file or in the working directory"
        ) from None
    if not hasattr(module, attribute):
        raise UserCodeError(
            f"{key}: {module_name} has no function named {attribute}, and no such class "
            f"(in {getattr(module, '__file__', None) or 'its folder'})"
        )
    return getattr(module, attribute)
