"""The check's advice for the queue, on made-up findings and then in runs."""

import json

import pytest

import hil
from hil.lab.check.findings import Radio
from hil.lab.check.judge import judge
from hil.lab.check.recommend import as_overrides
from testbed.experiment import dumps, load, override
from tests.hil.lab.check.test_judge import BENCH, UNLOCKED, clock, found

USB = [Radio(label=x, attribute_time=5e-4, block_time=1.3e-3) for x in ("fc", "a")]


def advised(allan, *changes, **faults):
    """The bench with the advice taken, and the row of its queue before that."""
    bench = override(BENCH, changes)
    verdict = judge(bench, found(every={"clock": clock(allan)}, radios=USB, delay=None, **faults))
    (row,) = [row for row in verdict.rows if row.check == "queue"]
    return override(bench, as_overrides(bench, verdict.recommended)), row


@pytest.mark.parametrize(
    ("allan", "changes", "queue"),
    [
        (1e-10, [], (4096, 12)),
        (1e-10, ["air.tx_buffers=40"], (4096, 12)),
        (1e-10, ["air.block=16384"], (16384, 4)),
        (1e-10, ["air.block=65536"], (16384, 4)),
        (1e-10, ["air.block=2048"], (4096, 12)),
        (1e-10, ["air.sample_rate=10 MHz"], (32768, 14)),
        (2.5e-10, ["air.block=16384"], (4096, 12)),
        (4e-10, [], (4096, 6)),
        (1e-9, [], (4096, 4)),
        (1e-9, ["air.block=16384", "air.tx_buffers=12"], (4096, 4)),
        (1e-9, ["air.block=16384", "air.step_rate=6500"], (16384, 4)),
        (3e-9, ["air.access=orthogonal"], (4096, 12)),
    ],
)
def test_the_queue_follows_the_clocks_and_the_advice_is_final(allan, changes, queue):
    bench, row = advised(allan, *changes)
    assert (bench.air.block, bench.air.tx_buffers) == queue
    assert (row.status == "ok") == (bench == override(BENCH, changes))
    taken = [f"air.block={queue[0]}", f"air.tx_buffers={queue[1]}"]
    assert advised(allan, *changes, *taken)[1].status == "ok"


def test_the_receiver_gets_as_long_a_queue():
    assert advised(1e-10, "air.rx_buffers=4")[0].air.rx_buffers == 12


def test_a_host_that_slips_keeps_a_long_queue():
    assert advised(1e-10, "air.tx_buffers=20", overflows=1)[0].air.tx_buffers == 20


def test_a_clock_that_is_unknown_or_wild_gets_no_longer_queue():
    bench, row = advised(1e-10, b=UNLOCKED | {"pilot_snr": 10.0})
    assert (bench.air, row.status) == (BENCH.air, "-")
    assert advised(1e-10, "air.tx_buffers=12", b=UNLOCKED)[0].air == BENCH.air


def test_with_its_advice_stalls_erase_nothing(testbed, tmp_path):
    bench = ["simulator.clock_allan_deviation=1e-10", "nodes.c=null", "nodes.d=null"]
    bench += ["simulator.clock_drift=10", "seed=5"]  # The drift looks like 1e-9 at 0.1 s.
    bench += ["simulator.attribute_time=0.5 ms", "simulator.block_time=1.3 ms"]
    (tmp_path / "bench.yaml").write_text(dumps(load(None, bench)))
    advice = testbed("check", "bench.yaml", "--out", "out").partition("Recommended:")[2]
    saved = json.loads((tmp_path / "out/check.json").read_text())
    (cost,) = [x["cost"] for x in saved["delay_costs"] if abs(x["delay"] - saved["delay"]) < 2e-3]
    assert saved["passed"] and cost == pytest.approx(1 - saved["coherence"], abs=0.002)
    stalls = [
        f"{{kind: stall, node: {node}, at: {at}, duration: {duration}}}"
        for node, at, duration in [("a", 0.15, 0.015), ("fc", 0.3, 0.015), ("b", 0.45, 0.04)]
    ]
    faults = ["--set", f"simulator.faults=[{', '.join(stalls)}]", "--set", "steps=4000"]
    testbed("run", "bench.yaml", "--out", "before", *faults)
    testbed("run", "bench.yaml", "--out", "after", *faults, *advice.splitlines()[1].split())
    before, after = (hil.open_run(tmp_path / name) for name in ("before", "after"))
    assert before.erased.any() and not after.erased.any()
    assert after.summary["coherence"] > 0.99
