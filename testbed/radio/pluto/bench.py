"""Short visits to radios: who is this, are these all different, and be silent."""

import contextlib
from collections.abc import Mapping

from testbed.errors import InputError
from testbed.radio.pluto import power
from testbed.radio.pluto.address import Address, resolve
from testbed.radio.pluto.link import Info, Link


def identify(uri: str, label: str = "") -> Info:
    """Open a radio, read who it is and close it. Nothing is changed."""
    return _identify(resolve(uri, label))


def silence(uri: str, label: str = "") -> None:
    """Zero the DDS tones, set the least TX gain and turn the TX LO off, whoever uses the radio."""
    with contextlib.closing(Link(resolve(uri, label))) as link:
        power.power_down(link)


def check_distinct(uris: Mapping[str, str]) -> dict[str, Info]:
    """Identify each radio of {label: uri}. Raises InputError if two entries are one radio."""
    addresses: dict[str, Address] = {}
    for label, uri in uris.items():
        address = resolve(uri, label)
        for other in addresses.values():
            if other.place == address.place:
                raise _one_radio(other, address, f"at {address.uri}")
        addresses[label] = address

    infos: dict[str, Info] = {}
    for label, address in addresses.items():
        info = _identify(address)
        for seen in infos:
            other = addresses[seen]
            if info.serial and info.serial == infos[seen].serial and not _emulated(other, address):
                raise _one_radio(other, address, f"with the serial {info.serial}")
        infos[label] = info
    return infos


def _identify(address: Address) -> Info:
    with contextlib.closing(Link(address)) as link:
        return link.info


def _emulated(first: Address, second: Address) -> bool:
    """Emulators built from one radio's attributes share its serial, and differ only by port."""
    ports = {first.loopback_port, second.loopback_port}
    return None not in ports and len(ports) == 2


def _one_radio(first: Address, second: Address, which: str) -> InputError:
    return InputError(
        f"{first.name} and {second.name} are one radio, {which}. "
        "Give each its own; `testbed radios` lists those on USB"
    )
