"""Every kind of fault on the loopback backend: noticed, logged, and recovered from."""

import numpy as np
import pytest

from rigs.recovery import recovery_times
from testbed.frame import Layout
from tests.helpers import faults

SLIPS = [
    "kind: underflow, node: b, samples: 5000",
    "kind: overflow, samples: 3000",
    "kind: underflow, node: d, frames: 1, flag: false",
    "kind: overflow, frames: 1, flag: false",
    "kind: underflow, node: a, samples: 24, flag: false",
    "kind: underflow, node: b, samples: 256, flag: false",
]
OTHERS = {
    "kind: node-dies, node: b, duration: 0.35": "lost",
    "kind: radio-hangs, node: c, duration: 0.2": "dropped",
    "kind: radio-unplugged, node: a, duration: 0.2": "radio",
    "kind: radio-unplugged, node: fc, duration: 0.2": "radio",
    "kind: radio-hangs, node: fc, duration: 0.3": "overflow",
    "kind: late-commands, node: b, delay: 0.05, duration: 0.2": "fault",
    "kind: lost-commands, node: d, duration: 0.5": "dropped",
    "kind: phase-step, node: b, phase: 150": "jump",
    "kind: frequency-step, node: d, frequency: 700": "dropped",
    "kind: fade, node: b, level: 40, duration: 0.2": "dropped",
    "kind: interference, level: 20, duration: 0.1": "interference",
}


def scheduled(each, every):
    return faults(*(f"{fault}, at: {0.1 + every * k}" for k, fault in enumerate(each)))


def between(run, start, end):
    return (run.time >= start) & (run.time < end)


def misfits(run):
    """Of each step that was measured: its squared error over the noise that the filter was told."""
    return (abs(run.received - run.effective_gain * run.theta) ** 2 / run.noise_variance)[
        ~run.erased
    ]


def honesty(run, steps):
    return np.mean(abs(run.estimate - run.theta)[steps] ** 2) / run.expected_mse[steps].mean()


@pytest.fixture(scope="module")
def slipping(simulate):
    return simulate("steps=13500", scheduled(SLIPS, 0.4))


@pytest.mark.parametrize("number", range(len(SLIPS)))
def test_a_slip_is_noticed_and_tracking_is_back_within_200_ms(slipping, number):
    start = 0.1 + 0.4 * number
    assert any(e.kind == "dropped" and start <= e.time < start + 0.05 for e in slipping.events())
    assert slipping.erased[between(slipping, start, start + 0.05)].any()
    after = between(slipping, start + 0.2, start + 0.39)
    assert not slipping.erased[after].any() and abs(slipping.channel[after]).min() > 0.1
    assert slipping.expected_mse[after].mean() < 0.04
    assert honesty(slipping, after) == pytest.approx(1, abs=0.15)


def test_no_wrong_step_gets_through_a_slip(slipping):
    surprise = abs(slipping.estimate - slipping.theta) ** 2 / slipping.expected_mse
    assert surprise.max() < 14  # an exponential variable passes this once in a million
    erased = np.flatnonzero(slipping.erased)
    assert slipping.estimate[erased] == pytest.approx(0.95 * slipping.estimate[erased - 1])
    assert slipping.expected_mse[erased] == pytest.approx(
        0.9025 * slipping.expected_mse[erased - 1] + 0.0975
    )
    assert slipping.summary["erased_fraction"] < 0.12


def test_time_counts_the_samples_that_an_overflow_lost(slipping):
    unbroken = Layout(slipping.experiment.air, 4).step_times(np.array([13499]))[0]
    assert slipping.time[-1] == pytest.approx(unbroken + (3000 + 4096) / 1e6, abs=2e-5)


@pytest.fixture(scope="module")
def troubled(simulate):
    return simulate("steps=47000", scheduled(OTHERS, 0.8))


@pytest.mark.parametrize("number, logged", list(enumerate(OTHERS.values())))
def test_a_fault_is_logged_and_all_nodes_come_back(troubled, number, logged):
    start = 0.1 + 0.8 * number
    kinds = {e.kind for e in troubled.events() if e.time and start - 0.25 <= e.time < start + 0.55}
    assert logged in kinds
    after = between(troubled, start + 0.68, start + 0.78)
    assert not troubled.erased[after].any() and abs(troubled.channel[after]).min() > 0.1
    assert troubled.expected_mse[after].mean() < 0.042


def test_the_others_keep_tracking_with_a_dead_nodes_power(troubled):
    dead = between(troubled, 0.2, 0.44)
    assert not troubled.erased[dead].any() and not troubled.gains[dead, 1].any()
    assert (abs(troubled.gains[dead]) ** 2 @ [1.5, 1.05, 1.3, 1.1]).min() > 250  # they had 150
    assert honesty(troubled, ~troubled.erased) == pytest.approx(1, abs=0.05)


def test_with_no_node_left_the_filter_predicts_and_says_so(simulate):
    run = simulate("steps=3000", faults(*(f"kind: node-dies, at: 0.1, node: {n}" for n in "abcd")))
    assert run.steps == 3000 and run.erased[1000:].all()
    assert run.expected_mse[-1] == pytest.approx(1)
    assert "no nodes" in {event.kind for event in run.events()}


def test_a_short_soak_stays_honest_and_repeats_itself(simulate):
    soak = ("seed=3", faults("kind: any, every: 0.5"))
    run, shorter = simulate("steps=36000", *soak), simulate("steps=8000", *soak)
    recoveries = recovery_times(run)
    assert len(recoveries) >= 3 and max(recoveries) < 1
    assert 0.9 <= run.summary["mse_over_expected"] <= 1.1
    assert np.array_equal(run.estimate[:8000], shorter.estimate)


@pytest.mark.parametrize("backend", ["loopback", "virtual"])
def test_real_time_goes_on_through_every_slip(simulate, backend, libiio):
    slips = faults("kind: underflow, every: 1", "kind: overflow, every: 1")
    bench = ("nodes.d=null", "nodes.c=null", "air.block=16384", "fc.lock_timeout=60")
    run = simulate("steps=16000", f"backend={backend}", "simulator.realtime=true", slips, *bench)
    assert run.steps == 16000 and run.summary["slips"] > 0
    assert 0.8 <= misfits(run).mean() <= 1.25


def test_the_driver_comes_back_from_faults_on_virtual_plutos(simulate, libiio):
    each = faults(
        "kind: radio-unplugged, node: a, at: 0.1, duration: 0.2",
        "kind: radio-hangs, node: b, at: 0.15, duration: 0.2",
        "kind: underflow, node: b, at: 0.6, samples: 3000",
        "kind: radio-unplugged, node: fc, at: 0.9, duration: 0.1",
    )
    run = simulate("backend=virtual", "steps=12000", "nodes.d=null", "nodes.c=null", each)
    noticed = {(event.kind, event.node) for event in run.events()}
    assert {("radio", "a"), ("underflow", "b"), ("radio", None)} <= noticed
    assert not run.erased[-500:].any() and abs(run.channel[-500:]).min() > 0.2
    assert honesty(run, ~run.erased) == pytest.approx(1, abs=0.1)


def test_a_long_frame_that_holds_a_stale_signal_and_then_a_burst_is_erased(simulate):
    slips = [
        f"kind: underflow, node: b, samples: {900 + 700 * k}, at: {0.2 + 0.4 * k}" for k in range(6)
    ]
    run = simulate("steps=16000", "nodes.d=null", "nodes.c=null", "air.block=16384", faults(*slips))
    assert run.summary["slips"] == 6
    assert misfits(run).max() < 16  # once in nine million steps by chance
