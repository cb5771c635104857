"""The rules for `soapy:` URIs, on the text alone. Nothing here reaches SoapySDR."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.experiment import loads
from testbed.experiment.watts import unit_dbm, unit_warnings, with_assumed_full_scale
from testbed.radio.uri import check_uri, make_in

SERVER = "driver=remote,remote=tcp://127.0.0.1:9"
USRP = "soapy:driver=uhd,type=b200"


@pytest.mark.parametrize(
    ("text", "uri"),
    [
        (" SOAPY: serial = 0001 , driver=rtlsdr,", "soapy:driver=rtlsdr,serial=0001"),
        ("soapy:type=b200,driver=uhd", USRP),
        ("soapy:driver=uhd,addr=192.0.2.7", "soapy:driver=uhd,addr=192.0.2.7"),
        ("soapy:remote=Lab,driver=remote", "soapy:driver=remote,remote=tcp://lab:55132"),
        ("soapy:driver=remote,remote=[::1]:9", "soapy:driver=remote,remote=tcp://[::1]:9"),
        ("soapy:driver=airspy,label=Mini :: 1", "soapy:driver=airspy,label=Mini :: 1"),
    ],
)
def test_a_uri_has_one_spelling(text, uri):
    assert check_uri(text) == uri == check_uri(uri)


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("", "add driver="),
        ("serial=0001", "add driver="),
        ("Driver=rtlsdr", "add driver= in lower case"),
        ("driver=", "key=value"),
        ("driver=rtlsdr serial=1", "commas"),
        ('driver="rtlsdr"', "no quotes"),
        ("driver=rtlsdr\0,x=1", "key=value"),
        ("driver=rtlsdr,driver=uhd", "twice"),
        ("driver=remote", "add remote=tcp://"),
        ("driver=remote,Remote=127.0.0.1", "add remote=tcp://"),
        ("driver=remote,remote=udp://127.0.0.1", "write remote=tcp://"),
        ("driver=Remote,remote=127.0.0.1", "lower case"),
        ("driver=uhd,serial=31", "add type=b200"),
        ("driver=UHD", "add type=b200"),
        ("driver=uhd,type=B200", "add type=b200"),
        ("driver=uhd,type=x300", "addr="),
        ("driver=uhd,addr=192.0.2.255", "one address"),
        ("driver=uhd,addr=224.0.0.1", "one address"),
        ("driver=uhd,addr=4294967295", "one address"),
        ("driver=uhd,addr=192.0.2.0xff", "one address"),
        (f"{SERVER},remote:driver=uhd", "add remote:type=b200"),
        (f"{SERVER},remote:driver=uhd,type=b200", "add remote:type=b200"),
        (f"{SERVER},remote:driver=remote", "may search"),
        (f"{SERVER},remote:driver=plutosdr", "ip:HOST"),
        ("driver=PlutoSDR,uri=usb:1.2.5", "its own URI: ip:HOST"),
        ("driver=netsdr", "may search"),
        ("driver=redpitaya", "add addr="),
    ],
)
def test_arguments_that_would_search_are_refused_with_what_to_add(arguments, remedy):
    with pytest.raises(InputError, match=remedy):
        check_uri(f"soapy:{arguments}")


def as_soapy_reads(text):
    """SoapySDR splits at commas and at the first =, trims, and keeps a key's last value."""
    pairs = (part.partition("=") for part in text.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


def searches(arguments):
    """Whether SoapySDR, or the server that it is sent to, would search the network."""
    module = arguments.get("driver")
    if module == "remote" and arguments.get("remote"):
        passed_on = {k: v for k, v in arguments.items() if k not in ("driver", "type", "remote")}
        passed_on |= {k[7:]: v for k, v in arguments.items() if k.startswith("remote:")}
        return "driver" in passed_on and searches(passed_on)
    if module == "uhd":
        return arguments.get("type") != "b200" and not arguments.get("addr")
    return module in (None, "remote", "plutosdr")


KEYS = ["driver", "Driver", "remote", "remote:driver", "type", "remote:type", "addr", "serial"]
VALUES = ["uhd", "remote", "plutosdr", "rtlsdr", "b200", "B200", "127.0.0.1", "", "'uhd'", "a=b"]
ARGUMENT = st.tuples(
    *map(st.sampled_from, (KEYS, ["=", "=", " = ", ""], VALUES, [",", ",", " , ", " ", ";"]))
)
STARTS = ["", "driver=uhd,", "driver=remote,", f"{SERVER},", f"{SERVER},remote:driver=uhd,"]


@given(st.sampled_from(STARTS), st.lists(ARGUMENT.map("".join), max_size=3))
def test_no_accepted_uri_makes_soapy_search(start, more):
    try:
        uri = check_uri(f"soapy:{start}{''.join(more)}")
    except InputError:
        return
    assert not searches(as_soapy_reads(uri.removeprefix("soapy:")))
    assert check_uri(uri) == uri


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("b200", "usrp"),
        ("B205mini", "usrp"),
        ("n3xx", "usrp"),
        ("RTLSDR", "rtlsdr"),
        ("LimeSDR-USB", "lime"),
        ("HackRF One", "other"),
        ("Airspy", ""),
        ("E4000", ""),
    ],
)
def test_a_make_is_known_by_its_names(name, make):
    assert make_in(name) == make


def bench(fc="soapy:driver=rtlsdr", node=USRP, *overrides):
    text = f'backend: radios\nfc: {{radio: "{fc}"}}\nnodes:\n- {{name: a, radio: "{node}"}}\n'
    return loads(text + "- {name: b, radio: 'usb:1.2.5'}", overrides=overrides)


def test_radios_is_another_name_for_pluto():
    assert bench().backend == "pluto"


def test_a_plutos_ranges_and_default_gain_are_not_applied_to_another_radio():
    assert bench().fc.rx_gain == 29.7
    assert bench(f"{USRP},serial=2").fc.rx_gain == 50
    wide = bench(f"{USRP},serial=2", USRP, "fc.rx_gain=76", "fc.antennas=4")
    assert (wide.fc.rx_gain, wide.fc.antennas) == (76, 4)


@pytest.mark.parametrize("module", ["hackrf", "lime", "bladerf", "rtlsdr,serial=2"])
def test_only_a_usrp_may_be_a_node(module):
    with pytest.raises(InputError, match=r"nodes\.0\.radio: .*only a USRP may be a node"):
        bench(node=f"soapy:driver={module}")


def test_the_fusion_center_cannot_share_a_usrp():
    with pytest.raises(InputError, match="admits only one"):
        bench(USRP, "soapy:type=b200,driver=uhd", "air.share_radios=true")


def test_a_usrp_has_a_power_in_dbm_only_with_its_full_scale():
    usrp, pluto = unit_dbm(bench())
    assert math.isnan(usrp) and with_assumed_full_scale(bench()) == ["b"]
    stated = bench("soapy:driver=rtlsdr", USRP, "nodes.0.full_scale=11")
    assert unit_dbm(stated)[0] == pytest.approx(pluto + 10)


def test_usrps_with_unequal_gains_get_the_warning_without_dbm():
    changes = (f"nodes.1.radio='{USRP},serial=2'", "nodes.1.tx_gain=-20", "policy.kind=equal")
    (warning,) = unit_warnings(bench("soapy:driver=rtlsdr", USRP, *changes))
    assert "dB of full_scale at node b" in warning and "dBm" not in warning
