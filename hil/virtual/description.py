"""The XML by which a client learns a radio's devices, channels and attributes."""

from xml.etree.ElementTree import Element, SubElement, tostring

from hil.virtual.tree import Channel, Device

# For each element: its children, its required attributes and its optional ones. They make up the
# DTD, against which libiio validates the XML.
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

# Attributes that all channels of one type and direction share. Their files bear no channel number.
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


def describe(facts: dict[str, str], devices: list[Device]) -> bytes:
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
    """The attribute's file in the radio's sysfs, by which GNU Radio names it."""
    owner = [channel.id.rstrip("0123456789")] if name in _SHARED else [channel.id, channel.name]
    return "_".join(filter(None, ["out" if channel.output else "in", *owner, name]))


def _declarations() -> str:
    text = ""
    for tag, (children, required, optional) in _GRAMMAR.items():
        names = [f"{name} CDATA #REQUIRED" for name in required.split()]
        names += [f"{name} CDATA #IMPLIED" for name in optional.split()]
        text += f"<!ELEMENT {tag} {children}><!ATTLIST {tag} {' '.join(names)}>"
    return text
