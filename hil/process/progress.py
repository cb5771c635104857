"""What a run tells its caller while it goes on, on any backend."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from testbed.recording.format import Event
from testbed.recording.provenance import Agent

# The names of those two processes in statuses and messages.
FUSION_CENTER, LAUNCHER = "the fusion center", "the launcher"


T = TypeVar("T")


class Ready(msgspec.Struct, frozen=True, tag=True):
    """The status by which a child says that it is listening, and at which addresses."""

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
    last_step: int | None = None  # the run's `steps`, if it has an end


class Notice(msgspec.Struct, frozen=True, tag=True):
    """An event on its way to the run's `Recorder`, which logs it and passes it on to the user."""

    event: Event
    once: bool = False  # whether to drop repeats, such as a node's warning at each restart
    error: str = ""  # the class of an error that has ended one node of a process that goes on

    @classmethod
    def warning(cls, code: str, text: str, node: str | None = None) -> "Notice":
        return cls(Event.warning(code, text, node))


class Timing(msgspec.Struct, frozen=True, tag=True):
    """The seconds of air, of the wall clock and of CPU that an agent took from step 0 on."""

    air: float
    wall: float
    cpu: float
    began: float = 0.0  # the wall clock's reading at step 0
    node: str | None = None  # the reporting node, if any; `cpu` is then its share of its process's


class AgentIdentity(msgspec.Struct, frozen=True, tag=True):
    """The status by which an agent reports which host and which radio it uses."""

    agent: Agent


class Logged(msgspec.Struct, frozen=True, tag=True):
    """A line of a node's own log."""

    time: float  # when the line was logged, by the wall clock of the node's host
    text: str


class Result(msgspec.Struct, frozen=True, tag=True):
    """What a process has worked out, such as a check's findings. Its reader knows the type."""

    json: str

    @classmethod
    def of(cls, value: msgspec.Struct) -> "Result":
        return cls(msgspec.json.encode(value).decode())

    def read(self, kind: type[T]) -> T:
        return msgspec.json.decode(self.json, type=kind)


Status = Ready | Compiling | Progress | Notice | Timing | AgentIdentity | Logged | Result
Notify = Callable[[Status], None]
Listener = Callable[[str, Status], None]  # takes the sending process's name, and its status
Interrupted = Callable[[], bool]
