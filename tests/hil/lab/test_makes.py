"""The lab's tools with an RTL-SDR and USRPs: `init`, the check's advice, the twin, and `off`."""

import math
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from firmware_cfg import write_files
from hil.backends import backend_for
from hil.backends.radios import Radios
from hil.lab.check import examine as check
from hil.lab.check.judge import judge
from hil.lab.check.twin import twin_text
from hil.lab.plain import streaming_backend
from hil.lab.scope import command as scope
from hil.lab.selftest.judge import rows_of
from hil.lab.selftest.measured import Plan
from hil.lab.selftest.role import measure
from hil.lab.selftest.subject import Subject
from hil.lab.status import survey
from hil.virtual import on_radios
from testbed.errors import InputError, RadioError
from testbed.experiment import dumps, load, loads, override
from testbed.experiment.lab_template import lab_template
from testbed.radio.capabilities import RTLSDR, USRP_B200, Capabilities
from testbed.radio.driver import Driver
from tests.hil.lab.check.test_judge import BENCH, clock, found

# These URIs are only ever read as text.
DONGLE, USRP = "soapy:driver=rtlsdr,serial=0001", "soapy:driver=uhd,serial=31,type=b200"
ON_DONGLE = override(BENCH, ["fc.simulate_as=rtlsdr", "fc.rx_gain=29.7"])
AS_USRP = {"kind": "usrp", "tx_queue": USRP_B200.tx_queue}


@pytest.mark.parametrize(
    ("uris", "makes"),
    [
        ([DONGLE, "ip:a"], ["rtlsdr", "pluto"]),
        ([DONGLE, USRP, *(f"ip:a{i}" for i in range(7))], ["rtlsdr", "usrp", *["pluto"] * 7]),
        ([USRP, "ip:a"], ["usrp", "pluto"]),
        (["soapy:driver=hackrf", USRP], ["rtlsdr", "usrp"]),
    ],
)
def test_init_writes_a_file_that_runs_and_rehearses(uris, makes):
    for backend in ("radios", "virtual"):
        bench = loads(dumps(loads(lab_template(uris), overrides=[f"backend={backend}"])))
        assert [x.radio for x in (bench.fc, *bench.nodes)] == uris
        assert [x.simulate_as for x in (bench.fc, *bench.nodes)] == makes
        assert makes[0] != "rtlsdr" or bench.fc.rx_gain in RTLSDR.rx_gain_steps


@pytest.mark.parametrize(
    ("uris", "message"),
    [
        ([DONGLE], "can only receive.*second --radio"),
        ([USRP], "two programs.*second --radio"),
        (["ip:a", DONGLE], "only be the fusion center's"),
        (["ip:a", "soapy:driver=hackrf"], "only be the fusion center's"),
    ],
)
def test_init_refuses_radios_that_cannot_have_their_parts(uris, message):
    with pytest.raises(InputError, match=message):
        lab_template(uris)


def on_dongle(noise, amplitude, **whole):
    """Findings for three equal nodes at an RTL-SDR, with levels in steps of its ADC."""
    peak = min(3 * amplitude + 3 * noise, 128)
    every = {"amplitude": amplitude, "pilot_snr": 26 + 20 * math.log10(amplitude / noise)}
    return found(
        every=every | whole.pop("every", {}), receiver=RTLSDR, noise=noise, peak=peak, **whole
    )


def row_of(verdict, check, subject=""):
    return next(row for row in verdict.rows if (row.check, row.subject) == (check, subject))


@pytest.mark.parametrize(
    ("noise", "amplitude", "clipped"), [(1.0, 3.0, 0), (8.0, 50.0, 0.1), (1.0, 300.0, 0.3)]
)
def test_advice_for_a_dongle_names_a_real_gain_that_holds_both_peak_and_noise(
    noise, amplitude, clipped
):
    advice = judge(ON_DONGLE, on_dongle(noise, amplitude, clipped=clipped)).recommended
    assert advice.rx_gain in RTLSDR.rx_gain_steps and advice.rx_gain != 29.7
    rx = 10 ** ((advice.rx_gain - 29.7) / 20)
    tx = [10 ** ((advice.tx_gains[x.name] - x.tx_gain) / 20) for x in BENCH.nodes]
    assert 25 < rx * (amplitude * sum(tx) + 3.2 * noise) < 64 and rx * noise > 1


def test_many_strong_nodes_are_lowered_until_8_bits_hold_them_and_the_noise():
    findings = on_dongle(0.4, 3.0)
    findings.nodes[0] = replace(findings.nodes[0], amplitude=40.0, pilot_snr=66.0)
    gains = judge(ON_DONGLE, findings).recommended.tx_gains
    lowered = 40.0 * 10 ** ((gains["a"] - BENCH.nodes[0].tx_gain) / 20)
    assert gains["b"] == BENCH.nodes[1].tx_gain and 30 < (lowered + 6.0) / 0.4 < 51


def test_locks_lost_to_a_coarse_converter_are_not_blamed_on_the_host():
    verdict = judge(ON_DONGLE, on_dongle(0.23, 1.0, every={"locked": 0.4}))
    assert [row.check for row in verdict.failures] == ["receiver"]
    assert verdict.recommended.rx_gain > 45 and verdict.recommended.block == BENCH.air.block


