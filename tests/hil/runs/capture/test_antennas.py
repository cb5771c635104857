"""Captures of two antennas: their SigMF files, exact replays, and replays with no journal."""

import shutil

import numpy as np
import pytest
import sigmf

import hil
from hil.runs.capture.failed import last_levels
from hil.runs.capture.last_second import LastSecond
from testbed.errors import InputError
from testbed.radio.capabilities import PLUTO


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    changes = {"steps": 2000, "fc.antennas": 2, "simulator.faults": "[{kind: overflow, at: 0.1}]"}
    return hil.run(None, changes, out=tmp_path_factory.mktemp("two"), capture=True)


def channels(meta):
    """[samples, channels] in ADC counts, as the sigmf library reads and validates them."""
    recording = sigmf.fromfile(str(meta), autoscale=False)
    recording.validate()
    return recording.read_samples()


def test_a_capture_is_valid_sigmf_and_replays_exactly(two, replay):
    samples = channels(two.folder / "capture.sigmf-meta")
    assert samples.shape[1] == 2 and not np.array_equal(*samples.T)
    again = replay(two.folder)
    for name in ("estimate", "erased", "antenna_channels", "expected_mse"):
        assert np.array_equal(getattr(again, name), getattr(two, name), equal_nan=True), name


def test_sums_replay_exactly(tmp_path, replay):
    vectors = np.random.default_rng(0).normal(size=(4, 300))
    file, out = "examples/sums.yaml", tmp_path / "r"
    with hil.open_bench(file, {"fc.antennas": 2}, out=out, capture=True) as bench:
        live = bench.sum(vectors)
    assert live.value == pytest.approx(vectors.sum(axis=0), abs=0.3)
    assert np.array_equal(next(replay(out).sum_values()), live.value)


def test_with_no_journal_the_first_antenna_that_has_frames_is_replayed(two, save, replay):
    samples = channels(two.folder / "capture.sigmf-meta").astype(np.complex64)
    samples[:, 0] = 0
    run = replay(save(samples.tobytes(), num_channels=2), own=two.experiment)
    assert any("only antenna 2 of 2 is replayed" in text for text in run.warnings)
    assert run.experiment.fc.antennas == 1 and run.antenna_channels is None
    assert np.mean(abs(run.estimate - two.theta[: run.steps])[:200] ** 2) < 0.2


def test_one_channel_beside_a_journal_of_two_is_not_taken_for_the_capture(two, tmp_path, replay):
    copy = shutil.copytree(two.folder, tmp_path / "copy")
    meta, data = (copy / f"capture.sigmf-{x}" for x in ("meta", "data"))
    meta.write_text(meta.read_text().replace('num_channels": 2', 'num_channels": 1'))
    np.fromfile(data, "<i2").reshape(-1, 4)[:, :2].tofile(data)
    with pytest.raises(InputError, match="Move the journal away"):
        replay(copy)


def test_the_last_second_keeps_each_antenna_apart(two, tmp_path):
    kept, tone = LastSecond(two.experiment, PLUTO), 1j ** np.arange(3 * 4096)
    samples = (np.array([[1024], [64]]) * tone).round().astype(np.complex64)
    for frame in np.split(samples, 3, axis=1):
        kept.take(frame, 0)
    kept.save(tmp_path)
    assert np.array_equal(channels(next(tmp_path.glob("*.sigmf-meta"))).T, samples)
    first, second = last_levels(tmp_path)
    assert (first.rms, second.rms) == pytest.approx((-6.02, -30.1), abs=0.01)
    assert "at antenna 2: rms -30 dBFS" in str(second)
