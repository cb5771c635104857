"""Power control, the NMSE limit, channels and dicts on an open bench, against the sum by wire."""

import sys
import threading
import warnings

import numpy as np
import pytest

import hil
from rigs.sums import BENCH, ECHO, formula, vectors
from testbed.usercode import guard, plugins

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no effect|too weak|is too slow)")

LOSS = 1 / np.array([2, 2.7, 3.3, 4])  # the magnitudes of the example's channels
WEAK = {f"nodes.{name}.power_limit": 300 for name in "abcd"}


def normal(length, seed=0):
    return np.random.default_rng(seed).normal(size=(4, length))


def rayleigh(*shape):
    return np.random.default_rng(5).normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def mse(value, true):
    return np.mean(abs(value - true) ** 2)


def arrived(sent, result):
    """[nodes]: how much of each vector is in the result, by least squares."""
    return np.linalg.lstsq(sent.T, result.value, rcond=None)[0]


def state(seed):
    rng = np.random.default_rng(seed)
    layers = {f"{'layer.' * 30}{n}": rng.normal(size=3) for n in range(50)}  # for many messages
    return {
        "w": 0.03 * rng.normal(size=(40, 50)),
        "big": 1e6 * rng.normal(size=999),
        7: 500,
    } | layers


@pytest.mark.parametrize("packing", ["real", "complex"])
@pytest.mark.parametrize("control", ["inversion", "truncated", "least-mse"])
def test_each_control_has_the_error_of_the_formula_on_given_channels(tmp_path, control, packing):
    changes = WEAK | {"sums.packing": packing, "sums.options.threshold": 0.6}
    sizes, flat = np.array([1, 3, 0.5, 2]), np.array([1j, -0.7, 0.1, 0.9])
    sent = normal(40_000) * sizes[:, None]
    limits = np.full(4, 0.97 * 300 * 32 / 30 / (2 if packing == "complex" else 1))
    with hil.open_bench(BENCH, changes, "model", tmp_path / "run", control=control) as bench:
        for channels in (flat, flat[:, None] * (1 + 0.2 * rayleigh(4, 32))):
            result = bench.sum(sent, channels=channels)
            assert bench.channels() == pytest.approx(channels.reshape(4, -1) * np.ones(32))
            error, weights = formula(control, bench.channels(), sizes, limits, 0.25, 0.6)
            assert mse(result.value, sent.sum(axis=0)) == pytest.approx(error, rel=0.03)
            assert result.expected_mse == pytest.approx(error, rel=0.03)
            assert result.weights == pytest.approx(weights, abs=0.01)


class Tilted:
    """Inversion, but b arrives at a share of its weight, and c on every other subcarrier only."""

    def __init__(self, share):
        self.share = share

    def __call__(self, link):
        level = np.linspace(0, 1, 32).round(1) * 10 / link.sizes.max()
        gains = level * link.sizes[:, None] / link.channel
        gains[1] *= self.share
        gains[2, ::2] = 0
        return gains, level


@pytest.fixture(scope="module")
def tilted(tmp_path_factory):
    """The run, the channels, and the vectors and results of a user's control on the air."""
    folder, changes = tmp_path_factory.mktemp("tilted") / "run", {"sums.options.share": 0.5}
    calls = {
        "unrelated": (normal(20_000), {}),
        "alike": (normal(20_000)[0] + 0.1 * normal(20_000, 1), {}),
        "real": (np.sign(normal(3001)), {"rotate": False}),
        "complex": (normal(3002).view(complex), {"rotate": False}),
        "dicts": ([state(node) for node in range(4)], {"rotate": False, "weights": [2, 0, 0, 1]}),
    }
    with (
        warnings.catch_warnings(action="ignore"),
        hil.open_bench(BENCH, changes, out=folder, capture=True, control=Tilted) as bench,
    ):
        results = {name: (x, bench.sum(x, **options)) for name, (x, options) in calls.items()}
        channels = bench.channels()
    return hil.open_run(folder), channels, results


def test_the_air_keeps_and_states_the_misalignment_that_a_control_intends(tilted):
    run, channels, results = tilted
    assert abs(channels) == pytest.approx(np.outer(LOSS, np.ones(32)), rel=0.06)
    sent, result = results["unrelated"]
    assert result.weights == pytest.approx([1, 0.5, 0.5, 1], abs=0.01) and not result.subcarriers
    assert arrived(sent, result) == pytest.approx(result.weights, abs=0.02)
    for sent, result in (results["unrelated"], results["alike"]):
        assert mse(result.value, sent.sum(axis=0)) == pytest.approx(result.expected_mse, rel=0.07)
    assert "misaligned" not in run.summary["repeats"]
    assert not {event.code for event in run.events()} & {"unsteady_phases", "moving_channel"}


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_without_the_rotation_each_number_is_on_the_subcarrier_that_is_named(tilted, kind):
    sent, result = tilted[2][kind]
    assert result.subcarriers.shape == result.value.shape and result.subcarriers.min() == 2
    meant = sent[0] + 0.5 * sent[1] + sent[2] * (result.subcarriers % 2) + sent[3]
    strong = result.subcarriers >= 16
    assert mse(result.value[strong], meant[strong]) < 0.02 < mse(result.value, meant)


