"""The tones of the TX quadrature calibration, which a Pluto sends even with its TX LO down."""

import numpy as np
import pytest
from msgspec.structs import replace

from hil.virtual.tree import Attribute
from testbed.errors import InputError
from testbed.radio.pluto import PlutoRx


def phy(rig):
    return rig.pluto.device("ad9361-phy").attributes


def test_a_radio_that_is_off_is_heard_when_its_rate_is_written(rig):
    rig.tx().close()
    with PlutoRx(rig.server.uris[0], rig.air, 50) as rx:
        quiet = abs(rx.read()).max()
        rig.attributes("voltage0", False)["sampling_frequency"].write("1000000")
        loud = max(abs(rx.read()).max() for _ in range(64))
    assert rig.silent and loud > 2 * quiet


@pytest.mark.parametrize("mode", ["auto", "manual", "manual_tx_quad"])
def test_only_a_transmitter_calibrates_once_on_its_carrier_and_the_mode_is_kept(rig, mode):
    phy(rig)["calib_mode"].write(mode)
    rig.rx().close()
    assert (rig.radio.calibrations, phy(rig)["calib_mode"].read()) == ([], mode)
    rig.tx().close()
    assert rig.radio.calibrations == [pytest.approx(915e6)]
    assert phy(rig)["calib_mode"].read() == mode


@pytest.mark.parametrize("rate", [1e6, 1_234_567.0, 25e6, 50e6, 61.44e6])
def test_opening_again_sends_no_tones_and_writes_no_filter(rig, rate):
    air = replace(rig.air, sample_rate=rate)
    rig.tx(air=air).close()
    written = [rig.spy(phy(rig), name) for name in ("filter_fir_config", "calib_mode")]
    rig.tx(air=air).write(np.zeros(air.block, np.complex64))
    assert (len(rig.radio.calibrations), written) == (1, [[], []])


@pytest.mark.parametrize(
    ("channel", "output", "name", "value"),
    [
        ("voltage0", False, "sampling_frequency", "3000000"),
        ("out", False, "voltage_filter_fir_en", "0"),
        ("voltage0", True, "rf_bandwidth", "9000000"),
        ("TX_LO", True, "frequency", "868000000"),
        (None, None, "filter_fir_config", "TX 3 GAIN 0 INT 2\n" + "1,1\n" * 16),
    ],
    ids=["rate", "no FIR", "bandwidth", "carrier", "another FIR"],
)
def test_what_another_program_changed_is_set_and_calibrated_again(
    rig, channel, output, name, value
):
    air = replace(rig.air, sample_rate=4e6)
    rig.tx(air=air).close()
    attribute = (rig.attributes(channel, output) if channel else phy(rig))[name]
    ours = attribute.read()
    attribute.write(value)
    rig.radio.calibrations.clear()
    rig.tx(air=air)
    assert (attribute.read(), len(rig.radio.calibrations)) == (ours, 1)


def test_the_mode_is_restored_after_bad_input(rig):
    with pytest.raises(InputError):
        rig.rx(air=replace(rig.air, sample_rate=70e6))
    assert (rig.radio.calibrations, phy(rig)["calib_mode"].read()) == ([], "auto")


def test_words_after_the_mode_are_ignored(rig):
    mode = phy(rig)["calib_mode"]
    phy(rig)["calib_mode"] = Attribute(lambda: f"{mode.read()} 21", mode.write)
    assert (rig.rx().warnings, rig.radio.calibrations, mode.read()) == ([], [], "auto")


def test_a_radio_that_cannot_hold_its_calibration_back_says_so(rig):
    rig.refuse(phy(rig), "calib_mode")
    (warning,) = rig.rx().warnings
    assert "calibration tones" in warning and rig.radio.calibrations
