import configparser
import json
import re
import subprocess
from ipaddress import ip_address, ip_interface

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_cfg import write_files
from firmware_cfg.plan import plan
from testbed.errors import InputError
from testbed.experiment import load

KEYS = {
    "NETWORK": ["hostname", "ipaddr", "ipaddr_host", "netmask"],
    "WLAN": ["ssid_wlan", "pwd_wlan", "ipaddr_wlan"],
    "USB_ETHERNET": ["ipaddr_eth", "netmask_eth"],
    "SYSTEM": ["xo_correction", "udc_handle_suspend", "usb_ethernet_mode"],
    "ACTIONS": ["diagnostic_report", "dfu", "reset", "calibrate"],
}


def bench(names, *overrides):
    nodes = json.dumps([{"name": name} for name in names], ensure_ascii=False)
    return load(None, [f"nodes={nodes}", *overrides])


def config(path):
    parser = configparser.ConfigParser()
    parser.read_string(path.read_text(encoding="ascii"))
    return parser


def test_each_radio_gets_a_complete_file_and_its_own_subnet(tmp_path):
    written = write_files(load(None), tmp_path)
    assert set(written) == {path for path in tmp_path.rglob("*") if path.is_file()}
    subnets = set()
    for name in ("fc", "a", "b", "c", "d"):
        path = tmp_path / name / "config.txt"
        assert path.read_bytes().count(b"\n") == path.read_bytes().count(b"\r\n")
        assert {section: list(config(path)[section]) for section in config(path).sections()} == KEYS
        network = config(path)["NETWORK"]
        radio = ip_interface(f"{network['ipaddr']}/{network['netmask']}")
        assert ip_address(network["ipaddr_host"]) in set(radio.network.hosts()) - {radio.ip}
        assert network["hostname"] == f"pluto-{name}"
        assert f"ip:{radio.ip}" in (tmp_path / "README.txt").read_text()
        subnets.add(radio.network)
    assert len(subnets) == 5


def test_the_receiver_scripts_set_and_undo_both_forms_of_the_boot_variables(tmp_path):
    def variables(*scripts):
        text = 'fw_setenv() { echo "$1=$2"; }\n'
        text += "".join((tmp_path / "fc" / script).read_text() for script in scripts)
        shell = subprocess.run("sh", input=text, text=True, capture_output=True, cwd=tmp_path)
        last = dict(line.split("=") for line in shell.stdout.splitlines())
        return {name: value for name, value in last.items() if value}

    write_files(load(None), tmp_path)
    chip = {"attr_name": "compatible", "attr_val": "ad9361", "compatible": "ad9361"}
    assert variables("two-receivers.sh") == chip | {"mode": "2r2t"}
    assert variables("two-receivers.sh", "one-receiver.sh") == {"mode": "1r1t"}


def test_the_clock_scripts_set_and_undo_the_boot_variables(tmp_path):
    def calls(script):
        text = 'fw_setenv() { echo "$@"; }\n' + (tmp_path / "a" / script).read_text()
        shell = subprocess.run("sh", input=text, text=True, capture_output=True, cwd=tmp_path)
        return shell.stdout.splitlines()

    write_files(load(None), tmp_path)
    override = "ad936x_ext_refclk_override"
    external = ["refclk_source external", f"{override} <40000000>", "xo_correction"]
    assert calls("external-clock.sh") == external
    assert calls("internal-clock.sh") == ["refclk_source internal", override]


def test_an_address_in_the_file_is_kept_where_it_can_be():
    uris = ["192.168.3.10", "192.168.3.7", "127.0.0.1:4000", "pluto-a.local", "10.1.2.3"]
    radios = plan(bench("abcde", *(f"nodes.{i}.radio=ip:{uri}" for i, uri in enumerate(uris))))
    assert [str(radio.address) for radio in (radios[1], radios[5])] == [uris[0], uris[4]]
    assert radios[1].host_address != radios[1].address
    assert [bool(radio.note) for radio in radios] == [False, False, True, True, False, False]
    assert (radios[4].hostname, radios[1].hostname) == ("pluto-a", "pluto-a-2")
    assert len({radio.subnet for radio in radios}) == 6


def test_the_largest_bench_has_enough_subnets():
    assert len({radio.subnet for radio in plan(bench(map(str, range(256))))}) == 257


def test_odd_names_stay_in_the_readme(tmp_path):
    names = ["../up", "/root", "$(true)", "`x`; #", "Küche", "KUCHE", "厨房", "..", "FC", "con"]
    written = write_files(bench(names), tmp_path / "out")
    assert len(set(written)) == 1 + 3 * 11 + 2
    for path in written[1:]:
        assert re.fullmatch(r"out/[a-z0-9-]+/[a-z.-]+", str(path.relative_to(tmp_path)))
        assert not re.search("[$`]", path.read_text(encoding="ascii"))
    assert all(name in written[0].read_text(encoding="utf-8") for name in names)


@given(
    st.lists(st.text("aA-2_ü厨$./", min_size=1, max_size=64), min_size=1, max_size=8, unique=True)
)
def test_hostnames_are_valid_and_distinct(names):
    radios = plan(bench(names))
    assert len({r.hostname for r in radios}) == len({r.label for r in radios}) == len(names) + 1
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,61}[a-z0-9]", r.hostname) for r in radios)


def test_nothing_is_overwritten(tmp_path):
    assert write_files(load(None), tmp_path) == write_files(load(None), tmp_path)
    (tmp_path / "d/config.txt").write_text("mine")
    (tmp_path / "a/config.txt").unlink()
    with pytest.raises(InputError, match="never overwritten"):
        write_files(load(None), tmp_path)
    assert (tmp_path / "d/config.txt").read_text() == "mine"
    assert not (tmp_path / "a/config.txt").exists()
    with pytest.raises(InputError, match="--out"):
        write_files(load(None), tmp_path / "README.txt")
