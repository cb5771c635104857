"""`hil.open_bench`, against the sum by wire and against the noise that theory allows."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hil
from rigs.overrides import SHARED_CLOCK, clocks
from rigs.sums import BENCH, ECHO, KINDS, vectors
from testbed.rotation import rotate, unrotate
from tests.helpers import alive, children, faults, wait_for

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")


def decibels(bench, sent, **options):
    """The NMSE, the error over the expected error, and the result."""
    result = bench.sum(sent, **options)
    true = (sent.T * options.get("weights", 1))[:, [x in result.nodes for x in bench.nodes]].sum(1)
    error = np.mean(abs(result.value - true) ** 2)
    return *10 * np.log10([error / np.mean(abs(true) ** 2), error / result.expected_mse]), result


def normal(length, seed=0):
    return np.random.default_rng(seed).normal(size=(4, length))


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    """A bench with an echo that has added vectors of every kind, and its results."""
    folder, rng = tmp_path_factory.mktemp("sums") / "run", np.random.default_rng(0)
    with hil.open_bench(BENCH, [ECHO], out=folder, capture=True) as bench:
        results = {kind: decibels(bench, vectors(kind, 4, rng, 20_000)) for kind in ("", *KINDS)}
        twisted = 1e-9 * (normal(999) + 1j * normal(999, 1))
        results["complex"] = decibels(bench, twisted, weights=np.array([1, -2, 1j, 0]))
    return hil.open_run(folder), results


def test_every_kind_of_vector_is_added_and_its_error_is_stated_truly(captured):
    for kind, (nmse, over_expected, _) in captured[1].items():
        assert nmse < -28 if kind == "complex" else nmse < -31, kind
        assert abs(over_expected) < (3 if "32" in kind else 1), kind
    assert 20_000 / captured[1][""][2].air_time > 100_000
    assert captured[1]["32 numbers"][2].air_time < 0.06


def test_the_weakest_node_is_at_its_limit_and_none_is_above_it(captured):
    assert 0.85e5 < max(captured[0].sums[0].measured_power.values()) <= 1e5
    assert not [event for event in captured[0].events() if event.kind == "clipping"]


def test_a_capture_replays_to_the_same_sums(captured, tmp_path):
    again = hil.replay(captured[0].folder, out=tmp_path / "again")
    live = [result for *_, result in captured[1].values()]
    for value, call, result in zip(again.sum_values(), again.sums, live, strict=True):
        assert np.array_equal(value, result.value) and call.expected_mse == result.expected_mse


def test_the_calls_are_summed_up_reported_and_exported(captured, testbed, tmp_path):
    run = captured[0]
    assert run.summary["calls"] == 6 and run.summary["simulated"]
    assert run.summary["nmse_db"] == pytest.approx(run.summary["expected_nmse_db"], abs=0.5)
    testbed("report", run.folder, "--out", "page.html")
    assert "Numbers a second" in (tmp_path / "page.html").read_text()
    testbed("export", run.folder, "calls.csv")
    table = np.genfromtxt(tmp_path / "calls.csv", delimiter=",", names=True)
    assert table["length"].tolist() == [20_000] * 4 + [32, 999]
    assert "hil.open_bench" in testbed("run", run.folder / "experiment.yaml", status=2)


def test_the_summary_of_a_closed_bench_is_complete_with_its_snr_and_powers(captured):
    summary = captured[0].summary
    assert summary["complete"] and summary["snr_db"] == pytest.approx(-summary["nmse_db"], abs=1)
    assert 0.8e5 < summary["measured_power"]["d"] <= 1e5
    # This is the manual's formula, for a node that is nearly at its limit.
    experiment = captured[0].experiment
    at_limit = 1 + experiment.nodes[3].tx_gain - 0.92 - experiment.air.headroom
    assert summary["tx_power_dbm"]["d"] == pytest.approx(at_limit - 0.5, abs=0.5)


def test_a_seed_repeats_its_numbers(captured, tmp_path):
    with hil.open_bench(BENCH, [ECHO], out=tmp_path / "run") as bench:
        first = bench.sum(vectors("", 4, np.random.default_rng(0), 20_000))
    assert np.array_equal(first.value, captured[1][""][2].value)


@pytest.mark.parametrize("packing", ["real", "complex"])
def test_the_model_has_the_noise_that_theory_gives(tmp_path, packing):
    with hil.open_bench(BENCH, {"sums.packing": packing}, "model", tmp_path / "run") as bench:
        nmse, over_expected, _ = decibels(bench, normal(50_000))
    each = (
        1e5 / 4**2 / 30 / (2 if packing == "complex" else 1)
    )  # the farthest node, on a subcarrier
    assert nmse == pytest.approx(10 * np.log10(0.5 / 2 / (4 * each)), abs=0.3)
    assert abs(over_expected) < 0.1
    # Each node inverts its path loss, and the farthest is nearly at its limit.
    powers = list(hil.open_run(bench.folder).summary["measured_power"].values())
    assert powers == pytest.approx(0.95e5 * (np.array([2, 2.7, 3.3, 4]) / 4) ** 2, rel=0.05)


def test_bad_vectors_are_refused_and_the_bench_stays_usable(tmp_path):
    with_nan = normal(9)
    with_nan[2, 5] = np.nan
    cases = {
        r"vectors\[2, 5\] is nan": (with_nan,),
        r"must be \[4, length\]": (normal(9)[:3],),
        "length 1 or more": (normal(0),),
        "different lengths": ([[1], [1, 2], [1], [1]],),
        "must hold numbers": ([["a"]] * 4,),
        r"weights\[1\] is inf": (normal(9), [1, np.inf, 1, 1]),
        "weights has the shape": (normal(9), [1, 2]),
        "vectors has masked values": (list(np.ma.masked_less(normal(9), 0)),),
        "has masked values; fill": ([[1, np.ma.masked]] * 4,),
        "weights has masked values": (normal(9), [1, np.ma.masked, 1, 1]),
        r"vectors\[0, 0\] times its weight is 1e\+160": (np.full((4, 9), 1e80), [1e80] * 4),
        "partial must be True or False, and is 'no'": (normal(9), None, "no"),
        "the limit is 10,000,000": (np.broadcast_to(1.0, (4, 10**7 + 1)),),
    }
    with hil.open_bench(BENCH, backend="model", out=tmp_path / "run") as bench:
        for message, arguments in cases.items():
            with pytest.raises(hil.InputError, match=message):
                bench.sum(*arguments)
        assert bench.sum([[1], [2], [3], [4]]).value == pytest.approx([10], rel=0.1)
        assert not bench.sum(np.zeros((4, 3))).value.any()
        for partial in (1, np.True_, 0):
            huge = bench.sum(np.full((4, 1), 1e49), [1e50] * 4, partial)
            assert huge.value == pytest.approx([4e99], rel=0.1)
    with pytest.raises(hil.RunError, match="closed"):
        bench.sum(normal(3))
    with pytest.raises(hil.InputError, match="coherent"):
        hil.open_bench(BENCH, {"air.access": "orthogonal"})


def test_a_weak_link_gets_a_warning_with_the_decibels_that_are_missing(tmp_path):
    with hil.open_bench(out=tmp_path / "run") as bench:
        with pytest.warns(hil.TestbedWarning, match=r"(19|2[0-3]) dB are missing.*Node d"):
            assert abs(decibels(bench, normal(5000))[1]) < 1
        with warnings.catch_warnings(action="error"):
            bench.sum(normal(5000))
    assert any("dB are missing" in text for text in hil.open_run(bench.folder).warnings)


def test_unsteady_phases_get_a_warning_and_a_true_error(tmp_path):
    changes = {"sums.packing": "complex", "simulator.clock_allan_deviation": 1e-9}
    warned = pytest.warns(hil.TestbedWarning, match="phases are too unsteady")
    with hil.open_bench(BENCH, changes, out=tmp_path / "run") as bench, warned:
        assert abs(decibels(bench, normal(40_000))[1]) < 1


def test_fading_on_perfect_clocks_is_blamed_on_the_channel(tmp_path):
    changes = ["simulator.fading=rayleigh", "simulator.doppler=15", *SHARED_CLOCK]
    warned = pytest.warns(hil.TestbedWarning, match="moving channel")
    with hil.open_bench(BENCH, changes, out=tmp_path / "run") as bench, warned:
        assert abs(decibels(bench, normal(20_000))[1]) < 1
    assert not any("clocks" in text for text in hil.open_run(bench.folder).warnings)


@pytest.mark.parametrize(
    "changes",
    [["fc.rx_gain=62"], ["fc.rx_gain=68", "air.pilot_backoff=14"]],
    ids=["pilots", "numbers"],
)
def test_a_receiver_that_clips_gives_a_true_sum_and_the_gain_to_use(tmp_path, changes):
    with (
        pytest.warns(hil.TestbedWarning, match=r"Set fc.rx_gain to [456]\d"),
        hil.open_bench(BENCH, changes, out=tmp_path / "run", capture=True) as bench,
    ):
        nmse, over_expected, result = decibels(bench, normal(10_000)[0] + 0.05 * normal(10_000, 1))
    assert nmse < -33 and abs(over_expected) < 0.5
    if len(changes) > 1:  # Pilots that clip have been turned down before the first call.
        assert hil.open_run(bench.folder).summary["repeats"]["clipping"] > 0
    with pytest.warns(hil.TestbedWarning, match="clips"):
        (again,) = hil.replay(bench.folder, out=tmp_path / "again").sum_values()
    assert np.array_equal(again, result.value)


@pytest.mark.parametrize("packing", ["real", "complex"])
def test_the_model_applies_the_error_of_its_channel_estimates(tmp_path, packing):
    changes = {"sums.packing": packing, "simulator.channel_error": 0.03}
    warned = pytest.warns(hil.TestbedWarning, match="simulator.channel_error")
    with hil.open_bench(BENCH, changes, "model", tmp_path / "run") as bench, warned:
        nmse, over_expected, _ = decibels(bench, normal(800_001))
    # A channel of 1 is inverted by its best linear estimate. One axis sees only the real part.
    estimates = 0.97 + np.sqrt(0.03 * 0.97 / 2) * normal(100_000).view(complex)
    misses = 1 / estimates - 1
    theory = np.mean(abs(misses if packing == "complex" else misses.real) ** 2)
    assert nmse == pytest.approx(10 * np.log10(theory), abs=0.4)
    assert abs(over_expected) < 0.1


@pytest.mark.parametrize(("interval", "call"), [(None, 2), (0.001, 6)])
def test_a_warning_names_the_call_at_which_the_trace_ran_out(tmp_path, interval, call):
    np.save(tmp_path / "trace.npy", np.full((20, 4), 0.3 + 0.1j))
    trace = {"trace": str(tmp_path / "trace.npy"), "interval": interval}
    changes = {f"simulator.channels.{key}": value for key, value in trace.items()}
    # A call of 30 numbers takes one frame of 4.096 ms, and the rows last 2.7 ms or 19 ms.
    warned = pytest.warns(hil.TestbedWarning, match=f"ran out at call {call}:")
    with hil.open_bench(BENCH, changes, "model", tmp_path / "run") as bench, warned as given:
        for _ in range(10):
            bench.sum(normal(30))
    assert len(given) == 1


def test_small_numbers_that_are_lost_beside_large_ones_get_a_warning(tmp_path):
    with hil.open_bench(BENCH, backend="model", out=tmp_path / "run") as bench:
        with warnings.catch_warnings(action="error"):
            for kind in KINDS:
                bench.sum(vectors(kind, 4, np.random.default_rng(0), 4000))
        with pytest.warns(hil.TestbedWarning, match="of the sum's 4,004 numbers .* are lost"):
            bench.sum(np.c_[np.full((4, 4), 500), 0.03 * normal(4000)])


_TWO_CALLS = """
import sys, hil
bench = hil.open_bench(sys.argv[1], out="run")
print(bench.sum([[1]] * 4).nodes, flush=True)
input()
bench.sum([[1]] * 4)
"""


def test_a_call_that_meets_a_killed_fusion_center_is_counted(tmp_path):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", _TWO_CALLS, str(BENCH)]
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        process.stdout.readline()
        os.kill(children(process)["the fusion center"], signal.SIGKILL)
        assert b"was killed" in process.communicate(b"\n", timeout=100)[1]
    run = hil.open_run(tmp_path / "run")
    assert [run.summary[key] for key in ("calls", "failed_calls", "complete")] == [2, 1, False]
    assert "was killed" in run.sums[1].failure


def test_a_bench_needs_no_folder_to_work_in_and_no_short_tmpdir(tmp_path, monkeypatch):
    long = tmp_path / ("long" * 40)
    long.mkdir()
    monkeypatch.setenv("TMPDIR", str(long))
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.chdir("/proc")  # Not even root can write there.
    with pytest.warns(hil.TestbedWarning, match="the run directory is"):
        bench = hil.open_bench(BENCH, backend="model")
    with bench:
        assert decibels(bench, normal(1000))[0] < -30
    assert bench.folder.parent == long and hil.open_run(bench.folder).summary["calls"] == 1


_FORKING = """
import os, sys, hil
with hil.open_bench(sys.argv[1], backend="model") as bench:
    for way in ("close", "leave the with"):
        if not os.fork():
            try:
                bench.sum([[1]] * 4)
            except hil.RunError as error:
                print(error, flush=True)
            if way == "close":
                bench.close()
            sys.exit()
        assert os.wait()[1] == 0
        assert not (bench.folder / "summary.json").exists()
        print(round(bench.sum([[1]] * 4).value[0]), flush=True)
