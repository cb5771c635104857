"""Puts a Pluto's settings back as a selftest found them, but with the transmitter off."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from testbed.errors import TestbedError
from testbed.experiment.schema import Air
from testbed.radio.driver import warn
from testbed.radio.pluto import calibration, configure, power, reservation
from testbed.radio.pluto.address import Address, resolve
from testbed.radio.pluto.attributes import Attribute, channel
from testbed.radio.pluto.connection import Connection

_RATE, _FIR = "the sample rate", "the FIR's switch"
_RX_GAIN, _GAIN_MODE = "rx_gain", "the gain mode"


@contextmanager
def borrowed(uri: str, label: str, air: Air, calibrates: bool) -> Iterator[None]:
    """A context that restores the radio's settings when it ends, however it ends, and leaves the
    transmitter off.

    See `Driver.borrowed`.
    """
    address = resolve(uri, label)
    with _visit(address, "read its settings") as connection:
        found = {name: attribute.read() for name, attribute in _settings(connection).items()}
    try:
        if not calibrates:
            with _visit(address, "tune it") as connection:
                configure.tune_without_calibrating(connection, air)
        yield
    finally:
        try:
            with _visit(address, "restore its settings") as connection:
                power.power_down(connection)
                _restore(connection, {name: text for name, text in found.items() if text})
                # The transmitter is powered down again, because restoring the chip's mode may wake
                # the TX LO.
                power.power_down(connection)
        except TestbedError as error:
            warn(f"{error}. Replug it to get its usual settings back", "not_restored")


@contextmanager
def _visit(address: Address, doing: str) -> Iterator[Connection]:
    with closing(reservation.connect(address)) as connection, connection.talking(doing):
        yield connection


def _settings(connection: Connection) -> dict[str, Attribute]:
    """The settings that opening a radio may change, in the order in which they can be restored."""
    phy = connection.phy
    rx, tx = channel(phy, "voltage0", False), channel(phy, "voltage0", True)
    rx_lo, tx_lo = channel(phy, "altvoltage0", True), channel(phy, "altvoltage1", True)
    places = {
        "loopback": (phy.debug_attrs, "loopback"),
        _RATE: (rx, "sampling_frequency"),
        _FIR: (channel(phy, "out", False), "voltage_filter_fir_en"),
        "the RX bandwidth": (rx, "rf_bandwidth"),
        "the TX bandwidth": (tx, "rf_bandwidth"),
        "the RX carrier": (rx_lo, "frequency"),
        "the TX carrier": (tx_lo, "frequency"),
        _RX_GAIN: (rx, "hardwaregain"),
        _GAIN_MODE: (rx, "gain_control_mode"),
    }
    if connection.receivers == 2:
        second = channel(phy, "voltage1", False)
        places[f"{_RX_GAIN} of RX2"] = (second, "hardwaregain")
        places[f"{_GAIN_MODE} of RX2"] = (second, "gain_control_mode")
    for tracking in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
        places[f"{tracking} tracking"] = (rx, f"{tracking}_tracking_en")
    for side, core, output in (("RX", connection.adc, False), ("TX", connection.dac, True)):
        stream = channel(core, "voltage0", output)
        places[f"the FPGA's {side} rate"] = (stream, "sampling_frequency")
        for part, name in (("I", "voltage0"), ("Q", "voltage1")):
            for key in ("calibscale", "calibphase"):
                places[f"{key} of {side} {part}"] = (channel(core, name, output), key)
    places["RX LO powerdown"] = (rx_lo, "powerdown")
    places["the chip's mode"] = (phy.attrs, "ensm_mode")
    return {name: Attribute(connection, *place, name) for name, place in places.items()}


def _restore(connection: Connection, found: dict[str, str]) -> None:
    """Write back each setting in `found` that has changed since. A refusal by the radio is only a
    warning."""
    for whose in ("", " of RX2"):
        # The RX gain is restored only if it was manual. Under AGC the radio chooses the gain
        # itself.
        if found.get(_GAIN_MODE + whose) != "manual":
            found.pop(_RX_GAIN + whose, None)
    with calibration.held_back(connection, then_calibrate=False):
        for name, attribute in _settings(connection).items():
            if name not in found or attribute.read() == found[name]:
                continue
            # A gain reads as "-10 dB", and is written without its unit.
            value = found[name].split()[0]
            # The sample rate is restored through `set_rate`, which also loads a FIR filter that
            # suits it.
            if name == _RATE:
                configure.set_rate(connection, round(float(value)))
            elif not attribute.offer(value):
                connection.warn(f"could not set {name} back to {value}", "not_restored")
