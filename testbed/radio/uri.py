"""The text that names one radio. Nothing here looks a name up or opens a connection."""

import ipaddress
import re

from testbed.errors import InputError

OWN_DRIVER = re.compile(r"driver:(?P<name>[\w.]+:\w+):(?P<address>[ -~]+)")
_FORMS = (
    "ip:HOST[:PORT], usb:BUS.ADDRESS.INTERFACE, serial:HW_SERIAL, soapy:ARGUMENTS or "
    "driver:MODULE:CLASS:ID"
)
_HOST_NAME = re.compile(r"([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_][a-z0-9_-]{0,62}\.?")
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]*)\]|([^:\[\]]*))(?::([0-9]{1,6}))?")
_USB = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){1,2}")
_SERIAL = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}")
_SOAPY_ARGUMENT = re.compile(r" *([\w:.-]+) *=([^=\"'`\\]*)", re.ASCII)
_SOAPY_REMOTE_PORT = 55132
_MOST_SOAPY_CHARACTERS = 400
# These SoapySDR modules search the network whatever they are told, or open other modules that may.
_PLUTO_MODULES = ("plutosdr", "tezuka")
_SEARCHING_MODULES = ("netsdr", "rfspace", "hpsdr", "iris", "multi", "osmosdr", "remote")
# These modules search the network, or dial an address of their own, unless they get this key.
_ADDRESS_KEYS = {"uhd": "addr", "redpitaya": "addr", "afedri": "address"}
# Each make, and what its module's name, driver key or hardware key looks like in lower case.
# SoapyUHD's driver key is UHD's name for the family, such as b200.
_SOAPY_MAKES = {
    "rtlsdr": r"rtl[-_ ]?(sdr|tcp|28)",
    "lime": r"lime",
    "other": r"hackrf|bladerf|pluto",
    "usrp": r"uhd|usrp|\b[benx][1-4][0-9x]{2}(mini)?\b",
}


def check_uri(text: str) -> str:
    """Give the URI in its canonical spelling. Refuse any that would let libiio pick a radio, or
    make SoapySDR search the network."""
    if OWN_DRIVER.fullmatch(text.strip()):
        return text.strip()
    if is_soapy(text):
        return f"soapy:{join_arguments(soapy_arguments(text))}"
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


def is_soapy(uri: str | None) -> bool:
    """Whether a URI has the scheme `soapy:`. Its arguments are not checked."""
    scheme, colon, _ = (uri or "").partition(":")
    return bool(colon) and scheme.strip().lower() == "soapy"


def soapy_arguments(uri: str) -> dict[str, str]:
    """Give the arguments of a `soapy:` URI, with `driver` first and the others sorted.

    Raises InputError if they are malformed, or would make SoapySDR search the network. SoapySDR
    searches before it opens any device, so it must get no arguments that have not passed here.
    """
    try:
        arguments = _split_arguments(uri.partition(":")[2].strip())
        if arguments.get("driver") == "remote":
            arguments["remote"] = _soapy_server(arguments.get("remote"))
            if "remote:driver" in arguments:
                _require_no_search(device_arguments(arguments), "remote:")
        else:
            _require_no_search(arguments, "")
    except InputError as error:
        raise InputError(f"{uri[:80]!r} {error}") from None
    return {key: arguments[key] for key in ("driver", *sorted(arguments))}


def device_arguments(arguments: dict[str, str]) -> dict[str, str]:
    """Give the arguments as the radio's own module gets them.

    SoapyRemote keeps `driver` and `type` from its server, and passes `remote:KEY` on as `KEY`.
    """
    if arguments["driver"] != "remote":
        return arguments
    kept_back = ("driver", "type", "remote")
    plain = {k: v for k, v in arguments.items() if k not in kept_back and "remote:" not in k}
    prefixed = {k: v for k, v in arguments.items() if k.startswith("remote:")}
    return plain | {key.removeprefix("remote:"): value for key, value in prefixed.items()}


def named_make(uri: str) -> str:
    """Give the make that the module in a `soapy:` URI is for, as `make_in` does."""
    return make_in(device_arguments(soapy_arguments(uri)).get("driver", ""))


