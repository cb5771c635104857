"""Brings a Pluto from whatever the last program left to the state that a run relies on."""

import errno
import math
import re
from collections.abc import Sequence
from typing import Any

from testbed.errors import RadioBusyError
from testbed.experiment.schema import Air
from testbed.radio.driver import Side
from testbed.radio.interface import TX_GAIN_STEP, round_tx_gain
from testbed.radio.pluto import buffers, calibration, power
from testbed.radio.pluto.attributes import Attribute, channel, numbers
from testbed.radio.pluto.connection import Connection

TRUSTED_FIRMWARE = 35  # v0.35: the first firmware that surely reports underflows
# This pattern matches the firmware versions of Analog Devices, and of builds made from them. Only
# those are checked for age, because other makers number their versions differently.
_STOCK_FIRMWARE = re.compile(r"v?0\.(\d\d)(?![\d.])")
LO_TOLERANCE = 10.0  # Hz by which the LO may differ from the carrier set; its step is up to 4.8 Hz
RATE_TOLERANCE = 5.0  # Hz by which a radio's sample rate may differ from the one set
WIDEST_FILTER = 40_000_000  # Hz: the widest analogue filter that is ever set
_OTHER_CARRIER = "Choose another carrier: a stock Pluto tunes from 325 MHz to 3.8 GHz"
# `_FIRS` has the number of taps and the decimation factor of each FIR filter that pyadi-iio loads,
# keyed by the highest sample rate (Hz) for which that filter is used.
_FIRS = {20_000_000: [128, 4], 40_000_000: [128, 2], 53_333_333: [96, 2], math.inf: [64, 2]}


def configure_tx(connection: Connection, air: Air, gain: float) -> float:
    """Set up the transmitter, powered down, and give `gain` (dB) rounded to the radio's steps."""
    with connection.talking("set up the transmitter"):
        power.tx_gain(connection).check(gain, "Change the node's tx_gain")
        _configure(connection, air, output=True)
        connection.sdr.tx_cyclic_buffer = False
    version = _STOCK_FIRMWARE.match(connection.info.firmware)
    if version and int(version[1]) < TRUSTED_FIRMWARE:
        connection.warn(
            f"firmware {connection.info.firmware} may not report underflows, so "
            "slips show only in the pilots. Update it to v0.35 or later"
        )
    return _on_step(connection, "tx_gain", gain, round_tx_gain(gain), TX_GAIN_STEP)


def configure_rx(connection: Connection, air: Air, gain: float, antennas: int = 1) -> None:
    """Set up the receiver for each of the `antennas`, with a manual gain of `gain` dB."""
    with connection.talking("set up the receiver"):
        lo = channel(connection.phy, "altvoltage0", True)
        Attribute(connection, lo, "powerdown", "RX LO powerdown").prefer(0)
        _configure(connection, air, output=False)
        port = channel(connection.phy, "voltage0", False)
        for tracking in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
            # The chip's DC and quadrature tracking are left on. They do no harm, because they act
            # at DC and on images, and the signal's IF is clear of both. A radio with two receivers
            # has one set of these switches.
            Attribute(connection, port, f"{tracking}_tracking_en", f"{tracking} tracking").prefer(1)
        # The RX gains are set last, because their allowed range depends on the LO's frequency.
        _set_rx_gain(connection, port, gain, "")
        if antennas == 2:
            _set_rx_gain(connection, channel(connection.phy, "voltage1", False), gain, " of RX2")
            if "calibscale" in channel(connection.adc, "voltage2", False):
                _reset_iq_matrix(connection, connection.adc, False, first=2, whose=" of RX2")
        connection.sdr.rx_enabled_channels = list(range(antennas))
        connection.sdr.rx_buffer_size = air.block


def _set_rx_gain(connection: Connection, port: dict[str, Any], gain: float, whose: str) -> None:
    """Put one receiver in manual gain mode, and set its gain to `gain` dB.

    `port` holds that receiver's attributes. `whose`, such as " of RX2", follows their names in
    messages.
    """
    Attribute(connection, port, "gain_control_mode", f"the gain mode{whose}").require("manual")
    rx_gain = Attribute(connection, port, "hardwaregain", f"rx_gain{whose}", "dB")
    remedy = "Change fc.rx_gain; the range depends on the carrier"
    rx_gain.check(gain, remedy)
    rx_gain.require(_on_step(connection, "rx_gain", gain, float(round(gain)), 1.0), 0.5, remedy)


