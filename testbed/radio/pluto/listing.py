"""Lists a Pluto's attributes and the versions of its libraries, for someone who seeks a fault."""

import contextlib
from collections.abc import Iterator
from importlib import metadata
from typing import Any

from testbed.errors import RadioError
from testbed.radio.pluto import reservation
from testbed.radio.pluto.address import resolve
from testbed.radio.pluto.attributes import Attribute
from testbed.radio.pluto.connection import Connection
from testbed.radio.pluto.library import load_iio

# Only these debug attributes are listed, because reading the others may read a register, which can
# change the chip's state.
_DEBUG_ATTRIBUTES = ("loopback", "bist_prbs", "bist_tone")


def attributes(uri: str, label: str = "") -> dict[str, str]:
    """Read every attribute that the radio lets us read. Nothing is changed.

    The keys are as in "context/fw_version", "ad9361-phy/ensm_mode" and
    "ad9361-phy/out/voltage0/hardwaregain".
    """
    with (
        contextlib.closing(reservation.connect(resolve(uri, label))) as connection,
        connection.talking("read its attributes"),
    ):
        context = connection.sdr.ctx
        found = {f"context/{name}": value for name, value in context.attrs.items()}
        found["context/iiod"] = _version(context.version)
        for device in context.devices:
            for place, attrs in _groups(device):
                found |= _values(connection, place, attrs)
        return found


def libraries() -> dict[str, str]:
    """The versions of libiio and of its Python packages. Any that is missing is left out."""
    found = {}
    with contextlib.suppress(RadioError):
        found["libiio"] = _version(load_iio().version)
    for package in ("pylibiio", "pyadi-iio"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def _groups(device: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each group of a device's attributes, with the path that begins their keys."""
    name = device.name or device.id
    yield name, device.attrs
    debug = {key: attr for key, attr in device.debug_attrs.items() if key in _DEBUG_ATTRIBUTES}
    yield f"{name}/debug", debug
    for channel in device.channels:
        yield f"{name}/{'out' if channel.output else 'in'}/{channel.id}", channel.attrs


def _values(connection: Connection, place: str, attrs: dict[str, Any]) -> dict[str, str]:
    values = {}
    for key in attrs:
        with contextlib.suppress(UnicodeDecodeError):
            if (value := Attribute(connection, attrs, key, key).read()) is not None:
                values[f"{place}/{key}"] = value
    return values


def _version(version: tuple[int, int, str]) -> str:
    major, minor, tag = version
    return f"{major}.{minor} ({tag})"
