"""`radios.json`: each radio's attributes, and the versions of the libraries that drove it."""

from pathlib import Path

from msgspec import Struct

from hil.runs.output import read_struct, write_struct
from testbed.radio.driver import Info
from testbed.recording.provenance import Host

RADIOS = "radios.json"


class ListedRadio(Struct, kw_only=True):
    """One radio's entry in radios.json, read after its transmitter had been powered down."""

    label: str  # "fusion center" or "node NAME"
    uri: str
    host: str = ""  # the address of the `testbed host` that has the radio; empty for a local radio
    info: Info | None = None
    libraries: dict[str, str] = {}  # each library's version, on the computer that has the radio
    attributes: dict[str, str] = {}
    error: str = ""  # why the radio's identity, libraries or attributes could not be read


class Inventory(Struct, kw_only=True):
    """The contents of radios.json."""

    computer: Host  # the computer on which the command ran
    libraries: dict[str, str]  # the version of each library that all backends use
    radios: list[ListedRadio]  # empty on `loopback` and `model`, which have no drivers

    def save(self, folder: Path) -> None:
        write_struct(folder / RADIOS, self)


def read_inventory(folder: Path) -> Inventory | None:
    """Read a folder's radios.json. Gives None if the file is absent or damaged."""
    return read_struct(folder / RADIOS, Inventory)
