import shutil
import tarfile
import zipfile

import numpy as np
import pytest

import hil
from hil.runs.capture.recording import Recording
from testbed.errors import InputError
from testbed.experiment import dumps, override

LENGTH, STEPS = 4096, 22  # of a frame


@pytest.fixture
def bare(calm, replay):
    return lambda path, *changes: replay(path, own=override(calm.experiment, changes))


def error_where_kept(run, theta):
    """The measured MSE over the expected one, in the steps that were not erased."""
    kept = ~run.erased
    return (
        np.mean(abs(run.estimate - theta[: run.steps])[kept] ** 2) / run.expected_mse[kept].mean()
    )


def step_0(run):
    """Its frame."""
    return int(next(run.span_chunks())["frame"][0])


def test_it_comes_close_to_the_live_run(calm, iq, save, testbed, tmp_path):
    (tmp_path / "bench.yaml").write_text(dumps(calm.experiment))
    path = save(iq / 2048)
    assert "--experiment FILE" in testbed("replay", path, status=2)
    testbed("replay", path, "bench.yaml", "--out", "bare")
    run = hil.open_run(tmp_path / "bare")
    assert run.steps == calm.steps
    assert run.summary["mse"] == pytest.approx(calm.summary["mse"], rel=0.1)
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(run.time, calm.time, atol=1e-9)
    np.testing.assert_allclose(abs(run.channel).mean(0), abs(calm.channel).mean(0), rtol=0.05)
    assert np.isnan(run.gains).all()


def test_slips_are_erased(rough, replay, tmp_path):
    for path in rough.folder.glob("capture.sigmf-*"):
        shutil.copy(path, tmp_path)
    run = replay(tmp_path, own=rough.experiment)
    assert run.steps == rough.steps
    assert 0 < run.erased.mean() < rough.erased.mean() + 0.05
    assert error_where_kept(run, rough.theta) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("order", ["le", "be"])
@pytest.mark.parametrize("part", ["f32", "f64", "i8", "i16", "i32", "u8", "u16", "u32"])
def test_every_complex_type_is_read(save, part, order):
    bits = int(part[1:])
    dtype = np.dtype(f"{'<' if order == 'le' else '>'}{part[0]}{bits // 8}")
    stored = np.array([3, -4, -128, 127]) + (2 ** (bits - 1) if part[0] == "u" else 0)
    recording = Recording(save(stored.astype(dtype).tobytes(), f"c{part}_{order}"))
    assert recording.read(0, 9).tolist() == [3 - 4j, -128 + 127j]
    recording.close()


@pytest.mark.parametrize(
    ("datatype", "convert"),
    [
        ("cf64_be", lambda iq: (iq * 1e-60).astype(">f8")),
        ("cf32_le", lambda iq: iq * 1e30),
        ("ci32_le", lambda iq: (iq * 2**20).astype("<i4")),
        ("cu8", lambda iq: np.rint(iq / 16 + 127.5).astype("u1")),
    ],
)
def test_any_scale(calm, iq, save, bare, datatype, convert):
    run = bare(save(convert(iq), datatype), "steps=1000")
    live = np.mean(abs(calm.estimate - calm.theta)[:1000] ** 2)
    assert run.summary["mse"] == pytest.approx(live, rel=0.15)


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.zip"])
def test_archives(iq, save, tmp_path, suffix):
    meta, packed = save(iq[:5000]), tmp_path / f"packed{suffix}"
    zipped, mode = suffix.endswith("zip"), "w:gz" if suffix.endswith("gz") else "w"
    with zipfile.ZipFile(packed, "w") if zipped else tarfile.open(packed, mode) as archive:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            (archive.write if zipped else archive.add)(path, f"inner/{path.name}")
    recording = Recording(packed)
    np.testing.assert_array_equal(recording.read(0, 9999), iq[:5000] @ [1, 1j])
    recording.close()


def test_header_and_trailing_bytes_are_passed_over(iq, save):
    data = iq[:100].astype("<i2").tobytes()
    segments = [
        {"core:sample_start": 0, "core:header_bytes": 7},
        {"core:sample_start": 40, "core:header_bytes": 3},
    ]
    stored = b"seven.." + data[:160] + b"abc" + data[160:] + b"the end.."
    recording = Recording(save(stored, "ci16_le", segments, trailing_bytes=9))
    np.testing.assert_array_equal(recording.read(10, 200), iq[10:100] @ [1, 1j])
    recording.close()


def test_a_start_in_mid_frame_before_step_0_is_scored(calm, iq, save, bare):
    run = bare(save(iq[(step_0(calm) - 6) * LENGTH + 1777 : -9999]))
    assert calm.steps - 4 * STEPS < run.steps < calm.steps
    assert run.summary["mse"] == pytest.approx(calm.summary["mse"], rel=0.1)


