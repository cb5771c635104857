"""The exact solvers against the paper's SDP, per frame, in batches, and as the network grows.

Run from the checkout: python -m benchmarks.solvers
"""

from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.cone import ConeSolver
from fc import allocation
from fc.allocation import Network, filtered_mse, reference, snr
from hil.paper.scenario import FC_NOISE, PRIOR_MSE, draw_networks, rayleigh

TOTAL = 300.0
PROBLEMS = ("sum-power", "sensor-power", "min-total", "min-peak")


def seconds(call: Callable[[], Any], budget: float = 0.15) -> float:
    """The median time of a call, repeated for `budget` seconds and at least three times."""
    times: list[float] = []
    end = perf_counter() + budget
    while len(times) < 3 or perf_counter() < end:
        start = perf_counter()
        call()
        times.append(perf_counter() - start)
    return median(times)


def solver(problem: str, net: Network, limit: float) -> Callable[[Network], Any]:
    """One problem under limits. Targets are 20% above the median of what the limits allow."""
    best = filtered_mse(net, allocation.min_mse_sensor_power(net, limit), PRIOR_MSE)
    target = 1.2 * float(np.median(best))
    return {
        "sum-power": lambda net: allocation.min_mse_sum_power(net, TOTAL, limit),
        "sensor-power": lambda net: allocation.min_mse_sensor_power(net, limit),
        "min-total": lambda net: allocation.reach_target(net, PRIOR_MSE, target, limit, "total"),
        "min-peak": lambda net: allocation.reach_target(net, PRIOR_MSE, target, limit, "peak"),
    }[problem]


def against_sdp(rng: np.random.Generator, n: int = 30) -> None:
    print(f"Least MSE under per-sensor limits, {n} sensors, one network a line")
    print(f"{'SDP':>9}{'cone':>10}{'exact':>10}{'SDP/exact':>11}{'cone/exact':>12}{'SNR gap':>9}")
    cone, limits = ConeSolver(n), np.full(n, TOTAL / n)
    reference.min_mse_sensor_power(draw_networks(rng, (2,)), 1.0)  # cvxpy's first call is slow
    for _ in range(3):
        net = draw_networks(rng, (n,))
        start = perf_counter()
        gains = reference.min_mse_sensor_power(net, limits)
        sdp = perf_counter() - start
        solve = partial(allocation.min_mse_sensor_power, net, limits)
        exact, conic = seconds(solve), seconds(partial(cone, net, limits))
        gap = max(abs(snr(net, g) / snr(net, solve()) - 1) for g in (gains, cone(net, limits)))
        print(
            f"{sdp:7.2f} s{conic * 1e3:7.2f} ms{exact * 1e6:7.1f} us"
            f"{sdp / exact:11,.0f}{conic / exact:12.0f}{gap:9.0e}"
        )


def per_frame(rng: np.random.Generator, frames: int = 1000) -> None:
    header("One frame: a new Rayleigh channel and a solve, median / mean us")
    for n in (2, 4, 10, 30):
        layout = Network(1 / np.linspace(2, 8, n), np.resize([0.5, 0.05, 0.3, 0.1], n), FC_NOISE)
        channels, error = layout.channel * rayleigh(rng, (frames, n)), np.full(n, 1e-4)
        cells = []
        for problem in PROBLEMS:
            solve = solver(problem, layout.with_channel(channels, error), 2 * TOTAL / n)
            times = []
            for channel in channels:
                start = perf_counter()
                solve(layout.with_channel(channel, error))
                times.append((perf_counter() - start) * 1e6)
            cells.append(f"{median(times):.0f} / {np.mean(times):.0f}")
        line(n, cells)


def scaling(rng: np.random.Generator, title: str, unit: float, shapes: list[Any]) -> None:
    header(title)
    for shape in shapes:
        net = draw_networks(rng, shape)
        solvers = [solver(problem, net, 2 * TOTAL / shape[-1]) for problem in PROBLEMS]
        line(shape[-1], [f"{seconds(partial(solve, net)) / unit:.3g}" for solve in solvers])


def header(title: str) -> None:
    print(f"\n{title}; limits of twice an equal share")
    line("sensors", PROBLEMS)


def line(first: Any, cells: Any) -> None:
    print(f"{first:>8}" + "".join(f"{cell:>14}" for cell in cells))


def main() -> None:
    rng, rows = np.random.default_rng(0), 4000
    against_sdp(rng)
    per_frame(rng)
    scaling(rng, f"A batch of {rows}, us a row", rows * 1e-6, [(rows, 4), (rows, 30)])
    scaling(rng, "One network, ms", 1e-3, [(10**k,) for k in range(1, 6)])


if __name__ == "__main__":
    main()
