"""Whole runs with several antennas at the fusion center."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import hil
from fc.allocation import Network, antennas, min_mse_sum_power
from hil.runs.reading.export import export
from rigs.antennas import crossed_channels
from rigs.overrides import clocks
from testbed.errors import InputError

MODEL, TWO = "backend=model", "fc.antennas=2"
FADING = ("simulator.fading=rayleigh", "simulator.doppler=3")
NET = Network(1.0, [0.5, 0.05, 0.3, 0.1], 0.5)  # the built-in bench


def snrs(run):
    return abs(run.effective_gain) ** 2 / run.noise_variance


@pytest.fixture(scope="module")
def on_air(simulate):
    return simulate(TWO, *FADING, clocks(1e-10), "steps=3000")


@pytest.mark.parametrize("count", [2, 256])
def test_the_model_has_the_snr_of_the_best_gains(simulate, count):
    run = simulate(MODEL, f"fc.antennas={count}", "steps=4000")
    channels = run.antenna_channels[0]
    assert abs(channels) == pytest.approx(np.tile(1 / np.array([2, 4, 6, 8]), (count, 1)))
    gains = antennas.best_gains(NET, channels, lambda net: min_mse_sum_power(net, 300, 150))
    assert snrs(run) == pytest.approx(antennas.snr(NET, channels, gains), rel=1e-4)
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.08)


def test_the_first_antenna_has_the_channels_of_a_bench_with_one(simulate):
    one, three = (simulate(MODEL, *FADING, "steps=50", f"fc.antennas={n}") for n in (1, 3))
    assert one.antenna_channels is None
    assert np.array_equal(three.antenna_channels[:, 0], one.channel)
    assert (three.expected_mse < one.expected_mse).all()


def test_orthogonal_access_gives_each_node_the_length_of_its_channels(simulate):
    run = simulate(MODEL, TWO, *FADING, "air.access=orthogonal", "steps=50")
    assert run.channel == pytest.approx(np.linalg.norm(run.antenna_channels, axis=1))


def test_a_target_is_met_exactly(simulate):
    run = simulate(
        MODEL, TWO, *FADING, "policy.kind=min-total", "policy.target_mse=0.1", "steps=50"
    )
    assert run.expected_mse == pytest.approx(0.1, rel=1e-4)


def test_estimated_channels_leave_the_filter_true_to_its_word(simulate):
    run = simulate(
        MODEL, TWO, *FADING, "simulator.doppler=200", "simulator.channel_error=0.1", "steps=4000"
    )
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.08)
    assert run.summary["ideal_mse"] < 0.9 * run.summary["expected_mse"]


def test_equal_gains_and_a_users_gains_get_their_best_combiner(simulate, tmp_path):
    seen = []

    def policy(net, request):
        seen.append((net.channel, request.antenna_channels))
        return [1, 2j, 3, 0]

    own = hil.run(None, [MODEL, TWO, *FADING, "steps=20"], policy=policy, out=tmp_path)
    assert np.array_equal([channels for _, channels in seen], own.antenna_channels)
    for through, channels in seen:
        combiner = np.linalg.lstsq(channels.T, through)[0]
        assert combiner @ channels == pytest.approx(through)
        assert np.linalg.norm(combiner) == pytest.approx(1)
    for run in (own, simulate(MODEL, TWO, *FADING, "steps=20", "policy.kind=equal")):
        assert snrs(run) == pytest.approx(antennas.snr(NET, run.antenna_channels, run.gains), 1e-4)


def test_the_air_comes_close_to_its_ideal(on_air, simulate):
    summary = on_air.summary
    assert summary["mse_over_expected"] == pytest.approx(1, abs=0.07)
    assert 1 <= summary["expected_mse"] / summary["ideal_mse"] < 1.05
    assert summary["coherence"] > 0.9 and not (summary["locks_lost"] or on_air.warnings)
    assert abs(on_air.channel - on_air.true_channel).mean() < 0.05 * abs(on_air.channel).mean()


def test_a_node_that_only_one_antenna_hears_joins_and_is_used(tmp_path):
    channels, bench = crossed_channels(4000, weaker=200), [TWO, "node_count=2", "steps=3000"]
    run = hil.run(None, [*bench, clocks(1e-10)], channels=channels, out=tmp_path)
    # Each node has an antenna to itself, so their SNRs add.
    arriving = 0.25**2 * 150 / np.array([1.5, 1.05])
    best = np.sum(arriving / (arriving * [0.5, 0.05] + 0.5))
    assert run.summary["snr_db"] == pytest.approx(10 * np.log10(best), abs=0.3)
    assert not (run.summary["locks_lost"] or run.summary["erased_steps"] or run.warnings)


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_runs_channels_replay_with_all_their_antennas(on_air, tmp_path, backend):
    again = hil.run(None, [], backend=backend, channels=on_air.folder, out=tmp_path)
    new, old = again.antenna_channels, on_air.antenna_channels
    # Each node's phase is arbitrary, so its two antennas are compared with each other.
    products = [x[:, 0] * x[:, 1].conj() for x in (new, old)]
    assert abs(products[0] - products[1]).mean() < 0.1 * abs(products[1]).mean()
    assert again.summary["ideal_mse"] == pytest.approx(on_air.summary["ideal_mse"], rel=0.02)


def test_every_export_holds_the_antennas_and_one_can_be_a_trace(simulate, tmp_path):
    run = simulate(MODEL, TWO, *FADING, "steps=30")
    for suffix in ("npz", "mat", "csv"):
        export(run, tmp_path / f"run.{suffix}")
    assert np.array_equal(loadmat(tmp_path / "run.mat")["antenna_channels"], run.antenna_channels)
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert np.array_equal(table["antenna_channels_2_c_imag"], run.antenna_channels[:, 1, 2].imag)
    again = hil.run(
        None, [MODEL, TWO, "steps=30"], channels=tmp_path / "run.npz", out=tmp_path / "x"
    )
    assert again.estimate == pytest.approx(run.estimate)


def test_the_example_draws_each_mse_beside_its_ideal(tmp_path, monkeypatch, capsys):
    main = runpy.run_path(str(Path(__file__).parents[2] / "examples/antennas.py"))["main"]
    main.__globals__["ANTENNAS"] = (8,)
    monkeypatch.chdir(tmp_path)
    main(1000, 1)
    words = capsys.readouterr().out.split()
    assert float(words[3]) == pytest.approx(float(words[5]), rel=0.15)
    assert (tmp_path / "antennas.png").exists()


@pytest.mark.parametrize(
    ("changes", "shape", "message"),
    [
        ([TWO, "air.emulate=true"], None, "cannot make a channel for each antenna"),
        (["fc.antennas=9"], None, "`loopback` simulates at most 8"),
        ([MODEL, "fc.antennas=257"], None, "256"),
        ([MODEL, TWO], (9, 4), r"save it as \[time, antennas, nodes\]"),
        ([MODEL, "fc.antennas=3"], (9, 2, 4), "fc.antennas=2"),
        ([MODEL], (9, 2, 4), "fc.antennas=2"),
        ([MODEL, TWO], (9, 2, 3), "3 channels, for 4 nodes"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, changes, shape, message):
    channels = shape and np.ones(shape, complex)
    with pytest.raises(InputError, match=message):
        hil.run(None, [*changes, "steps=5"], channels=channels, out=tmp_path)