def test_a_start_in_mid_run_tracks_but_is_not_scored(calm, iq, save, bare):
    path = save(iq[(step_0(calm) + 49) * LENGTH + 1777 :])
    run = bare(path, "steps=2000")
    assert run.summary["mse"] is None
    assert not run.erased[:100].any()
    assert error_where_kept(run, calm.theta[50 * STEPS :]) == pytest.approx(1, abs=0.15)
    with pytest.raises(InputError, match=r"air\.step_rate"):
        bare(path, "air.step_rate=1000")


@pytest.mark.parametrize("gap", [5, 40, 150, 1000, LENGTH, 30 * LENGTH + 321])
def test_the_frames_are_found_again_after_a_gap(calm, iq, save, bare, gap):
    at = (step_0(calm) + 60) * LENGTH + 1500
    run = bare(save(np.delete(iq, slice(at, at + gap), axis=0)))
    assert run.steps == calm.steps
    assert gap // LENGTH <= run.erased.sum() / STEPS <= gap // LENGTH + 4
    assert error_where_kept(run, calm.theta) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("filler", [0.0, np.nan, np.inf, 1e30])
def test_a_stretch_of_nonsense_is_erased(calm, iq, save, bare, filler):
    at = (step_0(calm) + 20) * LENGTH + 1500
    iq[at : at + 10 * LENGTH] = filler
    run = bare(save(iq), "steps=2000")
    assert 11 <= run.erased.sum() / STEPS <= 14
    assert error_where_kept(run, calm.theta) == pytest.approx(1, abs=0.15)


def test_more_noise_is_owned_up_to(calm, iq, save, bare):
    run = bare(save(iq + np.random.default_rng(0).normal(0, 150, iq.shape)))
    assert run.summary["mse"] > 3 * calm.summary["mse"]
    assert run.summary["mse_over_expected"] == pytest.approx(1, abs=0.2)


def test_refusals_name_their_cause(calm, iq, save, bare):
    noise = np.random.default_rng(0).normal(0, 30, (200_000, 2))
    for arguments, fields, words in [
        ((noise,), {}, "none of our frames"),
        ((noise * 0,), {}, "none of our frames"),
        ((b"",), {}, "none of our frames in its 0 samples"),
        ((iq,), {"sample_rate": 2e6}, r"sample rate is 2000000 Hz, but air\.sample_rate"),
        ((iq[: step_0(calm) * LENGTH],), {}, "before step 0"),
        ((noise, "rf64_le"), {}, "real-valued"),
        ((noise,), {"num_channels": 2}, "num_channels"),
    ]:
        path = save(*arguments, **fields)
        with pytest.raises(InputError, match=words):
            bare(path)
    path.with_suffix(".sigmf-data").unlink()
    path.write_text(path.read_text().replace('channels": 2', 'channels": 1'))
    with pytest.raises(InputError, match=r"other\.sigmf-data is missing"):
        bare(path)


@pytest.mark.parametrize(
    ("name", "words"),
    [("V16-beacon-NB-IoT-uplink", "none of our frames"), ("sigmf_logo", "real-valued")],
)
def test_other_peoples_recordings(shared, calm, replay, name, words):
    for own in (None, calm.experiment):
        with pytest.raises(InputError, match=words):
            replay(shared / "data/sigmf" / f"{name}.sigmf-meta", own=own)


@pytest.mark.parametrize(
    ("real", "written"), [(250e3, 250e3), (-123456.7, -123456.7), (0, 250e3), (0, -915e6)]
)
def test_a_recording_centred_off_the_carrier(calm, iq, save, bare, real, written):
    samples = iq @ [1, 1j] * np.exp(-2j * np.pi * real / 1e6 * np.arange(len(iq)))
    samples = samples[: (step_0(calm) + 50) * LENGTH, None].view(float)
    segments = [{"core:sample_start": 0, "core:frequency": 915e6 + written}]
    run = bare(save(samples, captures=[*segments, {"core:sample_start": 99999}]), "steps=1000")
    live = np.mean(abs(calm.estimate - calm.theta)[:1000] ** 2)
    assert run.summary["mse"] == pytest.approx(live, rel=0.15)


def test_what_the_radio_dropped_is_no_gap_in_the_frames(iq, save):
    late = {"core:sample_start": 40, "core:global_index": 1040, "testbed:radio_lost": 700}
    recording = Recording(save(iq[:100], captures=[{"core:sample_start": 0}, late]))
    assert (recording.skipped(39), recording.skipped(40)) == (0, 300)
    recording.close()
