import sys
import types

import numpy as np
import pytest

from fc.policies import Policy
from testbed.errors import InputError
from testbed.experiment import load
from testbed.experiment.schema import POLICIES
from testbed.model import WhiteNoise
from testbed.seeds import complex_normal

CHANNEL = np.array([0.5j, -0.25, 0.1 + 0.1j, 0.125])
VARIANCES = np.array([1, 0.5, 0.05, 0.3, 0.1])  # of theta, and of each sensor's noise
OBSERVED = 1 + VARIANCES[1:]


def policy(kind, *overrides):
    return Policy(load(None, [f"policy.kind={kind}", "policy.target_mse=0.07", *overrides]))


@pytest.mark.parametrize("kind", POLICIES)
def test_a_node_that_is_away_gets_nothing_and_its_power_is_shared_out(kind):
    limits = np.array([150, 0, 150, 150.0])
    power = abs(policy(kind).gains(CHANNEL, limits=limits)[0]) ** 2 * OBSERVED
    assert (power <= limits * (1 + 1e-9)).all()
    if kind in ("sum-power", "equal", "equal-aligned"):
        assert power.sum() == pytest.approx(300)


@pytest.mark.parametrize("kind", ["min-total", "min-peak"])
def test_a_target_out_of_reach_gets_the_best_within_the_limits(kind):
    gains, reached = policy(kind, "policy.target_mse=0.001").gains(CHANNEL)
    assert not reached
    assert gains == pytest.approx(policy("sensor-power").gains(CHANNEL)[0])


def custom(monkeypatch, function):
    monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(choose=function))
    return policy("mine:choose")


def test_a_custom_policy_is_held_to_the_limits(monkeypatch):
    gains, _ = custom(monkeypatch, lambda net, request: [1e6, 1j, 0, 1]).gains(CHANNEL)
    assert gains == pytest.approx([10, 1j, 0, 1])


@pytest.mark.parametrize("answer", [[1, 2], [np.nan] * 4, "many", None])
def test_a_custom_policy_with_a_bad_answer_is_named(monkeypatch, answer):
    with pytest.raises(InputError, match="policy mine:choose"):
        custom(monkeypatch, lambda net, request: answer).gains(CHANNEL)


@pytest.mark.parametrize("real", [False, True])
def test_the_snr_allows_for_as_much_of_a_channels_error_as_simulated_steps_meet(real):
    rng, draws, error = np.random.default_rng(3), 200_000, 0.02
    chosen = policy("sum-power", f"process.real={real}")
    gains = chosen.gains(CHANNEL, error)[0]
    theta, *noises = (
        WhiteNoise(v, 1, i, real=real).take(0, draws) for i, v in enumerate(VARIANCES)
    )
    channels = CHANNEL + error**0.5 * complex_normal(rng, 4 * draws).reshape(draws, 4)
    received = (channels * gains * (theta + np.array(noises)).T).sum(axis=1)
    received += 0.5**0.5 * complex_normal(rng, draws)
    miss = received / (CHANNEL @ gains) - theta
    snr = 1 / np.mean(miss.real**2 if real else abs(miss) ** 2)
    assert chosen.snr(CHANNEL, gains, error) == pytest.approx(snr, rel=0.02)
