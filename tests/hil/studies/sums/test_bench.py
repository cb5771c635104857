"""`hil.open_bench`, against the sum by wire and against the noise that theory allows."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hil
from hil.runs.writing.sums import gather, spread
from rigs.sums import BENCH, ECHO, KINDS, vectors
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
        "the limit is 10,000,000": (np.broadcast_to(1.0, (4, 10**7 + 1)),),
    }
    with hil.open_bench(BENCH, backend="model", out=tmp_path / "run") as bench:
        for message, arguments in cases.items():
            with pytest.raises(hil.InputError, match=message):
                bench.sum(*arguments)
        assert bench.sum([[1], [2], [3], [4]]).value == pytest.approx([10], rel=0.1)
        assert not bench.sum(np.zeros((4, 3))).value.any()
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


def test_a_node_that_stays_away_is_named_or_left_out(tmp_path):
    changes = [
        faults("kind: radio-unplugged, at: 0.06, node: c, duration: 60"),
        "fc.lock_timeout=1",
    ]
    with hil.open_bench(BENCH, changes, out=tmp_path / "run") as bench:
        nmse, _, result = decibels(bench, normal(20_000), partial=True)
        assert result.nodes == ["a", "b", "d"] and nmse < -30
        with pytest.raises(hil.RunError, match=r"(?s)node c.*partial=True"):
            bench.sum(normal(100))
        assert bench.sum(normal(100), partial=True).air_time < 0.06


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
    assert abs(spread(spike, seed)).max() <= (2 / length) ** 0.5 + 1e-12
    assert gather(spread(spike, seed), seed) == pytest.approx(spike, abs=1e-12)
