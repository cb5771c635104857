"""Devices, channels and attributes, as libiio sees them, and the parsing of written values."""

import errno
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

_NUMBER = re.compile(r"[-+]?(\d{1,20}(\.\d{0,30})?|\.\d{1,30})([eE][-+]?\d{1,2})?")
# `_GRAMMAR` is the DTD against which libiio validates a radio's XML. For each element it lists the
# children, the required attributes and the optional ones.
_GRAMMAR = {
    "context": ("(context-attribute|device)*", "name description", ""),
    "context-attribute": ("EMPTY", "name value", ""),
    "device": ("(channel|attribute|debug-attribute|buffer-attribute)*", "id name", ""),
    "channel": ("(scan-element|attribute)*", "id type", "name"),
    "scan-element": ("EMPTY", "index format", ""),
    "attribute": ("EMPTY", "name", "filename"),
    "debug-attribute": ("EMPTY", "name", ""),
    "buffer-attribute": ("EMPTY", "name", ""),
}

# All channels of one type and direction share these attributes, so their sysfs file names have no
# channel number.
_SHARED = {
    "bb_dc_offset_tracking_en",
    "filter_fir_en",
    "gain_control_mode_available",
    "quadrature_tracking_en",
    "rf_bandwidth",
    "rf_bandwidth_available",
    "rf_dc_offset_tracking_en",
    "rf_port_select_available",
    "sampling_frequency",
    "sampling_frequency_available",
}


class Refused(Exception):
    """Raised to answer an iiod command with the Linux error number `code`."""

    def __init__(self, code: int = errno.EINVAL) -> None:
        super().__init__(errno.errorcode[code])
        self.code = code


@dataclass(frozen=True)
class Attribute:
    """One IIO attribute of a virtual radio. It is read-only if it has no `write`."""

    read: Callable[[], object]
    write: Callable[[str], None] | None = None


Attributes = dict[str, Attribute]


@dataclass(frozen=True)
class Channel:
    """One IIO channel of a virtual radio."""

    id: str
    output: bool
    attributes: Attributes
    name: str = ""
    format: str = ""  # the format of the channel's samples, if it streams


@dataclass(frozen=True)
class Device:
    """One IIO device of a virtual radio."""

    id: str
    name: str
    channels: list[Channel]
    attributes: Attributes = field(default_factory=dict)
    debug: Attributes = field(default_factory=dict)
    buffer: Attributes = field(default_factory=dict)

    def channel(self, name: str, output: bool) -> Channel:
        for channel in self.channels:
            if channel.output == output and name in (channel.id, channel.name):
                return channel
        raise Refused(errno.ENXIO)


def number(text: str, least: float = -1e30, most: float = 1e30) -> float:
    """Parse a number that a client has written, or raise Refused unless it is from `least` to
    `most`.

    A trailing "dB" is allowed, and so is a decimal point in a whole number.
    """
    text = text.removesuffix("dB").strip()
    if not _NUMBER.fullmatch(text) or not least <= float(text) <= most:
        raise Refused
    return float(text)


def choice(text: str, options: Iterable[str]) -> str:
    """Give `text`, or raise Refused unless it is one of `options`."""
    if text not in options:
        raise Refused
    return text


def fixed(value: object) -> Attribute:
    """Make a read-only attribute with a constant value."""
    return Attribute(lambda: value)


def stored(value: str, options: Iterable[str]) -> Attribute:
    """Make an attribute that is checked and remembered, and has no effect on the signal."""

    def write(text: str) -> None:
        nonlocal value
        value = choice(text, options)

    return Attribute(lambda: value, write)


def describe(facts: dict[str, str], devices: list[Device]) -> bytes:
    """Give the XML that describes a radio to libiio. `facts` are the context's attributes."""
    context = Element("context", name="network", description="af-testbed virtual Pluto")
    for name, value in facts.items():
        SubElement(context, "context-attribute", name=name, value=value)
    for device in devices:
        element = SubElement(context, "device", id=device.id, name=device.name)
        element.extend(_channel(channel) for channel in device.channels)
        for tag, attributes in (
            ("attribute", device.attributes),
            ("buffer-attribute", device.buffer),
            ("debug-attribute", device.debug),
        ):
            for name in sorted(attributes):
                SubElement(element, tag, name=name)
    head = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{_declarations()}]>'
    return head.encode() + tostring(context)


def _channel(channel: Channel) -> Element:
    element = Element("channel", id=channel.id, type="output" if channel.output else "input")
    if channel.name:
        element.set("name", channel.name)
    if channel.format:
        SubElement(element, "scan-element", index=channel.id[-1], format=channel.format)
    for name in sorted(channel.attributes):
        SubElement(element, "attribute", name=name, filename=_filename(channel, name))
    return element


def _filename(channel: Channel, name: str) -> str:
    """Give the name of an attribute's file in the radio's sysfs. GNU Radio uses these names."""
    owner = [channel.id.rstrip("0123456789")] if name in _SHARED else [channel.id, channel.name]
    return "_".join(filter(None, ["out" if channel.output else "in", *owner, name]))


def _declarations() -> str:
    text = ""
    for tag, (children, required, optional) in _GRAMMAR.items():
        names = [f"{name} CDATA #REQUIRED" for name in required.split()]
        names += [f"{name} CDATA #IMPLIED" for name in optional.split()]
        text += f"<!ELEMENT {tag} {children}><!ATTLIST {tag} {' '.join(names)}>"
    return text
