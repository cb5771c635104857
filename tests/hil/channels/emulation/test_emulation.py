"""Channels that the nodes make, on virtual Plutos whose real paths are others."""

import numpy as np
import pytest

from hil.channels.emulation.emulator import remedy
from hil.launch.run import run_experiment
from rigs.emulation import PATHS, bench, falling_trace
from sensor_node.transmitter import Emulation
from testbed.errors import InputError
from testbed.experiment import load, override
from testbed.experiment.effects import ignored_keys
from testbed.experiment.lab import on_radios
from testbed.link.messages import Emulate

STEPS = 3000


@pytest.fixture(scope="module")
def uneven(libiio, tmp_path_factory):
    """Node a has a host, and a real path 12 dB above node b's."""
    with bench(tmp_path_factory.mktemp("uneven") / "lab", *PATHS, hosts="a") as file:
        yield file


def test_a_trace_is_seen_whatever_the_real_paths_are(uneven, tmp_path, simulate):
    trace = falling_trace(tmp_path / "h.npy", STEPS)
    played = [f"simulator.channels.trace={tmp_path}/h.npy", f"steps={STEPS}"]
    experiment = load(uneven, [*played, "air.emulate=true"])
    run = run_experiment(experiment, tmp_path / "run", plot=False, feed=False)
    heard, model = ~run.erased, simulate(*played, *PATHS, "backend=model")
    # Single estimates are noisy, so each tenth of the run is judged by its mean.
    for part in np.array_split(abs(run.channel / trace)[heard], 10):
        assert part.mean(axis=0) == pytest.approx([1, 1], abs=0.1)
    assert run.summary["ideal_source"] == "estimated"
    assert run.summary["ideal_mse"] == pytest.approx(model.summary["ideal_mse"], rel=0.05)
    errors = [np.mean(abs(x.estimate - x.theta)[heard] ** 2) for x in (run, model)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)
    # What leaves a port is what arrives, less the real path: 4 for node a, and 1 for node b.
    sizes = abs(trace * run.gains) / [4, 1]
    powers = np.mean(sizes**2, axis=0) * [1.5, 1.05] / 150
    dbm = 1 - 10 - 0.92 - 11 + 10 * np.log10(powers)
    assert list(run.summary["tx_power_dbm"].values()) == pytest.approx(dbm, abs=0.7)


def test_a_weak_path_is_refused_with_what_it_lacks(uneven, tmp_path):
    experiment = load(uneven, ["air.emulate=true", "nodes.a.distance=2", "nodes.b.distance=2"])
    with pytest.raises(
        InputError, match=r"node b: its real path is (3\.[7-9]|4\.[0-3]) dB"
    ) as error:
        run_experiment(experiment, tmp_path / "run", plot=False, feed=False)
    assert "node a" not in str(error.value) and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("lack", "words"), [(4.2, "to -5 dB"), (10.1, "to 0 dB"), (13.0, "leave it 3.0 dB short")]
)
def test_a_higher_gain_is_advised_whenever_one_would_do(lack, words):
    assert words in remedy(-10.0, lack)


def test_on_virtual_the_truth_is_the_emulated_channel_whatever_the_gains(libiio, simulate):
    gains = ("nodes.a.tx_gain=0", "nodes.b.tx_gain=-18")  # Node a clips the receiver at first.
    bench = ("backend=virtual", "node_count=2", "policy.total_power=30", "steps=500")
    run = simulate(*bench, "air.emulate=true", *gains)
    assert abs(run.true_channel) == pytest.approx(np.tile([0.5, 0.25], (500, 1)), rel=0.05)
    assert run.warnings == []


def test_a_node_follows_the_factors_but_never_raises_its_power():
    emulation, samples = Emulation(), np.ones(5, np.complex64)
    assert emulation.on_frame(samples, 5) is samples
    emulation.take(Emulate(10.0, 2.0, np.array([0, 0.5j, 7], "<c8").tobytes()))
    for unusable in (b"", b"short", np.array([np.nan], "<c8").tobytes()):
        emulation.take(Emulate(0.0, 1.0, unusable))
    assert emulation.on_frame(samples, 15) == pytest.approx([0, 0.25j, 0.5j, 0.5 + 0.25j, 1])
    assert not emulation.on_burst(samples).any()


def test_the_channels_keys_count_on_radios_only_when_they_are_emulated():
    served = load(None, ["air.emulate=true", "simulator.fading=rayleigh", "simulator.clock_ppm=3"])
    lab = on_radios(served, [f"ip:127.0.0.1:{port}" for port in range(1, 6)])
    assert lab.simulator.fading == "rayleigh" and ignored_keys(lab) == []
    for change, key in [("air.emulate=false", "fading"), ("simulator.clock_ppm=3", "clock_ppm")]:
        assert [each.key for each in ignored_keys(override(lab, [change]))] == [f"simulator.{key}"]
