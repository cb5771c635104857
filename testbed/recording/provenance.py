"""Where a run came from: its command, and the radio and the host of each agent."""

import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from testbed.errors import DAMAGE
from testbed.radio.driver import Info
from testbed.recording import format as fmt
from testbed.release import release

_LONGEST = 200  # the most characters in a field, so that all of them fit in a node's first message
_MOST_BYTES = 1 << 22

Text = Annotated[str, Meta(max_length=_LONGEST)]


class Host(Struct, frozen=True):
    """A computer's name, and its versions of af-testbed, Python and the operating system."""

    name: Text
    software: Text
    python: Text
    system: Text

    @classmethod
    def here(cls) -> "Host":
        """Describe the computer that this process runs on."""
        system = f"{platform.system()} {platform.release()} {platform.machine()}"
        return cls(*_fitted(platform.node(), release(), platform.python_version(), system))


class Radio(Struct, frozen=True, omit_defaults=True):
    """A radio's identity, and the settings that it has really taken if its driver reports them."""

    model: Text
    firmware: Text
    serial: Text
    uri: Text
    simulated: bool
    carrier: float | None = None  # the carrier frequency in Hz
    sample_rate: float | None = None  # the sample rate in Hz
    gain: float | None = None  # dB, as `rx_gain` or `tx_gain` counts it

    @classmethod
    def of(cls, info: Info) -> "Radio":
        model, firmware, serial, uri = _fitted(info.model, info.firmware, info.serial, info.uri)
        taken = (info.carrier, info.sample_rate, info.gain)
        return cls(model, firmware, serial, uri, info.simulated, *taken)


class Origin(Struct, frozen=True):
    """An agent's host and radio, as the agent reports them."""

    host: Host
    radio: Radio | None = None  # None until the agent has opened a radio, and always on `loopback`


class Agent(Struct, frozen=True):
    """The host and the radio that a node or the fusion center used in a run."""

    node: str | None  # the node's name, or None for the fusion center
    host: Host
    radio: Radio | None


class Provenance(Struct, frozen=True):
    """A run's command line, and the hosts and radios that took part."""

    command: list[str]
    host: Host  # the computer on which the command ran
    agents: list[Agent] = []  # An agent is listed once for each host and radio that it used.

    @classmethod
    def here(cls) -> "Provenance":
        """The provenance of a run that this process starts, with no agents listed yet."""
        return cls([_valid(word) for word in sys.argv], Host.here())

    def including(self, new: Agent) -> "Provenance":
        """Give a copy whose list of agents includes `new`.

        An earlier entry for the same agent and host is dropped if it names no radio.
        """
        own = [x for x in self.agents if (x.node, x.host) == (new.node, new.host)]
        if new in own or (own and new.radio is None):
            return self
        kept = [x for x in self.agents if x.radio or x not in own]
        return Provenance(self.command, self.host, [*kept, new])

    def has_simulated_radio(self) -> bool:
        return any(agent.radio and agent.radio.simulated for agent in self.agents)

    def names_every_radio(self, nodes: Sequence[str]) -> bool:
        """Whether a radio is recorded for the fusion center and for each of `nodes`."""
        return {agent.node for agent in self.agents if agent.radio} >= {None, *nodes}

    def encoded(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"


def read_provenance(folder: Path) -> Provenance | None:
    """Read a run's provenance. Give None if it is damaged or absent, as from earlier releases."""
    if not (path := folder / fmt.PROVENANCE).is_file():
        return None
    try:
        with path.open("rb") as file:
            return msgspec.json.decode(file.read(_MOST_BYTES), type=Provenance)
    except (OSError, *DAMAGE):
        return None


def _fitted(*texts: str) -> list[str]:
    return [_valid(text)[:_LONGEST] for text in texts]


def _valid(text: str) -> str:
    """Escape the bytes of a system's name that are not UTF-8, which JSON cannot carry."""
    return text.encode(errors="backslashreplace").decode()
