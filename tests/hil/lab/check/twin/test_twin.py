"""twin.yaml from made-up findings. `test_check.py` runs one against its bench."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from hil.lab.check.files import save_twin
from hil.lab.check.findings import Radio
from hil.lab.check.twin import twin_text
from testbed.errors import InputError
from testbed.experiment import loads, override
from testbed.experiment.effects import ignored_keys
from testbed.experiment.sharing import transmitters
from testbed.experiment.watts import unit_dbm
from tests.hil.lab.check.test_judge import BENCH, UNHEARD, clock, found

LAB = loads("""
backend: pluto
air: {share_radios: true}
policy: {kind: "mine:policy", options: {token: hunter2}}
filter: {kind: "mine:Filter", options: {token: hunter2}}
sums: {control: "mine:control", options: {token: hunter2}}
fc: {radio: "ip:fc.invalid", listen: "tcp://fc.invalid:1", feed: "tcp://fc.invalid:2"}
security: {keys: /hunter2}
expect: {mse: {max: 0.5}}
nodes:
  - {name: a, radio: "ip:fc.invalid", tx_gain: -30, sensor: "mine:sensor"}
  - {name: b, radio: "serial:hunter2", host: "tcp://pi.invalid:1", program: "mine:Program"}
  - {name: "back door", radio: "serial:hunter2", host: "tcp://pi.invalid:1"}
""")


def comments(text):
    return " ".join(line[2:] for line in text.splitlines() if line.startswith("# "))


def test_a_twin_names_no_address_secret_or_code_and_no_radio_can_run_it():
    text = twin_text(LAB, found())
    twin = loads(text)
    assert "hunter2" not in text and "invalid" not in text
    assert "mine:" not in "".join(x for x in text.splitlines() if not x.startswith("#"))
    assert all(
        x in comments(text) for x in ("mine:policy", "mine:Filter", "mine:control", "sensor")
    )
    assert "the program of node b" in comments(text)
    assert (twin.backend, twin.expect, ignored_keys(twin)) == ("loopback", LAB.expect, [])
    assert transmitters(twin) == transmitters(LAB)
    assert twin.nodes[0].tx_gain != -30 and unit_dbm(twin) == pytest.approx(unit_dbm(LAB))
    for each in (twin, loads(twin_text(BENCH, found()))):
        with pytest.raises(InputError, match="radio"):
            override(each, ["backend=pluto"])


def test_nothing_of_a_simulated_bench_is_copied():
    truth = ["nodes.a.distance=77", "simulator.clock_drift=9", "simulator.fading=rayleigh"]
    assert twin_text(override(BENCH, truth), found()) == twin_text(BENCH, found())


def test_a_node_that_is_too_weak_gets_a_clock_like_the_others():
    faint = {"pilot_snr": 6.0, "clock": clock(7e-9)}
    twin = loads(twin_text(BENCH, found(b=faint, every={"clock": clock(1e-10)})))
    assert [node.clock_allan_deviation for node in twin.nodes] == [1e-10] * 3


def test_an_emulated_channel_is_taken_as_described():
    bench = ["backend=virtual", "air.emulate=true", "simulator.fading=rayleigh"]
    bench += ["nodes.a.distance=7", "nodes.a.tx_gain=-3", "fc.rx_gain=30"]
    twin = loads(twin_text(override(BENCH, bench), found()))
    assert (twin.simulator.fading, twin.nodes[0].distance) == ("rayleigh", 7)
    assert (twin.nodes[0].tx_gain, twin.fc.rx_gain) == (-10, 50)  # At these, 1 / distance is true.


@pytest.mark.parametrize(
    ("findings", "words"),
    [
        (found(b=UNHEARD), "A guess: the level of node b"),
        (found(b=UNHEARD), "A guess: the clock of"),
        (found(a={"fading": 3.0}), "the level of node a moved by up to 3.0 dB"),
        (found(interference=20.0), "a foreign signal 20 dB"),
        (found(overflows=2), "of which the check saw 2"),
        (found(noise=0.5), "The twin needs another one"),
        (found(radios=[Radio(label="fc", block_time=0.004)]), "A guess: USB's times"),
        (found(every={"command_time": 0.3}), "the measured allowance of 0.3 s"),
    ],
)
def test_a_comment_says_what_is_guessed_or_lacking(findings, words):
    assert words in comments(twin_text(BENCH, findings))


def test_a_bench_that_the_simulator_cannot_play_gets_a_reason(tmp_path):
    bench = replace(BENCH, air=replace(BENCH.air, carrier=20e6))  # as with a user's own radios
    assert "air.carrier" in save_twin(tmp_path, bench, found())
    assert not any(tmp_path.iterdir())


@settings(max_examples=25)
@given(
    st.sampled_from([BENCH, LAB]),
    st.none() | st.floats(-10, 120),
    st.floats(0, 3000),
    st.floats(-2e5, 2e5),
    st.floats(-0.1, 1),
)
def test_any_findings_give_a_valid_file(bench, snr, noise, offset, command_time):
    node = {"pilot_snr": snr, "offset": offset, "command_time": command_time}
    assert loads(twin_text(bench, found(node, node, noise=noise))).names == bench.names
