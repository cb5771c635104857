"""`radios.json`: each radio's attributes, and the versions of the libraries that drove it."""

from pathlib import Path

import msgspec
from msgspec import Struct

from hil.runs.output import write_whole
from testbed.errors import DAMAGE
from testbed.radio.driver import Info
from testbed.recording.provenance import Host

RADIOS = "radios.json"
_MOST_BYTES = 1 << 24


class ListedRadio(Struct, kw_only=True):
    """One radio, as it was after its transmitter had been powered down."""

    label: str  # "fusion center" or "node NAME"
    uri: str
    host: str = ""  # the address of the `testbed host` that has the radio, if it is not here
    info: Info | None = None
    libraries: dict[str, str] = {}  # versions by name, on the computer that has the radio
    attributes: dict[str, str] = {}
    error: str = ""  # why some of the above could not be read


class Inventory(Struct, kw_only=True):
    computer: Host  # on which the command ran
    libraries: dict[str, str]  # versions by name, of those that every backend uses
    radios: list[ListedRadio]  # empty on `loopback` and `model`, which have no drivers

    def save(self, folder: Path) -> None:
        write_whole(folder / RADIOS, msgspec.json.format(msgspec.json.encode(self)) + b"\n")


def read_inventory(folder: Path) -> Inventory | None:
    """Read a folder's radios.json. Gives None if the file is absent or damaged."""
    if not (path := folder / RADIOS).is_file():
        return None
    try:
        with path.open("rb") as file:
            return msgspec.json.decode(file.read(_MOST_BYTES), type=Inventory)
    except (OSError, *DAMAGE):
        return None
