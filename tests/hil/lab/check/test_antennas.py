"""The check of a fusion center with two antennas."""

import json

import numpy as np
import pytest

import hil
from hil.lab.check.antennas import troubles
from hil.lab.check.findings import AntennaFindings, Findings, NodeFindings, Radio
from hil.lab.check.judge import judge
from hil.lab.check.twin import twin_text
from rigs.antennas import crossed_channels
from testbed.experiment import dumps, load, loads

TWO_NODES = ["fc.antennas=2", "nodes.d=null", "nodes.c=null"]


@pytest.mark.parametrize(
    ("noises", "snrs", "kinds"),
    [
        ([0, 1], [[30, 14], [14, 30]], [None, None]),
        ([0, 0], [[30, None], [None, 30]], [None, None]),
        ([0, None], [[30, 20], [None, None]], [None, "dead"]),
        ([-9, 0], [[None, None], [30, 20]], ["deaf", None]),  # An open input is the quieter.
        ([0, 0], [[30, 20], [18, 5]], [None, "weak"]),
        ([0, 25], [[30, 20], [5, None]], [None, "noisy"]),
        ([0, 0], [[None, 3], [None, None]], [None, None]),  # The nodes are at fault.
        ([0, 0], [[], []], [None, None]),
    ],
)
def test_an_antenna_is_blamed_only_for_what_another_does_better(noises, snrs, kinds):
    assert [x and x.kind for x in troubles(noises, snrs)] == kinds


def findings_with(second):
    first = AntennaFindings(noise=40, peak=400, amplitudes=[100, 100], pilot_snrs=[35, 35])
    nodes = [NodeFindings(name=name, amplitude=100, pilot_snr=35, locked=1) for name in "ab"]
    radios = [Radio(label="fusion center")]
    levels = {"noise": 40, "peak": max(400, second.peak), "clipped": second.clipped}
    return Findings(radios=radios, nodes=nodes, antennas=[first, second], air_time=5, **levels)


def test_a_dead_antenna_fails_and_is_left_out_of_the_twin():
    nothing = {"amplitudes": [None] * 2, "pilot_snrs": [None] * 2}
    bench = load(None, TWO_NODES)
    findings = findings_with(AntennaFindings(noise=0.001, is_dead=True, **nothing))
    (row,) = judge(bench, findings).failures
    assert row.cure.startswith("Antenna 2 gives no signal and no noise")
    text = twin_text(bench, findings)
    assert loads(text).fc.antennas == 1 and "1 of the bench's 2 antennas" in text


def test_the_one_gain_is_chosen_for_the_louder_antenna():
    loud = {"amplitudes": [2048, 2048], "pilot_snrs": [61, 61], "peak": 2047, "clipped": 1e-3}
    advice = judge(load(None, TWO_NODES), findings_with(AntennaFindings(noise=40, **loud)))
    assert advice.recommended.rx_gain == 50 - 14  # The peak is at +6 dBFS, and belongs at -8.


def test_each_node_is_measured_at_each_antenna_and_the_forecast_holds(testbed, tmp_path):
    np.save(tmp_path / "h.npy", crossed_channels(1000))
    trace = [f"simulator.channels.trace={tmp_path / 'h.npy'}", "simulator.channels.interval=0.01"]
    changes = [*TWO_NODES, *trace, "simulator.clock_allan_deviation=1e-10", "air.step_rate=1000"]
    (tmp_path / "bench.yaml").write_text(dumps(load(None, changes)))
    output = testbed("check", "bench.yaml", "--out", "out")
    saved = json.loads((tmp_path / "out/check.json").read_text())
    snrs = np.array([antenna["pilot_snrs"] for antenna in saved["antennas"]])
    assert snrs - snrs[0, 0] == pytest.approx(np.array([[0, -16], [-16, 0]]), abs=0.7)
    together = 10 * np.log10((10 ** (snrs / 10)).sum(axis=0))
    assert [node["pilot_snr"] for node in saved["nodes"]] == pytest.approx(together, abs=0.3)
    assert "antenna, 2" in output and saved["coherence"] > 0.98
    ideal = hil.run(None, [*changes, "steps=1000"], backend="model", out=tmp_path / "model")
    predicted = saved["forecast"]["coherent"]["mse"]
    assert predicted == pytest.approx(ideal.summary["expected_mse"], rel=0.1)

    table = np.genfromtxt(tmp_path / "out/spectrum.csv", delimiter=",", names=True)
    at_if = table[abs(table["offset_hz"] - 250e3).argmin()]
    assert at_if["antenna2_only_b_dbfs"] > at_if["only_b_dbfs"] + 5
    testbed("report", "out", "--out", "page.html")
    assert "Spectrum at antenna 2" in (tmp_path / "page.html").read_text()
    assert hil.load(tmp_path / "out/twin.yaml").fc.antennas == 2