def test_each_entry_of_a_dict_has_an_error_of_its_own_scale(tilted):
    sent, result = tilted[2]["dicts"]
    assert list(result.value) == list(result.expected_mse) == list(result.subcarriers)
    for key in ("w", "big"):
        true = 2 * sent[0][key] + sent[3][key]
        assert result.value[key].shape == result.subcarriers[key].shape == true.shape
        assert mse(result.value[key], true) == pytest.approx(result.expected_mse[key], rel=0.35)
    scales = {
        key: 4 * np.mean(sent[0][key] ** 2) + np.mean(sent[3][key] ** 2)
        for key in sent[0]
        if key != 7
    }
    assert np.ptp([result.expected_mse[key] / scale for key, scale in scales.items()]) < 1e-9
    assert result.value[7].shape == () and abs(result.value[7] - 1500) < 700


def test_a_journal_alone_replays_the_sums_of_a_control_that_is_gone(tilted, tmp_path):
    for file in tilted[0].folder.glob("capture.*"):
        (tmp_path / file.name).write_bytes(file.read_bytes())
    again = hil.replay(tmp_path / "capture.sigmf-meta", out=tmp_path / "again")
    live = [result.value for _, result in tilted[2].values()]
    np.testing.assert_equal(list(again.sum_values()), live)
    np.testing.assert_equal(list(tilted[0].sum_values()), live)
    for ours, theirs in zip(again.sums, tilted[0].sums, strict=True):
        assert (ours.expected_mse, ours.weights) == (theirs.expected_mse, theirs.weights)


