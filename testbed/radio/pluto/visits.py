"""Brief connections that identify radios, check that they are distinct, or silence them."""

import contextlib
from collections.abc import Mapping

from testbed.errors import InputError, RadioError
from testbed.radio.driver import Info, Side
from testbed.radio.pluto import buffers, power, reservation
from testbed.radio.pluto.address import Address, resolve


def identify(uri: str, label: str = "") -> Info:
    """Read a radio's model, firmware and serial. Nothing is changed."""
    return _identify(resolve(uri, label))


def silence(uri: str, label: str = "", side: Side = Side.BOTH) -> int | None:
    """Zero the DDS tones, set the least TX gain and turn the TX LO off, whoever uses the radio.

    Gives the id of any process on this host that has the radio open and could turn it on again.
    Raises RadioBusyError if a process holds the radio over USB, which allows no second connection.
    """
    address = resolve(uri, label, side)
    with contextlib.closing(reservation.connect(address)) as connection:
        power.power_down(connection)
        user = reservation.user(address.place, reservation.serial_key(connection), side=side)
        # If no process has the radio open, its usual buffer counts are restored, because a killed
        # program leaves its own behind.
        if user is None:
            with contextlib.suppress(RadioError):
                buffers.restore_counts(connection)
    return user


def is_on(uri: str, label: str = "") -> bool:
    """Whether the TX LO is running, and so at least its carrier leaks. Nothing is changed."""
    with contextlib.closing(reservation.connect(resolve(uri, label))) as connection:
        return power.is_on(connection)


def require_idle(uri: str, label: str = "", side: Side = Side.BOTH) -> None:
    """Raise RadioBusyError if the radio shows that a program is streaming in the direction
    `side`."""
    with contextlib.closing(reservation.connect(resolve(uri, label, side))) as connection:
        buffers.require_idle(connection)


def require_receivers(uri: str, label: str, antennas: int, side: Side = Side.BOTH) -> None:
    """Raise InputError unless the radio has at least `antennas` receivers. Nothing is changed."""
    with contextlib.closing(reservation.connect(resolve(uri, label, side))) as connection:
        connection.require_receivers(antennas)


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
    with contextlib.closing(reservation.connect(address)) as connection:
        return connection.info


def _emulated(first: Address, second: Address) -> bool:
    """Whether two addresses are different loopback ports, whose emulators may share a serial."""
    ports = {first.loopback_port, second.loopback_port}
    return None not in ports and len(ports) == 2


def _one_radio(first: Address, second: Address, which: str) -> InputError:
    return InputError(
        f"{first.name} and {second.name} are one radio, {which}. "
        "Give each its own; `testbed radios` lists those on USB. To share it, give both the same "
        "address and set air.share_radios"
    )
