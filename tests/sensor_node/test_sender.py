import numpy as np
import pytest

from sensor_node.modulator import Sender
from sensor_node.sources import source_for
from testbed.experiment import load
from testbed.frame import Layout
from testbed.payload import Prediction


def sender(tmp_path, column, *overrides):
    (tmp_path / "r.csv").write_text("a,b,c,d\n" + "".join(f"{x},0.5,0.1,0.2\n" for x in column))
    experiment = load(None, [f"process.readings={tmp_path}/r.csv", "steps=null", *overrides])
    source = source_for(experiment, 0)
    return Sender(experiment, 0, Layout(experiment.air, 4), source), source


def test_it_takes_off_bias_mean_and_prediction_and_is_silent_in_a_gap(tmp_path):
    units = ("process.mean=20", "process.scale=2", "nodes.a.offset=1")
    node, _ = sender(tmp_path, [23, "", 25, "", ""], *units)
    data = node.data(1, Prediction(-1, (1, 0), 0.1, (0.5, 0), 1), 0, 3)
    assert data.values == pytest.approx([1 - 0.5, 0, 2 - 0.125])
    assert (data.gain, data.missing) == (1, (1,))
    assert node.data(1, None, 3, 2).gain == 0


def test_a_long_gap_frees_its_power_until_just_before_the_readings_return(tmp_path):
    _, source = sender(tmp_path, [0.3] * 5 + [""] * 100 + [0.4] * 50, "air.step_rate=100")
    troubles = [source.take(step, 1) is not None and bool(source.trouble) for step in range(150)]
    assert np.flatnonzero(troubles)[[0, -1]].tolist() == [5, 95]


def test_it_lowers_its_gain_and_never_clips(tmp_path):
    node, _ = sender(tmp_path, [0.1] * 999 + [20])
    assert node.data(9, None, 0, 22).gain == 9
    assert abs(node.data(9, None, 990, 10).gain * 20) ** 2 == pytest.approx(150 * 10**1.1)


def test_innovations_far_beyond_the_model_stay_within_the_limit(tmp_path):
    values = np.random.default_rng(0).normal(size=6000) * 3
    node, _ = sender(tmp_path, values, "air.send=innovation", "nodes.a.noise_variance=0.01")
    sent = []
    for first in range(0, 6000, 20):
        data = node.data(1e6, Prediction(first - 1, (0, 0), 1e-3, (0.9999, 0), 1), first, 20)
        sent.append(data.gain * data.values)
    assert np.mean(abs(np.concatenate(sent)) ** 2) == pytest.approx(150, rel=0.1)