def test_the_summary_report_and_export_show_the_control(tilted, testbed, tmp_path):
    run, weights = tilted[0], [result.weights for _, result in tilted[2].values()]
    assert 0.5 < run.summary["weights"]["b"] < 0.55
    testbed("report", run.folder, "--out", "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "Tilted, real packing" in page and "a dict of 53 entries, not rotated" in page
    testbed("export", run.folder, "calls.npz")
    table = np.load(tmp_path / "calls.npz")
    assert np.array_equal(table["weights"], weights)
    assert table["is_rotated"].tolist() == [1, 1, 0, 0, 0]
    # Half of b is lost, and half of c's numbers. With equal vectors those two errors add up.
    assert table["bias_mse"][:2] == pytest.approx([0.25 + 0.5, (0.25 + 2.25) / 2], rel=0.08)


def test_a_control_in_a_run_directory_is_never_imported(tmp_path):
    with hil.open_bench(BENCH, backend="model", out=tmp_path / "run") as bench:
        bench.sum(normal(3))
    (bench.folder / "planted.py").write_text("def control(link): pass")
    with pytest.raises(hil.InputError, match="cannot import planted"):
        hil.open_bench(
            bench.folder / "experiment.yaml", out=tmp_path / "b", control="planted:control"
        )


def test_truncation_on_the_air_leaves_out_the_notches_and_states_a_spike_truly(tmp_path):
    changes = [ECHO, "sums.control=truncated", "sums.options.threshold=0.3"]
    sent = vectors("", 4, np.random.default_rng(0), 10_000)
    with hil.open_bench(BENCH, changes, out=tmp_path / "run") as bench:
        result, magnitudes = bench.sum(sent, rotate=False), abs(bench.channels())
        spike = np.outer([1, 0, 0, 0], np.arange(5000) == 77)
        assert abs(bench.sum(spike, rotate=False).value - spike[0]).max() < 0.05
    clear = (abs(magnitudes - 0.3) > 0.02).all(axis=0)[result.subcarriers]
    meant = (sent * (magnitudes >= 0.3)[:, result.subcarriers]).sum(axis=0)
    assert clear.sum() > 2000 and mse(result.value[clear], meant[clear]) < 0.003
    assert mse(result.value, sent.sum(axis=0)) == pytest.approx(result.expected_mse, rel=0.05)


def test_a_threshold_above_every_channel_gives_only_noise_and_a_warning(tmp_path):
    changes = ["sums.control=truncated", "sums.options.threshold=3"]
    warned = pytest.warns(hil.TestbedWarning, match="only noise")
    with hil.open_bench(BENCH, changes, out=tmp_path / "run") as bench, warned:
        result = bench.sum(normal(2000))
    assert not result.weights.any() and abs(result.value).max() < 0.05
    assert result.expected_mse == pytest.approx(4, rel=0.05)


def test_the_limit_sends_the_frames_of_fades_again(tmp_path):
    changes = ["simulator.fading=rayleigh", "simulator.doppler=20", "sums.nmse_limit=-28"]
    with hil.open_bench(BENCH, changes, "model", tmp_path / "run") as bench:
        result = bench.sum(sent := normal(200_000))
    assert mse(result.value, sent.sum(axis=0)) < 4 * 10**-2.9
    # A frame passes if each Rayleigh channel's power is above the least that this limit needs.
    least = 0.25 / (4 * 10**-2.8) * 30 / 0.97e5
    run = hil.open_run(bench.folder).summary
    passed = run["frames"] / (run["frames"] + run["repeats"]["nmse_limit"])
    assert passed == pytest.approx(np.exp(-least / LOSS**2).prod(), abs=0.06)


def test_in_fading_on_the_air_the_limit_holds_at_a_good_rate_and_replays(tmp_path):
    changes = ["simulator.fading=rayleigh", "simulator.doppler=3", "sums.nmse_limit=-24"]
    with hil.open_bench(BENCH, changes, out=tmp_path / "run", capture=True) as bench:
        result = bench.sum(sent := normal(100_000))
    error = mse(result.value, sent.sum(axis=0))
    assert error < 4 * 10**-2.4 and error == pytest.approx(result.expected_mse, rel=0.2)
    assert 100_000 / result.air_time > 70_000
    again = hil.replay(bench.folder, out=tmp_path / "again")
    assert np.array_equal(*again.sum_values(), result.value)
    assert again.sums[0].repeats["nmse_limit"] > 0


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_limit_that_no_frame_meets_fails_the_call_and_not_the_bench(tmp_path, backend):
    changes = ["sums.nmse_limit=-33", "fc.lock_timeout=0.6"]
    with hil.open_bench(BENCH, changes, backend, tmp_path / "run") as bench:
        with pytest.raises(hil.RunError, match=r"of -33 dB. The best had -(29|30)\.\d dB.* noise"):
            bench.sum(normal(2000), weights=[0, 0, 0, 1])
        result = bench.sum(sent := normal(2000))
    assert mse(result.value, sent.sum(axis=0)) < 4 * 10**-3.3


def fails(link):
    return link.gains


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_control_that_raises_ends_the_bench_with_its_line(tmp_path, backend):
    line = fails.__code__.co_firstlineno + 1
    with hil.open_bench(BENCH, backend=backend, out=tmp_path / "run", control=fails) as bench:
        with pytest.raises(hil.TestbedError, match=rf"control fails failed: .*line {line}: Attr"):
            bench.sum(normal(3))
        with pytest.raises(hil.RunError, match="closed"):
            bench.channels()
    assert "control fails" in hil.open_run(bench.folder).sums[0].failure


def test_a_control_that_hangs_is_left_behind_with_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr(plugins, "LOADING_HANG", 0.1)
    monkeypatch.setattr(guard, "GRACE", 0.1)
    release, finders = threading.Event(), list(sys.meta_path)

    def hangs(link):
        release.wait(100)

    line, changes = hangs.__code__.co_firstlineno + 1, ["fc.lock_timeout=0.3"]
    with hil.open_bench(BENCH, changes, "model", tmp_path / "run", control=hangs) as bench:
        with pytest.raises(hil.RunError, match=rf"control hangs was stopped .*line {line}"):
            bench.sum(normal(3))
        assert sys.meta_path == finders
    release.set()


def test_bad_channels_and_dicts_are_refused_and_the_bench_stays_usable(tmp_path):
    cases = {
        r"channels has the shape \[3\], and must be \[4\], or \[4, 32\]": {"channels": [1] * 3},
        r"channels\[1\] is nan": {"channels": [1, np.nan, 1, 1]},
        "rotate must be True or False": {"rotate": "no"},
        "is one dict": {"vectors": state(0)},
        "has 3 items": {"vectors": [state(0)] * 3},
        r"vectors\[3\] lacks the key 'w'": {"vectors": [state(0)] * 3 + [{"v": 1}]},
    }
    with hil.open_bench(BENCH, ["fc.lock_timeout=0.1"], "model", tmp_path / "run") as bench:
        assert bench.channels() == pytest.approx(np.outer(bench.channels()[:, 0], np.ones(32)))
        assert abs(bench.channels()[:, 0]) == pytest.approx(LOSS)
        for message, arguments in cases.items():
            with pytest.raises(hil.InputError, match=message):
                bench.sum(**{"vectors": normal(3)} | arguments)
        with pytest.raises(hil.RunError, match="a node's channel is 0"):
            bench.sum(normal(3), channels=[1, 0, 1, 1])
        mixed = [{"r": x[:3000], "c": 1e-9 * x[3000:].view(complex)} for x in normal(9000)]
        result = bench.sum(mixed)
    for key, value in result.value.items():
        true = sum(x[key] for x in mixed)
        assert value.dtype == true.dtype
        assert mse(value, true) == pytest.approx(result.expected_mse[key], rel=0.1, abs=0)