print(hil.open_run(bench.folder).summary["calls"])
"""


def test_a_forked_copy_can_neither_use_nor_end_the_bench(tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", _FORKING, str(BENCH)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    lines = done.stdout.splitlines()
    assert not done.stderr and lines[1::2] == ["4", "4"] and lines[-1] == "2"
    assert all("is a fork" in line for line in lines[:4:2])


def test_no_fault_makes_a_sum_wrong(tmp_path):
    trouble = faults(
        "kind: underflow, at: 0.06, node: b, samples: 4, flag: false",
        "kind: phase-step, at: 0.15, node: a, phase: 60",
        "kind: interference, at: 0.25, level: 15, duration: 0.02",
        "kind: underflow, at: 0.33, node: c, samples: 700",
        "kind: late-commands, at: 0.5, node: d, delay: 0.02, duration: 0.03",
        "kind: overflow, at: 0.62, samples: 3000, flag: false",
    )
    with hil.open_bench(BENCH, [trouble], out=tmp_path / "run") as bench:
        nmse, over_expected, result = decibels(bench, normal(90_000))
    assert nmse < -33 and abs(over_expected) < 0.5 and result.air_time > 0.7
    repeats = json.loads((bench.folder / "sums.jsonl").read_text())["repeats"]
    assert {"slip", "misaligned", "interference", "slow_link"} <= set(repeats)


@pytest.mark.parametrize(("node", "largest"), [("fc", 1), ("a", 30)])
def test_a_jump_that_the_whole_sum_shares_is_seen(tmp_path, node, largest):
    # Each step falls among the numbers of a frame, and is too small to cost a lock.
    steps = faults(
        f"kind: phase-step, at: 0.079, node: {node}, phase: 50",
        f"kind: frequency-step, at: 0.13, node: {node}, frequency: 45",
    )
    with hil.open_bench(BENCH, [steps], out=tmp_path / "run") as bench:
        nmse, over_expected, _ = decibels(
            bench, normal(30_000), weights=np.array([largest, 1, 1, 1])
        )
    assert nmse < -34 and abs(over_expected) < 0.3
    assert hil.open_run(bench.folder).summary["repeats"]["jump"] >= 2


def test_small_vectors_keep_their_weight_on_poor_clocks(tmp_path):
    sent = normal(150_000) * [[1], [1], [0.3], [0.1]]
    with hil.open_bench(BENCH, [clocks(1e-9)], out=tmp_path / "run") as bench:
        weights = np.linalg.lstsq(sent.T, bench.sum(sent).value, rcond=None)[0]
    assert weights == pytest.approx(1, abs=0.01)


def test_a_node_that_stays_away_is_named_or_left_out(tmp_path):
    changes = [
        faults("kind: radio-unplugged, at: 0.06, node: c, duration: 60"),
        "fc.lock_timeout=1",
    ]
    with hil.open_bench(BENCH, changes, out=tmp_path / "run", capture=True) as bench:
        nmse, _, result = decibels(bench, normal(20_000), partial=True)
        assert result.nodes == ["a", "b", "d"] and nmse < -30
        with pytest.raises(hil.RunError, match=r"(?s)node c.*partial=True"):
            bench.sum(normal(100))
        assert bench.sum(normal(100), partial=True).air_time < 0.06
        bench.sum(np.zeros((4, 7)))

    # The journal alone must give the call that failed, and the last one, of zeros.
    run = hil.open_run(bench.folder)
    calls, values = run.sums, list(run.sum_values())
    (bench.folder / "format.json").unlink()
    again = hil.replay(bench.folder / "capture.sigmf-meta", out=tmp_path / "again")
    assert [(x.call, x.failure) for x in again.sums] == [(x.call, x.failure) for x in calls]
    assert [x.tolist() for x in again.sum_values()] == [x.tolist() for x in values]
    assert [len(x) for x in values] == [20_000, 100, 7] and again.summary["failed_calls"] == 1


def test_a_killed_program_leaves_no_process_of_its_bench(tmp_path):
    program = f"import hil; bench = hil.open_bench({str(BENCH)!r}); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as process:
        process.stdout.readline()
        pids = list(children(process).values())
        process.kill()
    assert len(pids) >= 3
    wait_for(lambda: not any(map(alive, pids)))


@given(st.integers(1, 300), st.integers(0, 2**63 - 1))
def test_spreading_is_a_rotation_that_leaves_no_peak(length, seed):
    spike = np.eye(length)[seed % length]
    assert abs(rotate(spike, seed)).max() <= (2 / length) ** 0.5 + 1e-12
    assert unrotate(rotate(spike, seed), seed) == pytest.approx(spike, abs=1e-12)
