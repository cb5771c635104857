import pytest
from msgspec.structs import replace

from hil.virtual.tree import Attribute, fixed
from testbed.errors import InputError, RadioError

DAC = "cf-ad9361-dds-core-lpc"


def leave_a_mess(uri):
    import adi

    sdr = adi.Pluto(uri)
    sdr.sample_rate = 600_000
    sdr.dds_single_tone(10_000, 0.9)
    sdr.disable_dds()  # which leaves the scales
    sdr.tx_hardwaregain_chan0 = 0
    sdr.loopback = 1
    sdr.gain_control_mode_chan0 = "fast_attack"
    sdr._set_iio_attr("voltage0", "calibphase", True, 0.5, sdr._txdac)
    sdr._set_iio_attr("voltage0", "sampling_frequency", True, 75_000, sdr._txdac)
    sdr._set_iio_attr("voltage0", "sampling_frequency", False, 75_000, sdr._rxadc)
    sdr._set_iio_attr("altvoltage0", "powerdown", True, 1)
    sdr._set_iio_dev_attr("ensm_mode", "alert")


def test_transmitter_undoes_what_the_last_program_left(rig):
    leave_a_mess(rig.uri)
    tx = rig.tx(-20)
    assert rig.silent
    tx.write(rig.block)
    settings = rig.radio.settings
    assert (settings.tx_on, settings.tx_gain, settings.sample_rate) == (True, -20, 1e6)
    assert (settings.dds, settings.loopback, settings.iq_matrix) == (False, False, (1, 0, 0, 1))
    assert settings.tx_lo == pytest.approx(915e6, abs=2)
    tx.close()
    assert rig.silent  # although the DAC is back on the tones
    assert tx.warnings == []


def test_receiver_undoes_what_the_last_program_left(rig):
    leave_a_mess(rig.uri)
    rx = rig.rx(73)  # allowed at 915 MHz, and not at the LO that it had
    rx.read()
    settings = rig.radio.settings
    assert (settings.agc, settings.rx_gain, settings.rx_on) == (False, 73, True)
    assert (settings.sample_rate, settings.loopback) == (1e6, False)
    assert settings.rx_lo == pytest.approx(915e6, abs=2)
    assert rig.silent
    assert rx.warnings == []


def test_lo_and_rate_are_set_once(rig):
    tunings = rig.spy(rig.attributes("TX_LO", True), "frequency")
    filters = rig.spy(rig.pluto.device("ad9361-phy").attributes, "filter_fir_config")
    tx = rig.tx()
    for _ in range(2):
        tx.write(rig.block)
        tx.power_down()
    assert (tunings, len(filters)) == (["915000000"], 1)


@pytest.mark.parametrize("rate", [521e3, 1_234_567.0, 2_083_333.0, 2.5e6, 25e6, 50e6, 61.44e6])
def test_every_rate_is_reached_from_boot_and_from_a_low_rate(rig, rate):
    for wanted in (rate, 600e3, rate):
        tx = rig.tx(air=replace(rig.air, sample_rate=wanted))
        tx.close()
        assert (rig.radio.settings.sample_rate, tx.warnings) == (wanted, [])


@pytest.mark.parametrize(
    ("side", "gain", "air", "message"),
    [
        ("tx", -10, {"carrier": 5.8e9}, "air.carrier 5800000000 Hz .* 325000000 to 3800000000"),
        ("rx", 50, {"carrier": 100e6}, "air.carrier 100000000 Hz is outside"),
        ("rx", 73, {"carrier": 2.4e9}, "rx_gain 73 dB .* -3 to 71 dB"),
        ("rx", -2, {}, "rx_gain -2 dB .* -1 to 73 dB"),
        ("tx", 1, {}, "tx_gain 1 dB .* -89.75 to 0 dB"),
        ("tx", float("nan"), {}, "tx_gain nan dB"),
        ("tx", -10, {"sample_rate": 70e6}, "refuses air.sample_rate"),
        ("rx", 50, {"sample_rate": 100e3}, "refuses air.sample_rate"),
    ],
)
def test_value_outside_the_radios_range_is_bad_input(rig, side, gain, air, message):
    with pytest.raises(InputError, match=message):
        getattr(rig, side)(gain, replace(rig.air, **air))
    assert rig.silent


def test_refusal_is_bad_input_where_the_radio_gives_no_range(rig):
    rig.refuse(rig.attributes("TX_LO", True), "frequency_available")
    with pytest.raises(InputError, match=r"node door .* refuses air\.carrier"):
        rig.tx(air=replace(rig.air, carrier=5.8e9))


def test_gains_go_to_the_nearest_step_with_a_warning(rig):
    tx = rig.tx(-10.2)  # the radio itself would cut this to -10
    tx.write(rig.block)
    assert rig.radio.settings.tx_gain == -10.25
    assert "taken as -10.25 dB" in tx.warnings[0]
    tx.close()
    assert "taken as 41 dB" in rig.rx(40.7).warnings[0]
    assert rig.radio.settings.rx_gain == 41


def test_setting_that_does_not_stick_is_an_error(rig):
    rig.attributes("RX_LO", True)["frequency"] = Attribute(lambda: 2_400_000_000, lambda _: None)
    with pytest.raises(RadioError, match="reads 2400000000 after being set to 915000000 Hz"):
        rig.rx()


def test_minor_setting_that_is_refused_is_a_warning(rig):
    rig.refuse(rig.attributes("voltage1", True, DAC), "calibscale")
    rig.attributes("voltage0", True)["rf_bandwidth"] = fixed(18_000_000)
    tx = rig.tx()
    tx.write(rig.block)
    assert len(tx.warnings) == 2
    assert "RF bandwidth" in tx.warnings[0]
    assert "calibscale of Q" in tx.warnings[1]


def test_one_refusal_does_not_leave_the_lo_on(rig):
    rig.refuse(rig.attributes("voltage0", True), "hardwaregain")
    with pytest.raises(RadioError, match="cannot power the transmitter down"):
        rig.tx()
    assert not rig.radio.settings.tx_on


@pytest.mark.parametrize(
    ("version", "warned"),
    [(old, 1) for old in ("v0.32", "v0.31-4-g9ceb-dirty")]
    + [(other, 0) for other in ("v0.35-dirty", "tezuka-0.2.4", "v0.2.4", "v0.10.1", "7c3a", "")],
)
def test_old_firmware_is_a_warning(rig, capfd, version, warned):
    rig.pluto.description = rig.pluto.description.replace(b"v0.39", version.encode())
    tx = rig.tx()
    assert tx.info.firmware == version
    assert sum("may not report underflows" in warning for warning in tx.warnings) == warned
    assert capfd.readouterr() == ("", "")