def make_in(text: str) -> str:
    """Give the make that a SoapySDR name stands for: "rtlsdr", "usrp", "lime", "other" for another
    known transmitter, or "" if the name is not known."""
    makes = (make for make, pattern in _SOAPY_MAKES.items() if re.search(pattern, text.lower()))
    return next(makes, "")


def join_arguments(arguments: dict[str, str]) -> str:
    return ",".join(f"{key}={value}" for key, value in arguments.items())


def _split_arguments(text: str) -> dict[str, str]:
    """Parse `key=value,key=value`. Whatever SoapySDR might read in another way is refused."""
    if len(text) > _MOST_SOAPY_CHARACTERS:
        raise InputError(f"is longer than the limit of {_MOST_SOAPY_CHARACTERS} characters")
    arguments: dict[str, str] = {}
    for part in filter(str.strip, text.split(",")):
        match = _SOAPY_ARGUMENT.fullmatch(part)
        if not (match and part.isascii() and part.isprintable() and match[2].strip()):
            raise InputError(
                f"has {part.strip()[:40]!r} where key=value belongs; separate the arguments with "
                "commas, and use no quotes, as in soapy:driver=rtlsdr,serial=0001"
            )
        if match[1] in arguments:
            raise InputError(f"gives {match[1]} twice; leave one out")
        arguments[match[1]] = match[2].strip()
    return arguments


def _soapy_server(text: str | None) -> str:
    """Give the value of `remote=` as tcp://HOST:PORT."""
    if text is None:
        raise InputError(
            "would make SoapySDR search the network for a server; add remote=tcp://HOST:PORT"
        )
    if not (address := split_address(text.removeprefix("tcp://"))):
        raise InputError("does not name one server; write remote=tcp://HOST:PORT")
    return f"tcp://{join_address(address[0], address[1] or _SOAPY_REMOTE_PORT)}"


def _require_no_search(arguments: dict[str, str], prefix: str) -> None:
    """Raise InputError if a module would search the network when it gets these `arguments`.

    `prefix` is what the user must write before `driver` and `type` for them to reach the module.
    """
    if "driver" not in arguments:
        raise InputError(
            "would make every SoapySDR module search for radios, some of them on the network; add "
            "driver= in lower case, such as driver=rtlsdr, or driver=uhd,type=b200"
        )
    module = arguments["driver"].lower()
    if not re.fullmatch(r"[\w-]+", module):
        raise InputError(f"does not name one module; write one word after {prefix}driver=")
    if module in _PLUTO_MODULES:
        raise InputError(
            "would make SoapySDR search the network, even with an address. Give the Pluto its own "
            "URI: ip:HOST, usb:BUS.ADDRESS.INTERFACE or serial:HW_SERIAL"
        )
    if module == "remote" and not prefix:
        raise InputError("does not name a module; write driver=remote in lower case")
    if module in _SEARCHING_MODULES:
        raise InputError(
            f"names the module {module}, which may search the network whatever it is told; name "
            "the radio's own module, or write a driver:MODULE:CLASS:ID for the radio"
        )
    key = _ADDRESS_KEYS.get(module)
    if key is None or (module == "uhd" and arguments.get("type") == "b200"):
        return
    if key not in arguments:
        on_usb = f"{prefix}type=b200 for a USRP on USB, or " if module == "uhd" else ""
        raise InputError(
            f"would make SoapySDR search the network; add {on_usb}{key}= with the radio's address"
        )
    for name, value in arguments.items():
        if "addr" in name and not _is_one_host(value):
            raise InputError(f"would make SoapySDR search the network; give {name}= one address")


def _is_one_host(text: str) -> bool:
    """Whether the text is a host's name or address, and no broadcast or multicast address."""
    # The C library would read a name with a part such as 0xff as a number.
    if not (address := split_address(text)) or re.search(r"(^|\.)0x", address[0]):
        return False
    try:
        number = ipaddress.ip_address(address[0])
    except ValueError:
        return True
    is_broadcast = number.version == 4 and number.packed[-1] in (0, 255)
    return not (is_broadcast or number.is_multicast or number.is_unspecified)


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
