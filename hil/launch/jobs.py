"""What the launcher and its children tell each other, as lines of JSON on their pipes."""

from collections.abc import Callable
from typing import Any, Literal

import msgspec

from testbed.recording.format import Event


class Job(msgspec.Struct, frozen=True, kw_only=True, tag=True):
    role: Literal["air", "fc", "node", "check"]
    experiment: str  # YAML
    folder: str = ""  # the run directory
    node: str = ""
    address: str = ""  # of the fusion center's link
    air_port: int = 0  # of the simulated air
    capture: bool = False
    lockstep: bool = False
    feed: bool = True  # publish for `testbed watch`
    alone: bool = False  # the nodes are started by hand, and not by this launcher
    returning: bool = False  # a node that waits for its radio, as it is not the first to use it
    search_path: list[str] = []  # where the user's own modules are
    user_code: bytes = b""  # from testbed.plugins.pack


class Ready(msgspec.Struct, frozen=True, tag=True):
    address: str = ""
    air_port: int = 0
    uris: list[str] = []


class Progress(msgspec.Struct, frozen=True, tag=True):
    steps: int
    locked: int
    coherence: float | None
    mse: float | None  # measured so far, where the truth is known
    expected_mse: float | None


class Notice(msgspec.Struct, frozen=True, tag=True):
    event: Event


class Timing(msgspec.Struct, frozen=True, tag=True):
    """Seconds that an agent took once the nodes were locked."""

    air: float
    wall: float
    cpu: float
    began: float = 0.0  # the wall clock's reading at step 0


class Failure(msgspec.Struct, frozen=True, tag=True):
    error: Literal["input", "radio", "run"]
    message: str


class Lifecycle(msgspec.Struct, frozen=True, tag=True):
    """A simulated fault that only the launcher can carry out."""

    action: str  # kill or start
    radio: int


class Impair(msgspec.Struct, frozen=True, tag=True):
    """Make a node's commands late, or with None lose them."""

    radio: int
    delay: float | None


class Findings(msgspec.Struct, frozen=True, tag=True):
    """What a bench check measured."""

    values: dict[str, Any]


Word = Job | Ready | Progress | Notice | Timing | Failure | Lifecycle | Impair | Findings
Say = Callable[[Word], None]
Interrupted = Callable[[], bool]

decode = msgspec.json.Decoder(Word).decode


def encode(word: Word) -> bytes:
    return msgspec.json.encode(word) + b"\n"
