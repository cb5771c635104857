"""Which nodes share a radio, what is refused, and the files that `init --radio` writes."""

import numpy as np
import pytest

from firmware_cfg.plan import plan
from hil.studies.series.journal import without_places
from testbed.errors import InputError
from testbed.experiment import dumps, load, loads, override
from testbed.experiment.lab_template import lab_template
from testbed.experiment.sharing import Transmitter, sharing_note, transmitters
from testbed.experiment.watts import unit_dbm

BENCH = """
backend: pluto
air: {share_radios: true}
fc: {radio: "ip:10.0.0.1"}
nodes:
  - {name: a, radio: "usb:1.2.5"}
  - {name: b, radio: "ip:10.0.0.1"}
  - {name: c, radio: "USB: 1.02.5"}
  - {name: d, radio: "usb:1.2.5", host: "tcp://far:5560"}
"""


@pytest.mark.parametrize("backend", ["pluto", "virtual", "loopback"])
def test_nodes_are_grouped_by_host_and_radio_however_it_is_spelt(backend):
    experiment = loads(BENCH, overrides=[f"backend={backend}"])
    expected = [Transmitter((0, 2), False), Transmitter((1,), True), Transmitter((3,), False)]
    assert transmitters(experiment) == expected
    assert sharing_note(experiment) == "4 nodes on 3 radios"
    assert [radio.name for radio in plan(experiment)] == ["fc", "a", "d"]


@pytest.mark.parametrize(
    "changes", [["backend=model"], ["backend=loopback", "air.share_radios=false"]]
)
def test_nothing_is_shared_on_model_or_without_the_key(changes):
    experiment = loads(BENCH, overrides=[*changes, "nodes.a.tx_gain=-3"])
    assert len(transmitters(experiment)) == 4 and sharing_note(experiment) == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["air.share_radios=false"], "already the radio of 'fc'.*set air.share_radios"),
        (["nodes.c.tx_gain=-20"], "nodes.2.tx_gain: is -20 dB for 'c' and -10 dB for 'a'"),
        (["backend=loopback", "nodes.a.tx_gain=-20"], "only one gain"),
        (["fc.radio=usb:1.2.5"], "nodes.0.radio: .* ip:ADDRESS"),
    ],
)
def test_what_one_radio_cannot_do_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        loads(BENCH, overrides=changes)


def test_each_of_two_nodes_on_a_radio_sends_6_db_less():
    np.testing.assert_allclose(np.diff(unit_dbm(loads(BENCH))), [6.0206, -6.0206, 6.0206], 1e-4)


def test_a_series_may_change_its_addresses_but_not_who_shares():
    experiment = loads(BENCH)
    moved = override(experiment, ["nodes.a.radio=usb:1.9.5", "nodes.c.radio=usb:1.9.5"])
    assert without_places(moved) == without_places(experiment)
    assert without_places(override(moved, ["nodes.c.radio=usb:1.3.5"])) != without_places(moved)


def test_radios_are_dealt_to_drawn_nodes_in_turn_and_change_no_draw():
    radios = "random_nodes.radios=[{radio: A, tx_gain: -3}, {radio: B, host: 'tcp://h:1'}]"
    plain, dealt = (load(None, ["random_nodes.count=5", *more]) for more in ([], [radios]))
    assert [(x.radio, x.host, x.tx_gain) for x in dealt.nodes[2:]] == [
        ("A", None, -3),
        ("B", "tcp://h:1", -10),
        ("A", None, -3),
    ]
    assert [x.distance for x in dealt.nodes] == [x.distance for x in plain.nodes]
    assert loads(dumps(dealt)) == dealt
    with pytest.raises(InputError, match=r"random_nodes.radios.0.radio: 'A' does not name a radio"):
        override(dealt, ["backend=pluto", "fc.radio=usb:1.2.5"])


def test_a_uri_with_commas_needs_quotes_only_between_braces():
    uri = "soapy:driver=rtlsdr,serial=0001"
    assert loads(f'{{fc: {{radio: "{uri}"}}, nodes: [{{name: a}}]}}').fc.radio == uri
    assert loads("nodes: [{name: a}]", overrides=[f"fc.radio={uri}"]).fc.radio == uri
    with pytest.raises(InputError, match=r"serial=0001.*whole URI in quotes"):
        loads(f"{{fc: {{radio: {uri}}}, nodes: [{{name: a}}]}}")
    with pytest.raises(InputError, match="space after the colon"):
        loads("nodes: [{name: a, tx_gain=-3}]")


def test_init_shares_one_radio_and_gives_each_of_several_one_agent():
    one = loads(lab_template(["ip:10.0.0.1"]))
    assert one.backend == "pluto" and transmitters(one) == [Transmitter((0, 1, 2, 3), True)]
    assert ({x.tx_gain for x in one.nodes}, one.fc.rx_gain) == ({-50}, 50)
    three = loads(lab_template(["serial:x", "usb:1.2.5", "ip:[fe80::1]:99"]))
    assert [x.radio for x in (three.fc, *three.nodes)] == [
        "serial:x",
        "usb:1.2.5",
        "ip:[fe80::1]:99",
    ]
    assert ({x.tx_gain for x in three.nodes}, three.fc.rx_gain) == ({-30}, 65)
    assert not three.air.share_radios


@pytest.mark.parametrize(
    ("radios", "message"),
    [(["usb:1.2.5"], "ip:ADDRESS"), (["ip:"], "one radio"), (["ip:a", "IP:A"], "given twice")],
)
def test_init_refuses_radios_that_make_no_bench(radios, message):
    with pytest.raises(InputError, match=f"--radio: .*{message}"):
        lab_template(radios)
