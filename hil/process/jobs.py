"""What the launcher and its children tell each other, as lines of JSON on their pipes."""

import json
from collections.abc import Callable

import msgspec

from hil.process.progress import Status
from testbed import errors

TRACKING = "hil.launch.fc_role:Tracking"


class Job(msgspec.Struct, frozen=True, kw_only=True, tag=True):
    """What a child process is to do. Each kind of child reads only some of the fields."""

    experiment: str  # YAML
    folder: str = ""  # the run directory
    point: int = 0  # the index of a sweep's point
    seed: int = 0  # A sweep's run takes this in the place of the experiment's seed.
    keep: str = ""  # the folder in which a sweep's run is kept, if it is
    functions: bytes = b""  # a sweep's trial and metrics, as MessagePack
    more: bool = False  # the process stays for another job
    nodes: list[str] = []  # the names of the nodes that this process plays
    address: str = ""  # of the fusion center's link
    air_port: int = 0  # of the simulated air
    served: list[str] = []  # the URIs of the radios that the simulated air serves
    session: str = TRACKING  # what the fusion center does, as `module:Class`
    capture: bool = False
    lockstep: bool = False
    feed: bool = True  # publish for `testbed watch`
    alone: bool = False  # the nodes are started by hand, and not by this launcher
    returning: bool = False  # The node waits for a radio that is away, and does not fail.
    search_path: list[str] = []  # where the user's own modules are
    run: str = ""  # the token by which hosts know the run; empty for agents started by hand
    table: bytes = b""  # the readings of a node on a host, which has no file of them
    launcher: int = 0  # the id of the process that started the run
    user_code: bytes = b""  # from testbed.usercode.plugins.pack


class Failure(msgspec.Struct, frozen=True, tag=True):
    """The error that ended a child."""

    kind: str  # the name of its class in testbed.errors, or of its nearest ancestor there
    message: str

    @classmethod
    def of(cls, error: errors.TestbedError) -> "Failure":
        kinds = (kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__)
        return cls(next(kinds).__name__, errors.storable(str(error)))

    def error(self) -> errors.TestbedError:
        kind = getattr(errors, self.kind, None)  # A host may have sent a name that is no error.
        known = isinstance(kind, type) and issubclass(kind, errors.TestbedError)
        return kind(self.message) if kind and known else errors.RunError(self.message)


class Lifecycle(msgspec.Struct, frozen=True, tag=True):
    """A simulated fault that only the launcher can carry out."""

    action: str  # kill or start
    radio: int


class Impair(msgspec.Struct, frozen=True, tag=True):
    """What simulated faults are doing to a node."""

    radio: int
    delay: float | None  # s by which its commands are late, or None while they are lost
    dead: bool = False  # It is to play dead, since its process has other nodes and must live on.


class Dismiss(msgspec.Struct, frozen=True, tag=True):
    """Finish. Closing the child's pipe would not tell it so while a fork holds the pipe too."""

    failed: bool = False  # The run has failed, so the fusion center is to save its evidence.


class Stopped(msgspec.Struct, frozen=True, tag=True):
    """The fusion center's loop has ended, and it will now save its evidence.

    The launcher then powers the nodes down, and does not wait for the disk.
    """

    failure: Failure | None


PipeMessage = Job | Dismiss | Stopped | Failure | Lifecycle | Impair | Status
Send = Callable[[PipeMessage], None]

_DECODER = msgspec.json.Decoder(PipeMessage)


def encode(message: PipeMessage) -> bytes:
    try:
        return msgspec.json.encode(message) + b"\n"
    except UnicodeEncodeError:  # Only Python's own JSON can carry a path that is not UTF-8.
        return json.dumps(msgspec.to_builtins(message)).encode() + b"\n"


def decode(line: bytes) -> PipeMessage:
    try:
        message: PipeMessage = _DECODER.decode(line)
    except msgspec.DecodeError:
        message = msgspec.convert(json.loads(line), PipeMessage)
    return message
