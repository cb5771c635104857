"""`bench.ask`, with real processes for the programs."""

from pathlib import Path

import numpy as np
import pytest

import hil

SUMS = Path(__file__).parents[4] / "examples/sums.yaml"
PROGRAMS = """\
import os, time
import numpy as np

class Scaled:
    def __init__(self, name, factor=1.0):
        self.name, self.factor, self.calls = name, factor, 0

    def __call__(self, message):
        self.calls += 1
        if not isinstance(message, dict):
            return self.factor * message
        fault = int(message.pop("fault", 0)) if self.name == "b" else 0
        if fault == 1:
            raise ValueError("no data")
        if fault == 2:
            sum(range(10**15))  # This holds the GIL.
        if fault == 3:
            os.abort()
        if fault == 4:
            return {"x": [np.nan]}
        if fault == 5:
            return np.ones(3)
        return {"x": self.factor * message["x"], "calls": self.calls}
"""
X = np.random.default_rng(0).normal(size=(40, 50))


def opened(folder, *changes, **options):
    (folder / "programs.py").write_text(PROGRAMS)
    (folder / "bench.yaml").write_text(SUMS.read_text())
    changes = ["node_count=2", "nodes.*.program=programs:Scaled", *changes]
    return hil.open_bench(folder / "bench.yaml", ["nodes.b.options.factor=-3", *changes], **options)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder, changes = (
        tmp_path_factory.mktemp("model"),
        ["simulator=null", "nodes.*.power_limit=1e12"],
    )
    with opened(
        folder, *changes, "fc.lock_timeout=2", backend="model", out=folder / "run"
    ) as bench:
        yield bench


def test_on_the_air_a_call_gives_what_sum_gives_for_the_same_vectors_and_replays(tmp_path):
    weights = [0.5, 2.0]
    with opened(tmp_path, out=tmp_path / "asked", capture=True) as bench:
        asked = bench.ask(X, weights)
        mixed = bench.sum([X[0], X[1]])  # The nodes must not send their own vectors again.
    with opened(
        tmp_path, "nodes.*.program=null", "nodes.b.options=null", out=tmp_path / "r"
    ) as bench:
        summed = bench.sum([X.ravel(), -3 * X.ravel()], weights)
    assert asked.value.shape == X.shape and asked.air_time == summed.air_time
    assert asked.value.ravel() == pytest.approx(summed.value, abs=0.1 * asked.expected_mse**0.5)
    assert np.mean((asked.value + 5.5 * X) ** 2) == pytest.approx(asked.expected_mse, rel=0.3)
    assert mixed.value == pytest.approx(X[0] + X[1], abs=0.1)
    again = hil.replay(tmp_path / "asked", out=tmp_path / "again")
    assert np.array_equal(next(again.sum_values()).ravel(), asked.value.ravel())


def test_dicts_and_complex_weights_arrive_and_a_program_keeps_its_state(model):
    first, second = (model.ask({"x": 1e-6 * X}, [1j, 2]).value for _ in range(2))
    assert first["x"] == pytest.approx((1j - 6) * 1e-6 * X, abs=1e-8)
    assert second["calls"] - first["calls"] == pytest.approx(2 + 1j, abs=0.01)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (1, r"programs:Scaled failed: .*programs.py, line 14: ValueError: no data"),
        (2, r"programs:Scaled did not return within 2 s, at .*programs.py, line 16,"),
        (3, r"programs:Scaled was killed by signal 6 .*, at .*programs.py, line 18"),
        (4, r"programs:Scaled \(.*programs.py, line 8\): its result\['x'\]\[0\] is nan"),
    ],
)
def test_a_program_that_fails_is_named_with_its_line_and_left_out(model, fault, words):
    with pytest.warns(hil.TestbedWarning, match=f"node b: call .* leaves it out: program {words}"):
        result = model.ask({"x": X, "fault": fault}, partial=True)
    assert result.nodes == ["a"] and result.weights == pytest.approx([1, 0])
    assert result.value["x"] == pytest.approx(X, abs=0.01)
    assert model.ask({"x": X}).value["x"] == pytest.approx(-2 * X, abs=0.01)


def test_without_partial_the_call_fails_and_is_logged(model):
    with pytest.raises(hil.RunError, match=r"^node b: .* line 14: ValueError.*\nWith partial=True"):
        model.ask({"x": X, "fault": 1})
    with pytest.raises(hil.UserCodeError, match="a's result is a dict and node b's result is not"):
        model.ask({"x": X, "fault": 5}, partial=True)
    assert "line 14" in hil.open_run(model.folder).sums[-2].failure


@pytest.mark.parametrize("message", [None, "text", {"x": object()}, np.array([{}]), {1.5: X}])
def test_a_message_holds_only_numbers(model, message):
    with pytest.raises(hil.InputError, match=r"^message"):
        model.ask(message)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("nodes.a.options.facter=2", "node a: .* could not be loaded: .*line 5: TypeError.*facter"),
        ("nodes.a.program=programs:time", "programs:time is not a class"),
    ],
)
def test_a_program_that_cannot_be_loaded_keeps_the_bench_from_opening(change, words, tmp_path):
    changes = [change, "simulator=null", "nodes.b.program=null", "nodes.b.options=null"]
    with pytest.raises(hil.UserCodeError, match=words):
        opened(tmp_path, *changes, backend="model", out=tmp_path / "run")
    assert "node a: program" in hil.open_run(tmp_path / "run").summary["failure"]
