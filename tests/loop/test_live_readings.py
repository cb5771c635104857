"""Live sensors, fast and slow: what is kept of their readings, and that each counts once."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

import hil
from fc.center import FusionCenter
from hil.launch.run import run_experiment
from hil.runs.capture import journal
from testbed.link import messages
from tests.helpers import SHARED_CLOCK

# The quantity is constant, so the filter's true error is known. No two readings are alike.
PROBES = """
import random, time

def fast():
    return random.gauss(21, 0.2)

def slow():
    time.sleep(0.06)
    return fast()
"""
BENCH = """
steps: 1500
process: {real: true, mean: 21, scale: 2, alpha: 0.9999}
air: {step_rate: 500 Hz}
nodes:
  - {name: a, sensor: "probes:slow", noise_variance: 0.01, distance: 1}
  - {name: b, sensor: "probes:fast", noise_variance: 0.01, distance: 1}
"""


def run_bench(folder):
    (folder / "probes.py").write_text(PROBES)
    (folder / "bench.yaml").write_text(BENCH)
    experiment = hil.load(folder / "bench.yaml", SHARED_CLOCK)
    return run_experiment(experiment, folder / "run", capture=True, plot=False, feed=False)


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """One sensor is slow, and there are several steps in a frame."""
    return run_bench(tmp_path_factory.mktemp("slow"))


def mses_by_hand(run):
    """Of a Kalman filter that gets each of the run's readings once, by wire."""
    mse, alpha, found = 4.0, 0.9999, []
    for count in np.isfinite(run.readings).sum(axis=1):
        mse = 1 / (1 / (alpha**2 * mse + 4 * (1 - alpha**2)) + count / 0.04)
        found.append(mse)
    return np.array(found)


def test_each_reading_is_kept_and_counts_once(slow):
    readings = slow.readings.real
    there = np.isfinite(readings)
    assert 10 < there[:, 0].sum() < there[:, 1].sum() / 2
    assert len(set(readings[there])) == there.sum()
    assert not (~slow.erased & ~there.any(axis=1)).any()
    # The air, and gains that were chosen for both nodes, can only add to the wired error.
    assert 1 <= slow.expected_mse[100:].mean() / mses_by_hand(slow)[100:].mean() < 1.25
    assert slow.summary["mse_to_wired"] < 0.3 * slow.summary["expected_mse"]
    assert 0.7 < slow.summary["consistency"] < 1.2


def test_a_slow_sensor_gets_one_piece_of_advice_and_no_event(slow):
    (advice,) = [text for text in slow.warnings if "step_rate" in text]
    assert "node a" in advice and 5 < float(re.search(r"step_rate=([\d.]+)", advice)[1]) < 1 / 0.06
    assert not [event for event in slow.events() if event.kind in ("source", "no nodes")]
    assert not [text for text in slow.warnings if "were erased" in text]


def test_the_capture_replays_exactly_and_its_journal_has_no_reading(slow, tmp_path):
    again = hil.replay(slow, out=tmp_path / "again")
    for name in ("estimate", "expected_mse", "erased", "readings", "wired"):
        np.testing.assert_array_equal(again.arrays[name], slow.arrays[name])
    entries = journal.Journal(slow.folder / "capture.journal")
    kinds = {type(message) for entry in entries for _, message in entry.notes}
    assert messages.Report in kinds and messages.Sensed not in kinds


def test_an_earlier_releases_capture_with_few_reports_still_replays(slow, tmp_path):
    folder = shutil.copytree(slow.folder, tmp_path / "old")
    new = journal.Journal(slow.folder / "capture.journal")
    blocks = [journal.opening(new.experiment)]
    for notes, *rest in new:
        notes = [
            (node, replace(x, settings={}) if isinstance(x, messages.Hello) else x)
            for node, x in notes
            if not (isinstance(x, messages.Report) and node == 1 and x.frame % 4 and x.frame > 30)
        ]
        blocks.append(journal.encode(notes, *rest))
    (folder / "capture.journal").write_bytes(b"".join(blocks))
    assert "slow_link" not in hil.replay(folder, out=tmp_path / "again").summary["erased_by"]


def test_readings_by_wire_go_to_the_record_and_nowhere_else():
    experiment, kept = hil.load(None, ["nodes.*.sensor=probes:fast"]), []
    center = FusionCenter(experiment, lambda event: None)
    hello = messages.Hello("b", messages.agreed_settings(experiment, "b"))
    center.hear(b"peer", messages.encode(hello))
    center.on_sensed, center.receiver = lambda *x: kept.append(x), None
    center.hear(b"peer", messages.encode(sensed := messages.Sensed([(0, 21.5, 0.0)])))
    center.hear(b"stranger", messages.encode(sensed))
    assert kept == [(1, sensed)]


def test_fit_takes_the_run_and_gives_settings_for_the_live_bench(slow, testbed, tmp_path):
    output = testbed("fit", slow.folder, "--out", "fitted.yaml")
    options = [
        word.removeprefix("--set=") for word in shlex.split(re.search("--set=.*", output)[0])
    ]
    live = hil.load(slow.folder.parent / "bench.yaml", options)
    noise = live.process.scale**2 * live.nodes[1].noise_variance
    assert live.process.mean == pytest.approx(21, abs=0.1) and 0 < noise < 0.05
    assert live.process.scale**2 + noise == pytest.approx(0.04, rel=0.4)
    assert "probes" not in (tmp_path / "fitted.yaml").read_text()
    assert hil.load(tmp_path / "fitted.yaml").process.interval == 0.002
    stored = Path(__file__).parents[1] / "stored/format-2-model"
    assert "holds no readings" in testbed("fit", stored, "--out", "none.yaml", status=2)
    assert not list(tmp_path.glob("none*"))


def test_the_lab_guides_sensor_can_be_pasted_and_fits_its_model(testbed, tmp_path):
    root = Path(__file__).parents[2]
    step = (root / "docs/lab.md").read_text("utf-8").split("Track a real sensor\n")[1]
    code, command = (re.search(rf"```{x}\n(.*?)```", step, re.S)[1] for x in ("python", "sh"))
    (tmp_path / "thermometer.py").write_text(code)
    shutil.copy(root / "examples/three_plutos.yaml", tmp_path / "lab.yaml")
    quicker = ("--backend=loopback", "--set=air.step_rate=50", "--set=steps=150")
    output = testbed(*shlex.split(command.replace("\\\n", ""))[1:], *quicker)
    assert "warning" not in output
    assert hil.open_run(tmp_path / "sensed").summary["mse_to_wired"] < 1e-3
