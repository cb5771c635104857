"""The text that names one radio. Nothing here looks a name up or opens a connection."""

import ipaddress
import re

from testbed.errors import InputError

OWN_DRIVER = re.compile(r"driver:(?P<name>[\w.]+:\w+):(?P<address>[ -~]+)")
_FORMS = "ip:HOST[:PORT], usb:BUS.ADDRESS.INTERFACE, serial:HW_SERIAL or driver:MODULE:CLASS:ID"
_HOST_NAME = re.compile(r"([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_][a-z0-9_-]{0,62}\.?")
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]*)\]|([^:\[\]]*))(?::([0-9]{1,6}))?")
_USB = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){1,2}")
_SERIAL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}")


def check_uri(text: str) -> str:
    """Give the URI in its canonical spelling. Refuse any that would let libiio pick a radio."""
    if OWN_DRIVER.fullmatch(text.strip()):
        return text.strip()
    scheme, colon, rest = text.strip().partition(":")
    scheme, rest = scheme.strip().lower(), rest.strip()
    shown = repr(text[:80])
    if not colon or scheme not in ("ip", "usb", "serial"):
        raise InputError(f"{shown} does not name a radio; write {_FORMS}")
    if scheme == "usb":
        if not _USB.fullmatch(rest) or max(map(int, rest.split("."))) > 255:
            raise InputError(
                f"{shown} does not name one radio; write usb:BUS.ADDRESS.INTERFACE, "
                "as `testbed radios` lists it"
            )
        return "usb:" + ".".join(str(int(part)) for part in rest.split("."))
    if scheme == "serial":
        if not _SERIAL.fullmatch(rest):
            raise InputError(
                f"{shown} does not name one radio; write serial: and the hw_serial "
                "that `testbed radios` lists"
            )
        return f"serial:{rest}"
    address = split_address(rest)
    if address is None:
        raise InputError(
            f"{shown} does not name one radio; write ip:HOST, or ip:HOST:PORT "
            "with a port from 1 to 65535"
        )
    host, port = address
    return f"ip:{host}" if port is None else f"ip:{join_address(host, port)}"


def split_address(text: str, least_port: int = 1) -> tuple[str, int | None] | None:
    """The host and port of `host`, `host:port` or `[IPv6]:port`; None if it is none of these."""
    if len(text) > 260 or not text.isascii():
        return None
    if bare := _ipv6(text):
        return bare, None
    match = _HOST_AND_PORT.fullmatch(text)
    if not match:
        return None
    host = _ipv6(match[1]) if match[1] is not None else _host(match[2].lower())
    port = int(match[3]) if match[3] else None
    if not host or (port is not None and not least_port <= port <= 65535):
        return None
    return host, port


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _ipv6(text: str) -> str | None:
    if not re.fullmatch(r"[0-9A-Fa-f:.]+(%[\w.-]+)?", text):
        return None
    try:
        return str(ipaddress.IPv6Address(text))
    except ValueError:
        return None


def _host(text: str) -> str | None:
    if re.fullmatch(r"[0-9.]+", text):
        # A numeric host must be a well-formed IPv4 address, because the C library would read
        # 192.168.2 or 192.168.02.010 as some other address.
        try:
            return str(ipaddress.IPv4Address(text))
        except ValueError:
            return None
    return text if _HOST_NAME.fullmatch(text) else None
