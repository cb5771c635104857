import numpy as np
import pytest
from scipy.io import loadmat

import hil
from hil.channels.traces.trace import load_trace
from testbed.errors import InputError
from testbed.experiment import load

TRACE = "simulator.channels.trace"
THREE = "[{name: a}, {name: b}, {name: c}]"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    def call(trace=None, backend="loopback", **changes):
        changes = {key.replace("__", "."): value for key, value in changes.items()}
        changes |= {TRACE: str(trace)} if trace else {}
        return hil.run(None, changes, backend=backend, out=tmp_path_factory.mktemp("run"))

    return call


@pytest.fixture(scope="module")
def fading(run):
    return run(steps=4000, simulator__fading="rayleigh", simulator__doppler=2)


@pytest.fixture
def array(tmp_path):
    values = np.random.default_rng(0).normal(0, 0.2, (300, 4, 2)) @ [1, 1j]
    values[0, 1] = values[17] = 0
    values[40, 2] *= 1000
    np.save(tmp_path / "h.npy", values)
    return values


def test_on_model_the_channel_is_the_array(run, array, tmp_path):
    result = run(tmp_path / "h.npy", "model", steps=None, air__step_rate=777)
    np.testing.assert_array_equal(result.channel, array)
    assert np.isfinite(result.estimate).all()


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_too_few_rows(run, array, tmp_path, backend):
    with pytest.raises(InputError, match=r"too few rows.*--set steps=300"):
        run(tmp_path / "h.npy", backend, steps=301)


def test_rows_are_interpolated_and_nodes_join_on_a_usable_channel(array, tmp_path):
    changes = [f"{TRACE}={tmp_path / 'h.npy'}", "simulator.channels.interval=10 ms"]
    before, between = load_trace(load(None, changes)).at(np.array([-1, 0.0525]))
    np.testing.assert_allclose(between, 0.75 * array[5] + 0.25 * array[6])
    assert before[0] == array[0, 0]
    assert 0.1 < abs(before[1]) < 0.4
    np.save(tmp_path / "h.npy", array * [1, 1, 0, 1])
    with pytest.raises(InputError, match=r"node c is zero throughout.*--channel-columns"):
        load_trace(load(None, changes))


@pytest.mark.parametrize(("scale", "words"), [(1e3, "clip"), (1e-4, "too weak")])
def test_a_hopeless_scale_is_named(run, array, tmp_path, scale, words):
    with pytest.raises(InputError, match=f"{words}.*--channel-scale"):
        run(tmp_path / "h.npy", steps=300, simulator__channels__scale=scale)


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_fading_run_replays_as_channels(run, fading, backend):
    again = run(fading.folder, backend, steps=4000)
    assert again.summary["mse"] == pytest.approx(fading.summary["mse"], rel=0.15)
    sizes, original = abs(again.true_channel), abs(fading.true_channel)
    assert np.mean((sizes - original) ** 2) < 0.1 * np.var(original, axis=0).mean()
    # The trace holds the clocks' wander, so the simulator must add none.
    assert again.experiment.simulator.clock_allan_deviation == 0


def test_a_rejoin_leaves_no_mark_on_the_trace(run):
    faults = "[{kind: underflow, at: 0.1, node: a}, {kind: overflow, at: 0.25}]"
    slipped = run(steps=2500, simulator__clock_allan_deviation=0, simulator__faults=faults)
    assert slipped.summary["slips"] >= 5
    trace = load_trace(load(None, [f"{TRACE}={slipped.folder}", "steps=2500"]))
    channel = trace.at(np.arange(0.004, slipped.time[-1], 0.004))
    np.testing.assert_allclose(abs(channel) * [2, 4, 6, 8], 1, rtol=0.25)
    assert abs(np.angle(channel[1:] / channel[:-1])).max() < 0.3


def test_measured_channels_on_model(run, shared):
    intel, nexmon = shared / "data/channels/intel5300.npy", shared / "data/channels/nexmon.mat"
    for path, values, options in [
        (intel, np.load(intel), {}),
        (
            nexmon,
            loadmat(nexmon)["csi_buff"][:, [1, 2, 20]],
            {"simulator__channels__columns": "1,2,20"},
        ),
    ]:
        result = run(path, "model", steps=None, nodes=THREE, **options)
        np.testing.assert_array_equal(result.channel, values)
        errors = abs(result.estimate - result.theta) ** 2 / result.expected_mse
        assert errors.mean() == pytest.approx(1, abs=0.15)


def test_measured_channels_on_loopback(run, shared):
    options = {"simulator__channels__interval": "50 ms", "simulator__channels__scale": 0.02}
    result = run(shared / "data/channels/intel5300.npy", steps=2000, nodes=THREE, **options)
    assert result.steps == 2000
    assert result.summary["mse"] < 0.5
    assert result.summary["mse_over_expected"] == pytest.approx(1, abs=0.35)
