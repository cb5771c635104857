import allantools
import numpy as np
import pytest

from hil.sim.air import Medium
from hil.sim.clock import Clock
from testbed.experiment import load


@pytest.mark.parametrize("allan", [1e-10, 3e-9])
def test_allan_deviation_follows_the_two_noises(allan):
    clock = Clock(12e-6, allan, np.random.default_rng(1))
    errors = clock.error(np.arange(0, 200, 2e-3))
    taus, measured, *_ = allantools.oadev(errors, rate=500, taus=[0.01, 0.1, 1.0])
    assert measured == pytest.approx(allan * np.sqrt((0.1 / taus + taus / 0.1) / 2), rel=0.12)


def test_true_time_undoes_the_reading():
    clock = Clock(-80e-6, 1e-7, np.random.default_rng(2))
    for time in (0.001, 1.7, 30.2):
        assert clock.true_time(clock.local(time)) == pytest.approx(time, abs=1e-11)


def test_the_wander_does_not_depend_on_who_asks_when():
    eager, lazy = (Clock(0, 1e-9, np.random.default_rng(3)) for _ in range(2))
    eager.local(9.0)
    for time in np.arange(0, 5, 0.3):
        lazy.local(time)
        lazy.forget(time)
    assert lazy.local(5.123) == eager.local(5.123)


def test_steps_move_time_and_frequency_from_their_instant_on():
    clock = Clock(0, 0, np.random.default_rng(4))
    clock.step(1.0, seconds=1e-9, frequency=1e-7)
    assert clock.error(np.array([0.9, 3.0])) == pytest.approx([0, 1e-9 + 2e-7], abs=1e-13)


def test_a_drift_adds_a_parabola_to_the_same_wander():
    still, drifting = (Clock(5e-6, 1e-9, np.random.default_rng(5), x) for x in (0.0, -1e-6))
    times = np.array([0.5, 4.0, 60.0])
    assert drifting.error(times) - still.error(times) == pytest.approx(-5e-7 * times**2, rel=1e-3)
    assert drifting.true_time(drifting.local(60.0)) == pytest.approx(60.0, abs=1e-10)


def test_each_crystal_draws_its_own_drift_and_keeps_its_offset():
    still, drifting = (
        [radio.clock for radio in Medium(load(None, [f"simulator.clock_drift={x}"])).radios]
        for x in ("0", "10 ppb/s")
    )
    assert [clock.offset for clock in drifting] == [clock.offset for clock in still]
    drifts = {clock.drift for clock in drifting}
    assert len(drifts) == 5 and 3e-9 < max(map(abs, drifts)) <= 1e-8