def test_a_dongle_at_its_best_gain_gets_no_advice_and_its_tuner_is_named():
    verdict = judge(ON_DONGLE, on_dongle(1.0, 15.0))
    receiver = row_of(verdict, "receiver")
    # Rounding has a variance of 1/6, and 10 log10(1 / (1 - 1/6)) is 0.8.
    assert receiver.status == "ok" and "0.8 dB of the noise from rounding" in receiver.found
    assert verdict.recommended.rx_gain == 29.7 and "0.22 kHz" in row_of(verdict, "tuner").found


def test_usrps_get_no_advice_that_only_a_pluto_could_take():
    findings = found(every=AS_USRP | {"clock": clock(3e-9)}, delay=0.065, coherence=0.5)
    verdict = judge(BENCH, findings)
    assert verdict.recommended.tx_buffers == BENCH.air.tx_buffers
    assert "stall of 60 ms" in row_of(verdict, "queue").found
    assert "60,000 samples" in row_of(verdict, "feedback delay").cure
    assert "firmware" not in row_of(verdict, "clock", "node a").cure


def test_beside_a_usrp_a_plutos_queue_grows_as_far_as_that_is_free():
    verdict = judge(BENCH, found(a=AS_USRP, delay=0.065))
    assert "stall of 12 ms" in row_of(verdict, "queue").found
    # Eight queued blocks and the radio's own 27,000 samples still fit into the USRP's 60,000.
    assert verdict.recommended.tx_buffers == 9


def test_the_twin_takes_its_makes_from_what_was_measured():
    findings = on_dongle(4.0, 10.0)
    findings.nodes[1] = replace(findings.nodes[1], **AS_USRP)
    twin = loads(twin_text(override(BENCH, ["fc.rx_gain=37"]), findings))
    assert [x.simulate_as for x in (twin.fc, *twin.nodes)] == ["rtlsdr", "pluto", "usrp", "pluto"]
    # The noise is 4 of 128 steps at 37.2 dB, and is stated for the default gain of 29.7 dB.
    assert twin.fc.rx_gain == 37.2
    assert twin.simulator.noise_level == pytest.approx(-30.1 - 7.5, abs=0.2)


def test_only_plutos_are_provisioned(tmp_path):
    paths = write_files(loads(lab_template([DONGLE, USRP, "ip:a"])), tmp_path)
    assert {path.parent.name for path in paths} == {tmp_path.name, "n2"}
    assert not any("receiver" in path.name for path in paths)
    with pytest.raises(InputError, match="names no Pluto"):
        write_files(loads(lab_template([DONGLE, USRP])), tmp_path)


def test_a_dongle_is_tested_without_a_tone(soapy, make_virtual_bench):
    bench = make_virtual_bench(overrides=["fc.simulate_as=rtlsdr", "nodes=[{name: a}]"])
    (driver,) = backend_for(bench.experiment).radios(0)
    plan, results = Plan.of(bench.experiment, 0), []
    measure(Subject(driver, plan, lambda: None), results.append)
    rows = {row.check: row for row in rows_of("", driver.identify(), plan, results[-1])}
    assert {name for name, row in rows.items() if row.status != "untested"} == {
        "radio",
        "overflow flag",
    }
    assert rows["overflow flag"].status == "ok" and "cannot transmit" in rows["image"].measured


def test_the_selftest_keeps_the_files_gain_on_a_receiver_that_states_no_range():
    driver = Mock(capabilities=Capabilities(rx_gain=(-math.inf, math.inf)))
    subject = Subject(driver, Plan.of(load(None, ["fc.rx_gain=41"]), 0), lambda: None)
    assert subject.rx_gain_within(915e6) == 41


@pytest.fixture
def unnamed_dongle(soapy, make_virtual_bench):
    """An experiment with the default `fc.rx_gain`, whose URI does not show the receiver's make."""
    bench = make_virtual_bench(overrides=["fc.simulate_as=rtlsdr", "nodes=[{name: a}]"])
    uris = [bench.experiment.fc.radio.split(",remote:")[0], bench.experiment.nodes[0].radio]
    return on_radios(load(None, ["nodes=[{name: a}]"]), uris)


def test_status_names_a_setting_that_the_radio_lacks(unnamed_dongle):
    assert survey(backend_for(unnamed_dongle))[1] == []
    (problem,) = survey(backend_for(override(unnamed_dongle, ["air.carrier=2.4 GHz"])))[1]
    assert "the carrier 2.4 GHz is out of range" in problem


def test_the_check_and_the_scope_replace_an_impossible_default_gain(
    unnamed_dongle, monkeypatch, tmp_path
):
    launcher, view = Mock(), Mock()
    for module in (check, scope):
        monkeypatch.setattr(module, "Launcher", launcher)
    examined, used, _, _ = check.examine(unnamed_dongle, tmp_path / "check", lambda: False)
    scope.look(streaming_backend(unnamed_dongle, "signals"), view)
    gains = [call.args[0].experiment.fc.rx_gain for call in launcher.call_args_list]
    assert gains == [29.7, 29.7] and used.fc.rx_gain == 29.7
    assert examined.findings.warnings == [view.show.call_args.args[0].message]


def test_a_receiver_that_does_not_answer_is_not_left_on():
    class Unplugged(Driver):
        capabilities = RTLSDR

        def silence(self):
            raise RadioError("unplugged")

        open = identify = silence

    radios = Radios([Unplugged("test-unplugged", "fusion center")])
    assert radios.turn_off() == [] and [x.error for x in radios.stop()] == [None]
