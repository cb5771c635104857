"""Computes the numbers for each of the paper's figures, as the rows of its CSV file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fc import analysis
from fc.allocation import (
    equal_power,
    filtered_mse,
    min_mse_sensor_power,
    min_mse_sum_power,
    power,
    reach_target,
)
from hil.paper.scenario import PRIOR_MSE, draw_layout, draw_networks, rayleigh
from testbed.arrays import Flags, Real

Row = dict[str, Any]
Rng = np.random.Generator


def mse(
    rng: Rng, draws: int, sizes: Sequence[int] = (2, 3, 5, 7, 10, 15, 20, 25, 30)
) -> Iterator[Row]:
    """Give the rows of figure 1: each allocation's mean MSE, and the lower bound on the MSE."""
    for n in sizes:
        net = draw_networks(rng, (draws, n))
        for total in (300, 3000):
            gains = {
                "equal": equal_power(net, total),
                "equal-aligned": equal_power(net, total, aligned=True),
                "sensor-power": min_mse_sensor_power(net, total / n),
                "sum-power": min_mse_sum_power(net, total),
            }
            results = {name: filtered_mse(net, g, PRIOR_MSE) for name, g in gains.items()}
            results["bound"] = analysis.mse_lower_bound(net, PRIOR_MSE)
            for policy, values in results.items():
                yield {
                    "total_power": total,
                    "sensors": n,
                    "policy": policy,
                    "mse": values.mean(),
                    "standard_error": values.std(ddof=1) / np.sqrt(draws),
                }


def sum_power(rng: Rng, draws: int) -> Iterator[Row]:
    """Give the rows of figure 2: the total power that is needed to reach a target MSE."""
    return _power_for_targets(rng, draws, np.sum)


def peak_power(rng: Rng, draws: int) -> Iterator[Row]:
    """Give the rows of figure 3: the loudest sensor's power when a target MSE is reached."""
    return _power_for_targets(rng, draws, np.max)


def approximation(rng: Rng, draws: int) -> Iterator[Row]:
    """Give the rows of figure 4: the medians of the least total power for a target MSE, of its
    approximation in equation (31), and of Theorem 2's bounds.
    """
    for n in (10, 15, 20, 30, 40, 60, 80, 100, 150, 200):
        net = draw_networks(rng, (draws, n))
        for target in (0.02, 0.04, 0.1, 0.2):
            gains, reached = reach_target(net, PRIOR_MSE, target, None)
            lower, upper = analysis.sum_power_bounds(net, PRIOR_MSE, target)
            yield {
                "target_mse": target,
                "sensors": n,
                "exact": _median(power(net, gains).sum(axis=1), reached),
                "approximate": np.median(analysis.approximate_sum_power(net, PRIOR_MSE, target)),
                "lower_bound": np.median(lower),
                "upper_bound": np.median(upper),
            }


def allocation(rng: Rng, draws: int) -> Iterator[Row]:
    """Give the rows of figure 5: each sensor's power in one network, sorted by channel
    magnitude.
    """
    n = 30
    net = draw_networks(rng, (n,), noises=(0.4, 0.5))
    columns = {"channel": np.abs(net.channel), "sensor_noise": net.sensor_noise}
    for total in (5, 1000):
        columns[f"sum_power_{total}"] = power(net, min_mse_sum_power(net, total))
        columns[f"sensor_power_{total}"] = power(net, min_mse_sensor_power(net, total / n))
    for rank, index in enumerate(np.argsort(columns["channel"]), start=1):
        yield {"sensor": rank} | {name: values[index] for name, values in columns.items()}


def outage(rng: Rng, draws: int) -> Iterator[Row]:
    """Give the rows of figure 6: the outage probability from equation (42), beside the share of
    fading draws that miss the target MSE.
    """
    n = 10
    layout = draw_layout(rng, n)
    net = layout.with_channel(layout.channel * rayleigh(rng, (draws, n)))
    for total in (3, 10, 30, 100, 300, 1000, 3000, 10000):
        equal = filtered_mse(net, equal_power(net, total), PRIOR_MSE)
        best = filtered_mse(net, min_mse_sensor_power(net, total / n), PRIOR_MSE)
        for target in (0.1, 0.2, 0.3, 0.4):
            yield {
                "target_mse": target,
                "total_power": total,
                "formula": analysis.outage_probability(layout, total, PRIOR_MSE, target),
                "simulated": np.mean(equal > target),
                "simulated_sensor_power": np.mean(best > target),
            }


def _power_for_targets(rng: Rng, draws: int, measure: Any) -> Iterator[Row]:
    for n in (5, 7, 10, 15, 20, 25, 30):
        net = draw_networks(rng, (draws, n))
        for target in (0.02, 0.04, 0.1):
            for least in ("total", "peak"):
                gains, reached = reach_target(net, PRIOR_MSE, target, None, least)
                spent = measure(power(net, gains), axis=1)
                yield {
                    "target_mse": target,
                    "sensors": n,
                    "policy": f"min-{least}",
                    "reachable": reached.mean(),
                    "median_power": _median(spent, reached),
                    "mean_power": spent[reached].mean() if reached.any() else np.inf,
                }


def _median(spent: Real, reached: Flags) -> float:
    """Give the median of the `spent` power over the draws, counting it as infinite where the target
    MSE was not `reached`.

    A mean would be dominated by the few draws that only just reach the target.
    """
    return float(np.median(np.where(reached, spent, np.inf)))