def tune_without_calibrating(connection: Connection, air: Air) -> None:
    """Tune the transmitter without a calibration, so that a later `configure_tx` sends no
    calibration tones.

    Call this inside the connection's `talking` context.
    """
    if not _is_tuned(connection, air, [True]):
        _tune(connection, air, [True], calibrate=False)


def _configure(connection: Connection, air: Air, output: bool) -> None:
    """Tune the transmitter if `output`, or else the receiver, and undo other programs' settings."""
    port = channel(connection.phy, "voltage0", output)
    core = connection.dac if output else connection.adc

    _carrier(connection, output).check(air.carrier, _OTHER_CARRIER)
    Attribute(connection, connection.phy.attrs, "ensm_mode", "the chip's mode").prefer("fdd")
    Attribute(connection, connection.phy.debug_attrs, "loopback", "loopback").prefer(0)
    _stop_self_tests(connection)
    Attribute(connection, port, "rf_port_select", "the RF port").prefer(
        "A" if output else "A_BALANCED"
    )
    if connection.address.side is Side.BOTH:
        # A radio that is already tuned is left alone, because tuning a transmitter ends in a
        # calibration, which sends tones.
        if not _is_tuned(connection, air, [output]):
            _tune(connection, air, [output])
    else:
        _tune_both_directions(connection, air)
    _bypass_fpga_filter(connection, round(air.sample_rate), core, output)
    _reset_iq_matrix(connection, core, output)


def _reset_iq_matrix(
    connection: Connection, core: object, output: bool, first: int = 0, whose: str = ""
) -> None:
    """Reset the FPGA's I/Q correction matrix, so that it passes I and Q unchanged.

    `first` is the number of the core's I channel.
    """
    for number, part in enumerate((f"I{whose}", f"Q{whose}"), first):
        stream = channel(core, f"voltage{number}", output)
        Attribute(connection, stream, "calibscale", f"calibscale of {part}").prefer(1.0, 1e-4)
        Attribute(connection, stream, "calibphase", f"calibphase of {part}").prefer(0.0, 1e-4)


def _tune_both_directions(connection: Connection, air: Air) -> None:
    """Tune both directions of a radio whose receiver and transmitter belong to two programs, unless
    the other program has done so.

    A write of the rate, the FIR or a bandwidth interrupts a stream in either direction, and so does
    making the two LOs equal. Whichever program comes first therefore tunes for both, and the other
    writes none of these. A radio that is not tuned may have just booted, so it is powered down too.
    """
    both = [False, True]
    if _is_tuned(connection, air, both):
        return
    try:
        buffers.require_idle(connection, ~connection.address.side)
    except RadioBusyError:
        if _is_tuned(connection, air, both, with_bandwidth=False):
            # The busy radio is accepted if only its bandwidth differs from ours. The radio has then
            # refused that bandwidth to the other program, which has warned of it.
            return
        raise RadioBusyError(
            f"{connection.name}: another program streams on the radio, with another carrier or "
            "sample rate. The fusion center and the nodes on its radio need the same experiment"
        ) from None
    power.power_down(connection)
    _tune(connection, air, both)
    # The transmitter is powered down again, because the calibration has woken the TX LO.
    power.power_down(connection)


def _is_tuned(
    connection: Connection, air: Air, outputs: Sequence[bool], with_bandwidth: bool = True
) -> bool:
    """Whether the radio already has the sample rate, carrier and bandwidth of `air` in the
    directions `outputs`, where True stands for the transmitter."""
    rate = round(air.sample_rate)
    return _has_rate(connection, rate) and all(
        _carrier(connection, output).holds(round(air.carrier), LO_TOLERANCE)
        and (not with_bandwidth or _bandwidth(connection, output).holds(_width(air), 1.0))
        for output in outputs
    )


