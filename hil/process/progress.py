"""The status messages that a run sends its caller while it goes on, on any backend."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from testbed.recording.format import Event
from testbed.recording.provenance import Agent

# The fusion center's process and the launcher go by these names in statuses and messages.
FUSION_CENTER, LAUNCHER = "the fusion center", "the launcher"


T = TypeVar("T")


class Ready(msgspec.Struct, frozen=True, tag=True):
    """The status by which a child process says that it is ready for connections, and at which
    addresses.
    """

    address: str = ""
    air_port: int = 0
    uris: list[str] = []


class Compiling(msgspec.Struct, frozen=True, tag=True):
    """The status by which a child says that it must compile its kernels, which takes a while."""

    kept: bool  # whether the compiled kernels can be cached for the next run


class Progress(msgspec.Struct, frozen=True, tag=True):
    """The status that gives a run's figures so far: steps done, nodes locked, and the errors."""

    steps: int
    locked: int
    coherence: float | None
    mse: float | None  # the MSE measured so far, or None if the truth is unknown
    expected_mse: float | None
    last_step: int | None = None  # the number of steps that the run is to make, if it has an end


class Notice(msgspec.Struct, frozen=True, tag=True):
    """The status that carries an event, such as a warning, from one of a run's processes to the
    run's log and the user.
    """

    event: Event
    once: bool = False  # whether to drop repeats, such as a node's warning at each restart
    # `error` names the class of an error that has ended one node, while the other nodes in its
    # process go on.
    error: str = ""

    @classmethod
    def warning(cls, code: str, text: str, node: str | None = None) -> "Notice":
        return cls(Event.warning(code, text, node))


class Timing(msgspec.Struct, frozen=True, tag=True):
    """The seconds of air, of the wall clock and of CPU that an agent took from step 0 on."""

    air: float
    wall: float
    cpu: float
    began: float = 0.0  # the Unix time of step 0
    # `node` names the reporting node, if any. `cpu` is then that node's even share of its process's
    # CPU time.
    node: str | None = None


class AgentIdentity(msgspec.Struct, frozen=True, tag=True):
    """The status by which an agent reports which host and which radio it uses."""

    agent: Agent


class Logged(msgspec.Struct, frozen=True, tag=True):
    """The status that carries one line of a node's log to the run directory."""

    time: float  # when the line was logged, by the wall clock of the node's host
    text: str


class Result(msgspec.Struct, frozen=True, tag=True):
    """The status that carries a process's result as JSON, such as a check's findings.

    The receiver must know which type to decode.
    """

    json: str

    @classmethod
    def of(cls, value: msgspec.Struct) -> "Result":
        return cls(msgspec.json.encode(value).decode())

    def read(self, kind: type[T]) -> T:
        return msgspec.json.decode(self.json, type=kind)


Status = Ready | Compiling | Progress | Notice | Timing | AgentIdentity | Logged | Result
Notify = Callable[[Status], None]
Listener = Callable[[str, Status], None]  # called with a process's name and its status
Interrupted = Callable[[], bool]
