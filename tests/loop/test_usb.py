"""USB that takes time and hosts that stall, on a simulated clock."""

import numpy as np
import pytest

from rigs.overrides import USB, stalls
from rigs.recovery import underflows
from tests.helpers import faults


@pytest.fixture(scope="module")
def stalled(simulate, libiio):
    return simulate("steps=5500", *USB, stalls(0.12))


def test_nodes_join_with_no_underflow(stalled):
    assert underflows(stalled)[0] == 0
    assert not [e for e in stalled.events() if e.kind in ("dropped", "not locked") and not e.time]


def test_a_stall_costs_one_underflow_and_one_lock(stalled):
    events = [event.kind for event in stalled.events()]
    assert events.count("fault") == 7
    assert 4 <= underflows(stalled)[1] <= 7  # the queue outlasts a stall that begins just so
    assert events.count("dropped") <= 7 and "not locked" not in events
    assert not stalled.erased[-300:].any()


def test_it_tracks_on_blocks_of_2048(simulate, libiio, stalled):
    run = simulate("steps=3000", *USB, "air.block=2048")
    assert underflows(run) == (0, 0)
    assert run.summary["erased_fraction"] < 0.01 and run.summary["coherence"] >= 0.975
    at_4096 = stalled.expected_mse[(stalled.time > 0.02) & (stalled.time < 0.1)]
    assert run.summary["expected_mse"] <= 1.02 * at_4096.mean()


def test_lockstep_charges_usb_too(simulate):
    bench = ("steps=600", "nodes.d=null", "nodes.c=null", "air.block=2048", "air.tx_buffers=3")
    delays = [
        simulate(*bench, f"simulator.block_time={time}").summary["feedback_delay"]
        for time in (0, "1.9 ms")
    ]
    assert 0 < delays[1] - delays[0] < 2.1e-3  # the block comes 1.9 ms later, in whole frames


def test_the_fusion_center_stalls_for_80_ms_twice_a_second(simulate):
    run = simulate("steps=33000", faults("kind: stall, node: fc, every: 0.5, duration: 0.08"))
    summary, kinds = run.summary, [event.kind for event in run.events()]
    starts = [event.time for event in run.events() if event.kind == "fault"]
    assert min(np.diff(starts)) < 0.08  # two of them run into one another
    assert "interference" not in kinds and summary["erased_steps"] == 0
    assert summary["coherence"] >= 0.92 and summary["mse_over_ideal"] <= 1.15
    assert 0.9 <= summary["mse_over_expected"] <= 1.1
    assert 0.05 < summary["late_fraction"] < 0.25
    assert np.isclose(summary["feedback_delay"], 0.022, atol=0.005)
