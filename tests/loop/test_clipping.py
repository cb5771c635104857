"""A receiver that clips says so, and the gain that it advises is a cure."""

import re

import pytest

import hil
from hil.runs.reading.run import Run
from rigs.sums import BENCH
from testbed.errors import RunError
from tests.helpers import events, faults


def advised(text):
    return "fc.rx_gain=" + re.search(r"Set fc.rx_gain to (\d+)", text)[1]


def test_clipping_is_the_cause_and_the_advised_gain_cures_it(simulate):
    run = simulate("fc.rx_gain=71", "steps=1500")
    assert list(run.summary["erased_by"]) == ["clipping"]
    assert not events(run.folder, "interference") and "carrier" not in " ".join(run.warnings)
    erased = next(text for text in run.warnings if "were erased" in text)
    assert advised(erased) == advised(run.warnings[0])
    cured = simulate(advised(erased), "steps=1500")
    assert not cured.warnings and not cured.erased.any()
    assert cured.summary["expected_mse"] < 1.1 * cured.summary["ideal_mse"]


def test_a_bench_that_clips_too_much_to_lock_is_told_its_gain(simulate):
    bench = ("nodes.*.distance=0.1", "fc.lock_timeout=0.5", "steps=300")
    with pytest.raises(RunError, match="the receiver clips") as failure:
        simulate(*bench, "fc.rx_gain=71")
    cured = simulate(*bench, advised(str(failure.value)))
    assert not events(cured.folder, "clipping") and not cured.erased.any()


def test_a_node_that_rejoins_a_clipping_receiver_is_no_interference(simulate):
    slip = faults("kind: underflow, at: 0.05, node: a")
    run = simulate("nodes.a.distance=1.5", "fc.rx_gain=71", slip, "steps=2000")
    assert next(iter(run.summary["erased_by"])) == "clipping"
    assert "interference" not in run.summary["erased_by"]


def test_interference_that_clips_is_still_interference(simulate):
    run = simulate(faults("kind: interference, at: 0.1, level: 40, duration: 0.08"), "steps=1500")
    assert events(run.folder, "clipping")
    assert next(iter(run.summary["erased_by"])) == "interference"


@pytest.mark.filterwarnings("ignore")
def test_sums_are_told_a_gain_that_cures_them(tmp_path):
    def notices(gain):
        with hil.open_bench(BENCH, [gain], out=tmp_path / gain) as bench:
            bench.sum([[1.0] * 3000] * 4)
        return [x.text for x in Run(tmp_path / gain).events() if x.code == "clipping"]

    assert not notices(advised(notices("fc.rx_gain=62")[0]))
