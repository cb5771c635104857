"""What the launcher and its children tell each other, as lines of JSON on their pipes."""

from collections.abc import Callable
from typing import Literal

import msgspec

from hil.progress import Status


class Job(msgspec.Struct, frozen=True, kw_only=True, tag=True):
    experiment: str  # YAML
    folder: str = ""  # the run directory
    seed: int | None = None  # a sweep's, in the place of the experiment's
    more: bool = False  # the process stays for another job
    nodes: list[str] = []  # that this process plays
    address: str = ""  # of the fusion center's link
    air_port: int = 0  # of the simulated air
    capture: bool = False
    lockstep: bool = False
    feed: bool = True  # publish for `testbed watch`
    alone: bool = False  # the nodes are started by hand, and not by this launcher
    returning: bool = False  # a node that waits for its radio, as it is not the first to use it
    search_path: list[str] = []  # where the user's own modules are
    user_code: bytes = b""  # from testbed.usercode.plugins.pack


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


PipeMessage = Job | Failure | Lifecycle | Impair | Status
Send = Callable[[PipeMessage], None]

decode = msgspec.json.Decoder(PipeMessage).decode


def encode(message: PipeMessage) -> bytes:
    return msgspec.json.encode(message) + b"\n"
