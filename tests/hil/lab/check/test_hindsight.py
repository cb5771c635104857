"""The predictor on made-up pilots, against the true phases that those pilots came from."""

import numpy as np
import pytest

from hil.lab.check.crystals import measure_crystals
from hil.lab.check.hindsight import delay_costs, residuals
from hil.lab.check.tracks import Track
from hil.sim.clock import Clock
from testbed.experiment.schema import Air
from testbed.experiment.sharing import Transmitter
from testbed.frame import Layout
from testbed.seeds import complex_normal

LAYOUT, LEAD = Layout(Air(), 3), 6
PILOTS = (1 + np.arange(1000)) * LAYOUT.duration  # s
DATA = PILOTS - LAYOUT.pilot_lag
APART = [Transmitter((node,), False) for node in range(3)]


def phases(allan, seed, drift=0.0, times=PILOTS):
    clock = Clock(0.0, allan, np.random.default_rng(seed), drift)
    return 2 * np.pi * LAYOUT.air.carrier * clock.error(times)


def track(phase, seed, snr=35.0):
    noise, ones = 10 ** (-snr / 10), np.ones(len(phase))
    pilots = np.exp(1j * phase) + noise**0.5 * complex_normal(
        np.random.default_rng(seed), len(ones)
    )
    return Track(pilots, ones, ones + 0j, ones + 0j, noise * ones, noise / 2)


@pytest.mark.parametrize(
    ("allan", "drifts", "lead"),
    [(1e-10, (1e-8, -1e-8, 3e-9), 6), (1e-10, (1e-8, -1e-8, 3e-9), 16), (1.5e-9, (0, 0, 0), 6)],
)
def test_a_delay_costs_what_the_true_phases_lose(allan, drifts, lead):
    tracks = [track(phases(allan, i, drift), i) for i, drift in enumerate(drifts)]
    arrivals = []
    for i, each in enumerate(tracks):
        precompensation = residuals(each, LAYOUT, lead, 1.0) * each.residuals(LAYOUT).conj()
        arrivals.append(precompensation * np.exp(1j * phases(allan, i, drifts[i], DATA))[1:])
    lost = 1 - np.nanmean(abs(np.mean(arrivals, axis=0)) ** 2)
    costs = {x.delay: x.cost for x in delay_costs(tracks, LAYOUT, lead, 1.0)}
    assert costs[LAYOUT.delay(lead)] == pytest.approx(lost, rel=0.2)


def test_no_prediction_spans_a_new_lock():
    pilots = track(np.where(np.arange(1000) < 500, 0.0, 2.0), 0)
    pilots.ratio[500:] += 1e-9
    left = residuals(pilots, LAYOUT, LEAD, 1.0)
    assert np.isfinite(left).sum() > 900 and np.nanmax(abs(np.angle(left))) < 0.15


def test_a_drift_is_told_from_wander():
    drifts = (1e-8, -6e-9, 0.0)
    tracks = [track(phases(2e-10, i, x) - phases(2e-10, 9), i) for i, x in enumerate(drifts)]
    clocks = measure_crystals(tracks, LAYOUT, LEAD, 1.0, APART).nodes
    assert [clock.drift for clock in clocks] == pytest.approx([10, -6, 0], abs=1.5)
    assert [clock.allan_deviation for clock in clocks] == pytest.approx([2e-10] * 3, rel=0.3, abs=0)


def test_the_simulated_crystals_are_the_true_ones_if_those_were_simulated():
    allans, center = (1e-9, 1e-9, 3e-9), phases(2e-9, 9)
    tracks = [track(phases(allan, i) - center, i) for i, allan in enumerate(allans)]
    fc, nodes = measure_crystals(tracks, LAYOUT, LEAD, 1.0, APART)
    fitted = [clock.as_simulated for clock in (fc, *nodes)]
    assert fitted == pytest.approx([2e-9, *allans], rel=0.3, abs=0)


def test_a_crystal_with_only_white_noise_gets_a_twin_that_is_as_hard_to_predict():
    steps = np.random.default_rng(1).normal(0, 0.2, 1000)  # rad; no prediction beats the last phase
    radio = [Transmitter((0,), False)]
    fc, (node,) = measure_crystals([track(np.cumsum(steps), 0)], LAYOUT, LEAD, 1.0, radio)
    twins = [
        track(phases(node.as_simulated, seed) - phases(fc.as_simulated, seed + 9), seed)
        for seed in range(4)
    ]
    errors = [np.nanvar(np.angle(residuals(each, LAYOUT, LEAD, 1.0))) for each in twins]
    assert np.mean(errors) == pytest.approx(0.2**2 * LAYOUT.delay(LEAD) / LAYOUT.duration, rel=0.25)
    assert node.as_simulated > 1.1 * node.allan_deviation
