"""Which radio gets opened. USB is a fake listing, and host names come from a table."""

import ctypes
import types

import pytest

from hil.virtual.pluto import serial_of
from testbed.errors import InputError, RadioError
from testbed.radio.pluto import check_distinct, connection, identify, list_usb, silence, usb, visits
from testbed.radio.pluto.address import resolve

PLUTO = "0456:b673 (Analog Devices Inc. PlutoSDR (ADALM-PLUTO)), serial="
LISTING = [
    ("usb:1.7.5", PLUTO + "bbb222"),
    ("usb:3.2.5", "0456:b672 (Analog Devices Inc. M2k (ADALM-2000)), serial=ccc333"),
    ("usb:1.4.5", PLUTO + "aaa111"),
]


@pytest.fixture(autouse=True)
def scans(monkeypatch):
    """A libiio whose scan gives LISTING. Records the backends that it is asked to scan."""
    asked = []
    entry = ctypes.c_int * len(LISTING)

    def fill(_, entries):
        entries._obj.contents = ctypes.c_int.from_buffer(entry(*range(len(LISTING))))
        return len(LISTING)

    iio = types.SimpleNamespace(
        backends=["usb", "ip"],
        _ContextInfoPtr=ctypes.c_int,
        _create_scan_context=lambda backend, _: asked.append(backend),
        _get_context_info_list=fill,
        _context_info_get_uri=lambda index: LISTING[index][0].encode(),
        _context_info_get_description=lambda index: LISTING[index][1].encode(),
        _context_info_list_free=lambda _: None,
        _destroy_scan_context=lambda _: None,
    )
    monkeypatch.setattr(usb, "load_iio", lambda: iio)
    return asked


@pytest.fixture
def nothing_opens(monkeypatch):
    monkeypatch.setattr(connection, "load_iio", lambda: pytest.fail("libiio was about to be used"))


def test_listing_has_only_plutos_and_scans_only_usb(scans):
    found = [(radio.serial, radio.uri) for radio in list_usb()]
    assert found == [("aaa111", "usb:1.4.5"), ("bbb222", "usb:1.7.5")]
    assert scans == [b"usb"]


def test_serial_must_match_in_full():
    assert resolve("serial:BBB222").uri == "usb:1.7.5"
    with pytest.raises(RadioError, match=r"node a .* \(found: aaa111, bbb222\)"):
        resolve("serial:bbb", "node a")


def test_serial_is_confirmed_on_the_radio(rig, monkeypatch):
    serial = serial_of(rig.radio.name)
    monkeypatch.setattr(usb, "scan_usb", lambda: {rig.uri: PLUTO + serial})
    assert identify(f"serial:{serial}").uri == rig.uri
    monkeypatch.setattr(usb, "scan_usb", lambda: {rig.uri: PLUTO + "aaa111"})
    with pytest.raises(RadioError, match=f"has the serial {serial}"):
        silence("serial:aaa111")
    assert not rig.silent


@pytest.mark.parametrize("uri", ["", "ip:", "usb:", "serial:", "local:", "xml:file"])
def test_uri_that_would_search_never_reaches_libiio(nothing_opens, uri):
    with pytest.raises(InputError, match="node a: "):
        identify(uri, "node a")


def test_unknown_host_never_reaches_libiio(nothing_opens):
    with pytest.raises(RadioError, match=r"host name nowhere\.invalid does not resolve"):
        identify("ip:nowhere.invalid")


def test_libiio_is_given_numeric_hosts(hosts):
    hosts["visits.invalid"] = "127.0.0.1"
    assert resolve("ip:visits.invalid:1234").uri == "ip:127.0.0.1:1234"
    assert resolve("ip:visits.invalid").uri == "ip:127.0.0.1"
    assert resolve("ip:[::1]:1234").uri == "ip:[::1]:1234"


def test_identify_changes_nothing_and_gives_the_live_correction(rig):
    rig.pluto.device("ad9361-phy").attributes["xo_correction"].write("40000159")
    before = rig.radio.settings
    info = identify(rig.uri)
    assert (info.firmware, info.xo_correction, info.uri) == ("v0.39", 40_000_159, rig.uri)
    assert "PlutoSDR" in info.model
    assert rig.radio.settings == before


@pytest.mark.parametrize(
    "uris",
    [
        ("serial:aaa111", "usb:1.4.5"),
        ("usb:1.4", "usb:01.4.5"),
        ("ip:visits.invalid", "ip:127.0.0.1:30431"),
    ],
)
def test_two_spellings_of_one_radio_are_refused(nothing_opens, hosts, uris):
    hosts["visits.invalid"] = "127.0.0.1"
    with pytest.raises(InputError, match=r"fc \(.* and node a \(.* are one radio"):
        check_distinct(dict(zip(["fc", "node a"], uris, strict=True)))


def test_one_radio_on_usb_and_ip_is_refused(nothing_opens, monkeypatch):
    monkeypatch.setattr(
        visits, "_identify", lambda a: connection.Info("", "", "aaa111", None, a.uri)
    )
    with pytest.raises(InputError, match="one radio, with the serial aaa111"):
        check_distinct({"fc": "usb:1.4.5", "node a": "ip:127.0.0.1:1234"})


def test_emulated_radios_may_share_a_serial(rig):
    rig.server._booted(0).description = rig.pluto.description
    infos = check_distinct({"fc": rig.server.uris[0], "node a": rig.uri})
    assert infos["fc"].serial == infos["node a"].serial
    assert [info.uri for info in infos.values()] == rig.server.uris[:2]
