"""Cases with an answer on paper, and the edges."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from fc.allocation import (
    InfeasibleTarget,
    Network,
    equal_power,
    filtered_mse,
    min_mse_sensor_power,
    min_mse_sum_power,
    min_peak_power,
    min_sum_power,
    power,
    reach_target,
)
from testbed.errors import InputError, TestbedError

pytestmark = pytest.mark.filterwarnings("error")
NET = Network([0.5, 0.25j, -0.125], [0.5, 0.05, 0.1], 0.5)
BOUND = 1 / (2 + 2 + 20 + 10)
both = pytest.mark.parametrize("solve", [min_sum_power, min_peak_power])


@both
@pytest.mark.parametrize(("noise", "spent"), [(0, 16), (0.1, 88)])
def test_one_sensor(solve, noise, spent):
    # SNR 8 = x / (x s + 0.5) for x = |h g|^2, and the power is x (1 + s) / |h|^2.
    net = Network(0.5j, noise, 0.5)
    gains = solve(net, 0.5, 0.1)
    assert power(net, gains) == pytest.approx([spent])
    assert np.angle(gains) == pytest.approx([-np.pi / 2])


@pytest.mark.parametrize("shape", [(3,), (100,), (2, 3)])
@pytest.mark.parametrize(("channel", "limit"), [(0, 5), (0, np.inf), (1, 0)])
def test_nobody_can_be_heard(shape, channel, limit):
    net = Network(np.full(shape, channel), 0.1, 0.5)
    assert not min_mse_sum_power(net, 10, limit).any()
    assert not min_mse_sensor_power(net, limit).any()
    for least in ("total", "peak"):
        gains, reached = reach_target(net, 0.5, 0.1, limit, least)
        assert gains.shape == shape and not gains.any() and not np.any(reached)
    with pytest.raises(InfeasibleTarget) as caught:
        min_sum_power(net, 0.5, 0.1, limit)
    assert caught.value.best_mse == 0.5


def test_a_zero_limit_is_the_same_as_no_sensor():
    without = Network(NET.channel[1:], NET.sensor_noise[1:], 0.5)
    gains = min_mse_sum_power(NET, 150, [0, 90, 90])
    assert gains == pytest.approx([0, *min_mse_sum_power(without, 150, 90)])


def test_zero_budget_and_slack_budget():
    assert not min_mse_sum_power(NET, 0).any()
    assert min_mse_sum_power(NET, 1e6, 50) == pytest.approx(min_mse_sensor_power(NET, 50))


@both
@pytest.mark.parametrize(("prior", "target"), [(0.5, 0.5), (0.5, 2), (0, 0.1)])
def test_a_target_that_the_prior_meets_costs_nothing(solve, prior, target):
    assert not solve(NET, prior, target).any()
    assert not solve(NET.with_channel(np.ones((2, 3))), prior, target, 1).any()


@both
def test_the_bound_itself_is_out_of_reach(solve):
    with pytest.raises(InfeasibleTarget) as caught:
        solve(NET, 0.5, BOUND)
    assert caught.value.best_mse == pytest.approx(BOUND, rel=1e-12)
    near = BOUND * (1 + 1e-9)
    assert filtered_mse(NET, solve(NET, 0.5, near), 0.5) == pytest.approx(near, rel=1e-12)


@both
def test_best_mse_is_reachable_under_limits(solve):
    with pytest.raises(InfeasibleTarget) as caught:
        solve(NET, 0.5, 0.03, 10)
    assert solve(NET, 0.5, caught.value.best_mse, 10) == pytest.approx(
        min_mse_sensor_power(NET, 10)
    )


@both
def test_a_noiseless_sensor_reaches_any_target(solve):
    net = Network([1e-6, 1e3], [0, 0.3], 0.5)
    assert filtered_mse(net, solve(net, 0.5, 1e-9), 0.5) == pytest.approx(1e-9, rel=1e-9)


@pytest.mark.parametrize("least", ["total", "peak"])
def test_reach_target_row_by_row(least):
    net = NET.with_channel(np.outer([1, 0.01], NET.channel))
    gains, reached = reach_target(net, 0.5, 0.1, 50, least)
    assert reached.tolist() == [True, False]
    assert filtered_mse(net, gains, 0.5)[0] == pytest.approx(0.1)
    assert gains[1] == pytest.approx(min_mse_sensor_power(net, 50)[1])
    assert reach_target(NET, 0.5, 0.1, 50, least)[1] is True
    gains, reached = reach_target(NET, 0.5, 0.01, None, least)
    assert reached is False and not gains.any()


def test_infinite_limits():
    mixed = min_mse_sensor_power(NET, [np.inf, 5, np.inf])
    assert mixed == pytest.approx(min_mse_sensor_power(NET, [1e9, 5, 1e9]))
    with pytest.raises(InputError, match="infinite power"):
        min_mse_sensor_power(NET, np.inf)


def test_equal_power():
    plain, aligned = (equal_power(NET, 30, [4, 50, 0], aligned) for aligned in (False, True))
    assert power(NET, plain) == pytest.approx([4, 10, 0])
    assert plain == pytest.approx(abs(aligned))
    assert NET.channel * aligned == pytest.approx(abs(NET.channel * aligned))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: min_mse_sum_power(NET, -1), "total_power must be finite and zero or more"),
        (lambda: min_mse_sum_power(NET, np.inf), "total_power must be finite"),
        (lambda: min_mse_sensor_power(NET, [1, np.nan, 1]), r"limits\[1\] must be zero or more"),
        (lambda: min_mse_sensor_power(NET, [1, 1]), r"limits has shape \(2,\)"),
        (lambda: min_sum_power(NET, 0.5, 0), "target_mse must be finite and above zero"),
        (lambda: min_peak_power(NET, np.nan, 0.1), "prior_mse must be"),
        (lambda: reach_target(NET, 0.5, 0.1, 1, "mean"), "least must be 'total' or 'peak'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_infeasible_target_crosses_processes():
    error = pickle.loads(pickle.dumps(InfeasibleTarget(0.01, 0.025)))
    assert isinstance(error, TestbedError)
    assert error.best_mse == 0.025 and "no less than 0.025" in str(error)


def test_the_package_imports_no_heavy_library():
    code = "import sys, fc.allocation; print({'scipy', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
