"""The messages between the launcher and its child processes, sent as lines of JSON on pipes."""

import json
from collections.abc import Callable

import msgspec

from hil.process.progress import Status
from testbed import errors

TRACKING = "hil.launch.fc_role:Tracking"


class Job(msgspec.Struct, frozen=True, kw_only=True, tag=True):
    """What a child process is to do. Each kind of child reads only some of the fields."""

    experiment: str  # the experiment, as YAML
    folder: str = ""  # the run directory
    point: int = 0  # the index of a sweep's point
    seed: int = 0  # the seed of a sweep's run, which replaces the experiment's
    keep: str = ""  # where a sweep's run is to be kept; empty if it is not kept
    functions: bytes = b""  # a sweep's trial and metrics, as MessagePack
    more: bool = False  # whether the process waits for another job after this one
    nodes: list[str] = []  # the names of the nodes that this process runs
    address: str = ""  # the address of the fusion center's link
    air_port: int = 0  # the TCP port of the simulated air
    served: list[str] = []  # the URIs of the radios that the simulated air serves
    session: str = TRACKING  # what the fusion center does, as `module:Class`
    selftest: bool = False  # whether to test a host's radio, instead of running its nodes
    capture: bool = False
    lockstep: bool = False
    feed: bool = True  # whether to publish the live feed for `testbed watch`
    alone: bool = False  # whether the nodes are started by hand, and not by this launcher
    returning: bool = False  # whether a node waits for a missing radio, instead of failing
    search_path: list[str] = []  # where the user's own modules are
    run: str = ""  # the run's id on hosts; empty for agents started by hand
    table: bytes = b""  # the table of readings, for a node on a host that lacks the file
    launcher: int = 0  # the id of the process that started the run
    user_code: bytes = b""  # the user's objects, as packed by testbed.usercode.plugins.pack


class Failure(msgspec.Struct, frozen=True, tag=True):
    """An error that ended a child process, in a form that can be sent to the parent."""

    kind: str  # the name of the error's class, or of its nearest base, in testbed.errors
    message: str

    @classmethod
    def of(cls, error: errors.TestbedError) -> "Failure":
        """Make the Failure that carries `error` to another process."""
        kinds = (kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        return cls(next(kinds).__name__, errors.storable(str(error)))

    def error(self) -> errors.TestbedError:
        """Rebuild the exception that this Failure describes. An unknown class becomes a
        RunError.
        """
        # The class name is checked, because a remote host may have sent one that is not an error
        # class.
        kind = getattr(errors, self.kind, None)
        known = isinstance(kind, type) and issubclass(kind, errors.TestbedError)
        return kind(self.message) if kind and known else errors.RunError(self.message)


class Lifecycle(msgspec.Struct, frozen=True, tag=True):
    """Asks the launcher to kill or restart a node's process, as a simulated fault."""

    action: str  # "kill" or "start"
    radio: int


class Impair(msgspec.Struct, frozen=True, tag=True):
    """Tells a node how simulated faults affect it: late or lost commands, or a simulated death."""

    radio: int
    delay: float | None  # s by which the node's commands are delayed; None if they are lost
    # `dead` makes the node act as if it had been killed. The process itself must go on, because it
    # runs other nodes too.
    dead: bool = False


class Dismiss(msgspec.Struct, frozen=True, tag=True):
    """Tells a child process to finish. Closing its pipe is not enough, because a forked process may
    keep the pipe open."""

    failed: bool = False  # whether the run failed, so that the last samples should be saved


class Stopped(msgspec.Struct, frozen=True, tag=True):
    """Tells the launcher that the fusion center's loop has ended in a failed run.

    The fusion center still has to save its last samples, but the launcher can power the nodes down
    at once, without waiting for the disk.
    """

    failure: Failure | None


PipeMessage = Job | Dismiss | Stopped | Failure | Lifecycle | Impair | Status
Send = Callable[[PipeMessage], None]

_DECODER = msgspec.json.Decoder(PipeMessage)


def encode(message: PipeMessage) -> bytes:
    """Encode a message for a pipe, as one line of JSON."""
    try:
        return msgspec.json.encode(message) + b"\n"
    # Python's json module is the fallback, because msgspec cannot encode a path that is not valid
    # UTF-8.
    except UnicodeEncodeError:
        return json.dumps(msgspec.to_builtins(message)).encode() + b"\n"


def decode(line: bytes) -> PipeMessage:
    try:
        message: PipeMessage = _DECODER.decode(line)
    except msgspec.DecodeError:
        message = msgspec.convert(json.loads(line), PipeMessage)
    return message
