"""From the radio that a file names to a URI that libiio opens without searching the network."""

import ipaddress
import socket
from dataclasses import dataclass, replace

from testbed.errors import InputError, RadioError
from testbed.radio.driver import Side
from testbed.radio.pluto import sysfs, usb
from testbed.radio.uri import check_uri, join_address, split_address

IIOD_PORT = 30431


@dataclass(frozen=True)
class Address:
    """A radio's resolved address, and its name in messages."""

    name: str  # how messages call the radio, such as "node door (usb:1.6.5)"
    uri: str  # the URI for libiio: usb:, or ip: with a numeric host
    place: str  # a key that is the same for all spellings of one USB device or TCP endpoint
    serial: str = ""  # the hw_serial that the radio must have, if it was named by serial
    loopback_port: int | None = None
    side: Side = Side.BOTH  # the direction of the radio that this program may use and change


def resolve(uri: str, label: str = "", side: Side = Side.BOTH) -> Address:
    """Resolve a radio's URI to an Address. A `serial:` is looked up on USB, and a host name in the
    system's resolver."""
    return replace(_resolve(uri, label), side=side)


def _resolve(uri: str, label: str) -> Address:
    try:
        uri = check_uri(uri)
    except InputError as error:
        raise InputError(f"{label}: {error}" if label else str(error)) from None
    name = f"{label} ({uri})" if label else uri
    scheme, _, rest = uri.partition(":")
    if scheme == "ip":
        return _on_network(name, rest)
    if scheme == "serial":
        found = _find_serial(name, rest)
        return Address(name, found, _usb_place(found), serial=rest)
    # A usb: URI without an interface number gets the IIO interface's, because libiio would take
    # interface 0, the radio's network adapter.
    if uri.count(".") == 1:
        uri = f"{uri}.{sysfs.IIO_INTERFACE}"
    return Address(name, uri, _usb_place(uri))


def _usb_place(uri: str) -> str:
    return ".".join(uri.split(".")[:2])  # The URI's last number, the interface, is dropped.


def _find_serial(name: str, serial: str) -> str:
    radios = usb.list_usb()
    matches = [radio.uri for radio in radios if radio.serial.lower() == serial.lower()]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise RadioError(
            f"{name}: the radios at {' and '.join(matches)} have this same serial. "
            "Name each by its usb: or ip: address"
        )
    for device in usb.unreachable(radios):
        if device.serial.lower() == serial.lower():
            raise RadioError(f"{name}: {device.obstacle()}")
    present = ", ".join(radio.serial or radio.uri for radio in radios) or "none"
    raise RadioError(
        f"{name}: no Pluto on USB has this serial (found: {present}). "
        "Plug it in, or copy the serial from `testbed radios`"
    )


def _on_network(name: str, text: str) -> Address:
    host, port = split_address(text) or (text, None)
    port = port or IIOD_PORT
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        # A host name that does not resolve is refused here, because libiio would go on to ask the
        # whole network for it.
        raise RadioError(
            f"{name}: the host name {host} does not resolve. "
            "Give the radio's IP address or its serial: instead"
        ) from None
    family, *_, where = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    host = str(where[0])
    loopback = ipaddress.ip_address(host).is_loopback
    # A link-local IPv6 address needs its interface's number.
    if family == socket.AF_INET6 and len(where) == 4 and where[3]:
        host = f"{host.partition('%')[0]}%{where[3]}"
    with_port = f"ip:{join_address(host, port)}"
    uri = f"ip:{host}" if port == IIOD_PORT else with_port
    return Address(name, uri, with_port, loopback_port=port if loopback else None)
