"""Figures in dB and dBm, against the samples that a node makes and against the equations."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from hil.runs.reading.run import Run
from hil.runs.scoring.ideal import write_ideal
from hil.runs.summary import missed, summarise
from hil.runs.views.table import summary_rows
from sensor_node.modulator import Modulator
from sensor_node.sources import source_for
from testbed.experiment import load
from testbed.experiment.watts import unit_warnings
from testbed.frame import Layout
from testbed.link.messages import Steer
from testbed.recording import format as fmt

STORED = Path(__file__).parents[2] / "stored"
MODEL = ["backend=model", "steps=2200"]


def test_the_power_in_dbm_is_that_of_the_samples(simulate):
    run = simulate(*MODEL, "nodes.a.full_scale=4 dBm", "nodes.a.tx_gain=-16", "air.headroom=13")
    experiment, gain = run.experiment, abs(run.gains[0, 0])
    layout = Layout(experiment.air, 4)
    modulator = Modulator(experiment, 0, layout, source_for(experiment, 0))
    command = Steer(0, 0, 0, 0, 0.0, 1.0, 0.25, 0.0, 0.0, (gain, 0.0))
    frames = np.array([modulator.frame(command, k, k * layout.length, 0)[0] for k in range(100)])
    of_full_scale = np.mean(abs(frames.reshape(100, layout.slots, -1)[:, layout.data]) ** 2)
    dbm = run.summary["tx_power_dbm"]
    assert dbm["a"] == pytest.approx(4 - 16 + 10 * np.log10(of_full_scale), abs=0.01)
    total = sum(10 ** (x / 10) for x in dbm.values())
    assert 10 ** (run.summary["total_power_dbm"] / 10) == pytest.approx(total)
    assert (
        "assumed to be 1 dBm for b, c, d" in dict(summary_rows(run, run.summary))["total TX power"]
    )


def test_the_snr_is_the_papers(simulate):
    run = simulate(*MODEL, "process.variance=3", "nodes.*.full_scale=1")
    arrivals = run.channel[0] * run.gains[0]
    noise = abs(arrivals) ** 2 @ [node.noise_variance for node in run.experiment.nodes] + 0.5
    assert run.summary["snr_db"] == pytest.approx(
        10 * np.log10(3 * abs(arrivals.sum()) ** 2 / noise)
    )
    assert not run.summary["full_scale_assumed"]
    assert "assumed" not in str(summary_rows(run, run.summary))


def test_a_silent_node_is_under_any_limit_in_dbm():
    summary = {"tx_power_dbm": {"a": None, "b": None}, "measured_power": {"a": 0.0, "b": None}}
    experiment = load(None, ["steps=null", "expect.tx_power_dbm.max=-20"])
    assert missed(summary, experiment) == ["tx_power_dbm of b is not known in this run"]


@pytest.mark.parametrize(
    "settings, warns",
    [
        ([], True),
        (["policy.kind=equal", "policy.total_power=null"], True),
        (["nodes.a.full_scale=11"], False),
        (["nodes.a.power_limit=15"], False),
        (["policy.kind=sensor-power"], False),
        (["backend=loopback"], False),
    ],
)
def test_unlike_units_are_warned_of(settings, warns):
    experiment = load(None, ["backend=virtual", "nodes.a.tx_gain=-20", *settings])
    assert bool(unit_warnings(experiment)) == warns


def halved(net, request):
    return np.sqrt(request.limits / 2 / net.observed_variance) * np.exp(-1j * np.angle(net.channel))


@pytest.mark.parametrize("policy", ["sum-power", f"{__name__}:halved"])
def test_the_ideal_from_estimates_is_the_true_one_through_a_lost_lock(policy, tmp_path):
    def scored(name, *lacking):
        folder = shutil.copytree(STORED / "format-2-slip-capture", tmp_path / name)
        for file in (fmt.IDEAL, *lacking):
            (folder / file).unlink()
        write_ideal(Run(folder), load(folder / fmt.EXPERIMENT, [f"policy.kind={policy}"]))
        return summarise(Run(folder))

    true, estimated = scored("true"), scored("estimated", fmt.TRUTH)
    assert (true["ideal_source"], estimated["ideal_source"]) == ("simulator", "estimated")
    assert true["locks_lost"] and estimated["ideal_mse"] != true["ideal_mse"]
    assert estimated["ideal_mse"] == pytest.approx(true["ideal_mse"], rel=0.03)
