"""`testbed check` as a user runs it, with planted faults."""

import json
import signal
import socket
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest

import hil
from hil.runs.inventory import read_inventory
from hil.virtual import Variant
from testbed.experiment import dumps

BENCH = """
seed: 1
steps: 5
policy: {kind: "absent:policy"}
nodes:
  - {name: a, distance: 2, sensor: "absent:sensor"}
  - {name: b, distance: 8}
"""


@pytest.fixture
def check(testbed, tmp_path):
    """Gives the output, check.json, and the rows that failed."""
    (tmp_path / "bench.yaml").write_text(BENCH)

    def call(*changes, status=1, flags=()):
        options = [*flags, "--junit=rows.xml", *(f"--set={change}" for change in changes)]
        output = testbed("check", "bench.yaml", "--out", "out", *options, status=status)
        saved = json.loads((tmp_path / "out/check.json").read_text())
        failed = [row for row in saved["rows"] if row["status"] == "FAIL"]
        cases = ElementTree.parse(tmp_path / "rows.xml").findall(".//testcase")
        assert [case.find("failure") is not None for case in cases] == [
            row["status"] == "FAIL" for row in saved["rows"]
        ]
        assert saved["versions"]["af-testbed"] and read_inventory(tmp_path / "out")
        return output, saved, [f"{row['check']} {row['subject']}".strip() for row in failed]

    return call


@pytest.fixture
def plutos(check, make_virtual_bench, tmp_path):
    """Virtual Plutos that bench.yaml knows only by their URIs."""
    bench = make_virtual_bench(tmp_path / "bench.yaml")
    (tmp_path / "bench.yaml").write_text(dumps(bench.experiment))
    return bench


def transmitting(bench):
    return [radio.settings.tx_on for radio in bench.simulator.radios]


def test_a_healthy_bench_passes(check, plutos, tmp_path):
    output, saved, _ = check(status=0, flags=["--capture"])
    assert "PlutoSDR" in output
    assert not any(transmitting(plutos))
    a, b = saved["nodes"]
    assert a["pilot_snr"] - b["pilot_snr"] == pytest.approx(20 * np.log10(8 / 2), abs=0.7)
    fc, *radios = plutos.simulator.radios
    for node, radio in zip(saved["nodes"], radios, strict=True):
        true_offset = (radio.clock.offset - fc.clock.offset) * 915e6
        assert node["offset"] == pytest.approx(true_offset, abs=50)
        assert 1 / 1.5 < node["clock"]["allan_deviation"] / 1e-9 < 1.5
    assert 0.012 < saved["delay"] < 0.04

    table = np.loadtxt(tmp_path / "out/spectrum.csv", delimiter=",", skiprows=1)
    silent, only_a, only_b = table[abs(table[:, 0] - 250e3).argmin(), 1:]
    assert only_a > only_b + 5 > silent + 8
    assert (tmp_path / "out/spectrum.png").read_bytes().startswith(b"\x89PNG")
    listed = read_inventory(tmp_path / "out").radios
    assert len(listed) == 3 and all(radio.attributes for radio in listed)
    assert (tmp_path / "out/capture.sigmf-data").stat().st_size > 4e6 * saved["air_time"]

    twin = hil.load(tmp_path / "out/twin.yaml")
    assert [node.distance for node in twin.nodes] == pytest.approx([2, 8], rel=0.05)
    assert "127.0.0.1" not in (tmp_path / "out/twin.yaml").read_text()


def test_the_check_and_its_twin_give_what_a_run_then_does(check, testbed, simulate, tmp_path):
    changes = [
        "policy.kind=sum-power",
        "nodes.a.sensor=null",
        "simulator.clock_allan_deviation=3e-9",
        "simulator.allowance=6 ms",
    ]
    saved = check(*changes, status=0)[1]
    options = [word for change in changes for word in ("--set", change)]
    testbed("run", "bench.yaml", "--out", "run", "--set", "steps=15000", *options)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["coherence"] < 0.93
    assert saved["coherence"] == pytest.approx(summary["coherence"], abs=0.05)
    twin = simulate("steps=15000", file=tmp_path / "out/twin.yaml").summary
    assert twin["coherence"] == pytest.approx(summary["coherence"], abs=0.05)
    for figure in ("mse", "feedback_delay"):
        assert twin[figure] == pytest.approx(summary[figure], rel=0.15)


def test_a_missing_radio_is_named_and_the_others_are_silenced(check, plutos):
    with socket.socket() as unheard:  # ours, and it refuses every connection
        unheard.bind(("127.0.0.1", 0))
        output, _, failed = check(f"nodes.a.radio=ip:127.0.0.1:{unheard.getsockname()[1]}")
    assert failed == ["radio node a"]
    assert "refused" in output
    assert transmitting(plutos) == [False, True, False]


def test_ctrl_c_leaves_every_transmitter_off(plutos, tmp_path):
    command = [sys.executable, "-m", "hil", "check", "bench.yaml", "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not plutos.simulator.radios[1].tx.open:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert not any(transmitting(plutos))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "failure", "words"),
    [
        (["nodes.a.distance=0.02"], "receiver", "saturated"),
        (["nodes.b.tx_gain=-60"], "signal node b", "too weak"),
        (["nodes.b.clock_allan_deviation=1e-7"], "clock node b", "too poor"),
        (["simulator.realtime=true", "air.sample_rate=40e6"], "streaming", "too slow"),
    ],
)
def test_a_planted_fault_is_found_and_nothing_else(check, changes, failure, words):
    output, _, failed = check(*changes)
    assert failed == [failure]
    assert words in output


def test_bad_input(check, plutos, testbed, tmp_path):
    twice = plutos.fc.replace("127.0.0.1", "localhost")
    assert "one radio" in testbed(
        "check", "bench.yaml", "--set", f"nodes.a.radio={twice}", status=2
    )
    assert "no radios" in testbed("check", "bench.yaml", "--backend", "model", status=2)
    assert "not empty" in testbed("check", "bench.yaml", "--out", ".", status=2)
    assert "no JUnit file" in testbed("check", "bench.yaml", "--junit=bench.yaml", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["bench.yaml"]
    testbed("check", "absent.yaml", "--junit=rows.xml", status=2)
    assert "absent.yaml" in ElementTree.parse(tmp_path / "rows.xml").findtext(".//failure")


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_receiver_whose_reads_all_fail_ends_it(testbed, make_virtual_bench, tmp_path, command):
    overrides = ["nodes=[{name: a}]", "fc.connect_timeout=1"]
    bench = make_virtual_bench(None, overrides, variants={"fc": Variant(reads_fail=True)})
    (tmp_path / "bench.yaml").write_text(dumps(bench.experiment))
    output = testbed(command, "bench.yaml", status=1)
    assert "power" in output and "cable" in output
    assert not any(transmitting(bench))
