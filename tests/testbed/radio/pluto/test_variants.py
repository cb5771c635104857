"""The driver on Plutos that are not healthy stock ones, and what it leaves for the next program."""

import errno

import numpy as np
import pytest
from msgspec.structs import replace

from hil.virtual import Variant
from testbed.errors import InputError, RadioError
from testbed.radio.pluto import (
    HOW_TO_WAKE,
    PlutoRx,
    PlutoTx,
    check_distinct,
    identify,
    reporting_warnings,
    silence,
)
from testbed.radio.pluto.failures import explain, is_refusal


@pytest.fixture
def odd(make_virtual_bench):
    """Gives the URI of a radio of this variant, and the air."""

    def make(**fields):
        bench = make_virtual_bench(variants={"a": Variant(**fields)})
        return bench.nodes["a"], bench.experiment.air

    return make


def counts(rig):
    return [rig.pluto.stream(name).buffers for name in ("iio:device2", "iio:device3")]


@pytest.mark.parametrize("user", ["off", "transmitter", "receiver"])
def test_a_second_transmitter_is_silenced(odd, user):
    import iio

    uri, air = odd(second_transmitter=True)
    context = iio.Context(uri)
    gain = context.find_device("ad9361-phy").find_channel("voltage1", True).attrs["hardwaregain"]
    dac = context.find_device("cf-ad9361-dds-core-lpc")
    scales = [dac.find_channel(f"altvoltage{n}", True).attrs["scale"] for n in range(8)]
    for scale in scales:
        scale.value = "0.25"
    if user == "off":
        silence(uri)
    elif user == "receiver":
        PlutoRx(uri, air, 50).close()
    else:
        with PlutoTx(uri, air, -10) as tx:
            tx.write(np.zeros(air.block, np.complex64))
            assert gain.value == "-89.750000 dB"
    assert (gain.value, {scale.value for scale in scales}) == ("-89.750000 dB", {"0.000000"})


def test_a_transceiver_that_did_not_start(odd):
    with pytest.raises(RadioError, match=r"a Pluto whose transceiver did not start.*internal-cl"):
        identify(odd(transceiver=False)[0])


def test_failing_reads_name_power_and_the_cable(odd):
    with PlutoRx(*odd(reads_fail=True), 50) as rx, pytest.raises(RadioError, match=r"power.*cable"):
        rx.read()


def test_the_gain_range_of_old_firmware(odd):
    uri, air = odd(firmware="v0.29")
    PlutoTx(uri, air, -89.75).close()
    with pytest.raises(InputError, match=r"range, -89\.75 to 0 dB"):
        PlutoTx(uri, air, 3)


def test_radios_with_blank_serials_are_different_radios(make_virtual_bench):
    bench = make_virtual_bench(variants=dict.fromkeys("ab", Variant(serial="")))
    assert check_distinct(bench.nodes)["b"].serial == ""


@pytest.mark.parametrize("code", [errno.ENODEV, errno.EIO])
def test_an_unplugged_or_failed_radio_has_not_refused(code):
    error = OSError(code, "")
    assert not is_refusal(error)
    assert "powered hub" in str(explain("fc", "receive", error))


def test_a_feature_that_is_not_fitted_is_only_a_warning(rig):
    rig.refuse(rig.attributes("voltage0", True), "rf_port_select", errno.ENODEV)
    assert "RF port" in rig.tx().warnings[0]


def test_only_a_time_out_on_the_network_suggests_ncm():
    error = OSError(errno.ETIMEDOUT, "")
    assert "ncm" in str(explain("fc", "connect", error, uri="ip:127.0.0.1"))
    assert "ncm" not in str(explain("fc", "connect", error, uri="usb:1.6.5"))


def test_buffer_counts_are_restored_and_the_cap_is_told_once(rig):
    air, told = replace(rig.air, tx_buffers=7, rx_buffers=100), []
    with reporting_warnings(told.append):
        with rig.rx(air=air) as rx:
            rx.read()
            assert counts(rig) == [7, 64]
        assert counts(rig) == [4, 4]
        rig.rx(air=air).close()
        rig.tx(air=air).close()
    assert len(told) == 1 and "rx_buffers 100 is taken as 64" in told[0]


def test_buffer_counts_are_restored_while_a_thread_reads_ahead(rig):
    with PlutoRx(rig.uri, rig.air, 50, background=True, overlap=True) as rx:
        rx.read()
    assert counts(rig) == [4, 4]


def test_off_restores_the_counts_unless_a_program_has_the_radio(rig):
    rig.pluto.stream("iio:device3").set_buffers(32)
    assert silence(rig.uri) is None and counts(rig) == [4, 4]
    rig.rx()
    assert silence(rig.uri) and counts(rig) == [4, 64]


def test_the_advice_wakes_the_transmitter(rig):
    import adi

    rig.tx().close()
    for line in HOW_TO_WAKE.splitlines()[1:]:
        exec(line.strip(), {"sdr": adi.Pluto(rig.uri)})
    assert (rig.radio.settings.tx_on, rig.radio.settings.tx_gain) == (True, -30)