def _tune(
    connection: Connection, air: Air, outputs: Sequence[bool], calibrate: bool = True
) -> None:
    """Set the sample rate, and the bandwidth and LO of each direction in `outputs`, where True
    stands for the transmitter.

    With `calibrate`, a tuned transmitter is then calibrated.
    """
    rate = round(air.sample_rate)
    with calibration.held_back(connection, then_calibrate=calibrate and any(outputs)):
        if not _has_rate(connection, rate):
            set_rate(connection, rate)
        for output in outputs:
            _bandwidth(connection, output).prefer(_width(air), 1.0)
            _carrier(connection, output).require(round(air.carrier), LO_TOLERANCE, _OTHER_CARRIER)


def _carrier(connection: Connection, output: bool) -> Attribute:
    lo = channel(connection.phy, "altvoltage1" if output else "altvoltage0", True)
    return Attribute(connection, lo, "frequency", "air.carrier", "Hz")


def _bandwidth(connection: Connection, output: bool) -> Attribute:
    port = channel(connection.phy, "voltage0", output)
    return Attribute(connection, port, "rf_bandwidth", "the RF bandwidth", "Hz")


def _width(air: Air) -> int:
    """The bandwidth in Hz to which the analogue filters are set."""
    return min(round(air.sample_rate), WIDEST_FILTER)


def _stop_self_tests(connection: Connection) -> None:
    """Stop the chip's self-tests, whose patterns would take the place of the samples."""
    for name, off in (("bist_prbs", "0"), ("bist_tone", "0 0 0 0")):
        test = Attribute(connection, connection.phy.debug_attrs, name, name)
        if test.read() is not None and not test.holds(0) and not test.offer(off):
            connection.warn(f"could not stop the self-test {name}; reboot the radio")


def _chip_rate(connection: Connection) -> Attribute:
    port = channel(connection.phy, "voltage0", False)
    return Attribute(connection, port, "sampling_frequency", "air.sample_rate", "Hz")


def _has_rate(connection: Connection, rate: int) -> bool:
    """Whether the radio has the sample `rate` and the FIR filter that `set_rate` would give it.

    The filter is judged by its length and decimation, because its taps cannot be read.
    """
    switch = channel(connection.phy, "out", False)
    fir = Attribute(connection, connection.phy.attrs, "filter_fir_config", "the FIR").read() or ""
    shape = next(shape for most, shape in _FIRS.items() if rate <= most)
    return (
        _chip_rate(connection).holds(rate, RATE_TOLERANCE)
        and Attribute(connection, switch, "voltage_filter_fir_en", "the FIR's switch").holds(1)
        # The radio describes its FIR filter by the number of taps and the decimation factor, as in
        # "FIR Rx: 128,4 Tx: 128,4".
        and (not fir.startswith("FIR") or numbers(fir) == 2 * shape)
    )


def set_rate(connection: Connection, rate: int) -> None:
    """Set the sample rate in Hz, with the FIR filter that pyadi-iio loads for it.

    Call this inside the connection's `talking` context.
    """
    chip = _chip_rate(connection)
    try:
        # The sample rate is not checked against the radio's range first, because that range holds
        # only for the present FIR filter, which setting the rate replaces.
        connection.sdr.sample_rate = rate
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        most = "30.72 MHz with two receivers" if connection.receivers == 2 else "61.44 MHz"
        raise chip.refused(rate, f"A Pluto samples at 521 kHz to {most}") from None
    chip.confirm(rate, RATE_TOLERANCE)


def _bypass_fpga_filter(connection: Connection, rate: int, core: object, output: bool) -> None:
    """Turn off the FPGA's filter that divides the sample rate by 8.

    This is done by setting the FPGA's rate to the transceiver chip's.
    """
    stream = channel(core, "voltage0", output)
    fpga = Attribute(connection, stream, "sampling_frequency", "the FPGA's sample rate", "Hz")
    exact = round(numbers(_chip_rate(connection).read() or str(rate))[0])
    if fpga.holds(rate / 8, RATE_TOLERANCE):
        fpga.require(exact, RATE_TOLERANCE)
    else:
        fpga.prefer(exact, RATE_TOLERANCE)


def _on_step(connection: Connection, what: str, gain: float, rounded: float, step: float) -> float:
    """Give the `rounded` gain in dB, with a warning if it is not the `gain` that was asked for."""
    if rounded != gain:
        connection.warn(f"{what} {gain:g} dB is taken as {rounded:g} dB, in steps of {step:g} dB")
    return rounded
