"""What a SoapySDR radio is and can do, from its arguments and from what it says of itself."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from testbed.errors import RadioError
from testbed.radio.capabilities import NOT_A_NODE, RTLSDR, USRP_B200, Capabilities, Range
from testbed.radio.driver import Info, says_simulated
from testbed.radio.soapy.device import Device
from testbed.radio.soapy.helper import RX, TX
from testbed.radio.uri import device_arguments, make_in, named_make, soapy_arguments

_MOST_ANTENNAS = 256
_ANY: Range = (0.0, math.inf)
_ANY_GAIN: Range = (-math.inf, math.inf)
# SoapyRTLSDR drops a gain's fraction, and the tuner then takes its next step upwards. It cannot
# reach a step that shares its whole dB with a lower one.
_RTL_GAINS = tuple(
    step
    for step in RTLSDR.rx_gain_steps
    if not any(math.floor(step) <= lower < step for lower in RTLSDR.rx_gain_steps)
)


class Format(NamedTuple):
    """The format of a stream's samples."""

    name: str  # SoapySDR's
    part: str  # NumPy's type of I or Q
    full_scale: float
    bits: int  # the resolution that the device's own format suggests
    zero: int = 0  # the value of I or Q that stands for no signal


@dataclass(frozen=True)
class Description:
    """What a radio has said of itself. Asking it changes nothing."""

    make: str  # as `make_in` gives it
    info: Info
    capabilities: Capabilities
    attributes: dict[str, str]
    unit: str  # what tells the radio from others of its make on its computer; it may be empty
    rx_format: Format
    receivers: int
    transmitters: int
    tx_gains: tuple[float, float, float] | None  # dB in SoapySDR's numbers: least, most and step


def assumed_capabilities(uri: str) -> Capabilities:
    """Give capabilities for a radio that has not been asked, as wide as its URI allows."""
    make = named_make(uri)
    usual = RTLSDR if make == "rtlsdr" else replace(USRP_B200, antennas=_MOST_ANTENNAS)
    radio = replace(usual, carrier=_ANY, sample_rate=_ANY, rx_gain=_ANY_GAIN)
    if make in ("lime", "other"):
        return replace(
            radio, name="SoapySDR radio", kind="", transmits=False, why_receive_only=NOT_A_NODE
        )
    return radio if make else replace(radio, name="SoapySDR radio", kind="")


def describe(device: Device, uri: str) -> Description:
    """Ask an open radio what it is and can do. Whatever it cannot tell is left open."""
    driver = device.optional("call", "getDriverKey") or ""
    hardware = device.optional("call", "getHardwareKey") or ""
    facts = device.optional("call", "getHardwareInfo") or {}
    names = [driver, hardware, *(facts.get(key, "") for key in ("mboard_id", "product", "label"))]
    make = next(filter(None, map(make_in, names)), named_make(uri))
    receivers, transmitters = (device.optional("call", "getNumChannels", x) for x in (RX, TX))
    receivers = 1 if receivers is None else min(receivers, _MOST_ANTENNAS)
    if transmitters is None:
        transmitters = 1 if make == "usrp" else 0
    tx_gains = _gains(device, TX) if transmitters else None
    rx_gains, direction = _gains(device, RX), RX if receivers else TX
    carriers = device.optional("ranges", "getFrequencyRange", direction)
    rates = device.optional("ranges", "getSampleRateRange", direction)
    # The format is asked for last, and must be given. A radio that was unplugged meanwhile is then
    # not taken for one that merely lacks the other calls.
    rx_format = stream_format(device, direction)

    usual = {"rtlsdr": RTLSDR, "usrp": USRP_B200}.get(make, Capabilities())
    family = {"rtlsdr": "RTL-SDR", "usrp": "USRP"}.get(make, "")
    model = hardware or driver or "SoapySDR radio"
    if family.lower() not in model.lower():
        model = f"{family} {model}"
    if not says_simulated(model) and any(map(says_simulated, [driver, *facts.values()])):
        model = f"Virtual {model}"
    rx_gain = rx_gains[:2] if rx_gains else _ANY_GAIN
    has_usual_gains = math.dist(rx_gain, usual.rx_gain) < 0.05
    capabilities = replace(
        usual,
        name=model,
        full_scale=rx_format.full_scale,
        # A module may widen the ADC's values, and no call gives their true resolution.
        adc_bits=min(rx_format.bits, usual.adc_bits)
        if family or make == "lime"
        else rx_format.bits,
        whole_samples=rx_format.name != "CF32",
        transmits=make == "usrp" and transmitters > 0,
        why_receive_only=NOT_A_NODE if transmitters and make != "usrp" else "",
        carrier=_span(carriers),
        sample_rate=_span(rates),
        rx_gain=rx_gain,
        rx_gain_steps=_RTL_GAINS if make == "rtlsdr" and has_usual_gains else (),
        tx_gain=(tx_gains[0] - tx_gains[1], 0.0) if tx_gains else usual.tx_gain,
        antennas=max(receivers, 1),
    )
    asked = device_arguments(soapy_arguments(uri))
    serial = facts.get("mboard_serial") or facts.get("serial") or ""
    unit = serial or facts.get("index") or asked.get("serial") or asked.get("addr", "")
    firmware = next((facts[key] for key in ("fw_version", "firmwareVersion") if key in facts), "")
    attributes = {"driver": driver, "hardware": hardware, **facts}
    attributes["format"] = f"{rx_format.name}, full scale {rx_format.full_scale:g}"
    for name in ("carrier", "sample_rate", "rx_gain", *(["tx_gain"] if tx_gains else [])):
        attributes[f"{name} range"] = "{:.9g} to {:.9g}".format(*getattr(capabilities, name))
    info = Info(model, firmware, serial or asked.get("serial", ""), None, uri)
    return Description(
        make, info, capabilities, attributes, unit, rx_format, receivers, transmitters, tx_gains
    )


def stream_format(device: Device, direction: int) -> Format:
    """Give the device's own format if NumPy has its type, and else 32-bit floats."""
    name, full_scale = device.ask("read its sample format", "native_format", direction)
    if not 0 < full_scale < math.inf:
        raise RadioError(f"{device.name}: its module gives a full scale of {full_scale:g}")
    bits = 16 if name.startswith("CF") else min(max(round(math.log2(full_scale)) + 1, 4), 24)
    if part := {"CS8": "i1", "CS16": "i2", "CF32": "f4"}.get(name):
        return Format(name, part, full_scale, bits)
    if name == "CU8" and direction == RX:  # SoapyRemote's conversion garbles unsigned samples.
        return Format(name, "u1", 128.0, 8, zero=128)
    return Format("CF32", "f4", 1.0, bits)


def _gains(device: Device, direction: int) -> tuple[float, float, float] | None:
    """Give the least gain, the highest and the step in dB, or None if the radio states no range."""
    gains = device.optional("call", "getGainRange", direction, 0)
    return tuple(gains) if gains and -math.inf < gains[0] < gains[1] < math.inf else None


def _span(ranges: list[Range] | None) -> Range:
    """Give the range that covers all `ranges`. A value in a gap shows when it is read back."""
    return (min(low for low, _ in ranges), max(high for _, high in ranges)) if ranges else _ANY
