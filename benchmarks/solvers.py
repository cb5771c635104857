"""The exact solvers against the paper's SDP, per frame, in batches, and as the network grows.

Run from the checkout: python -m benchmarks.solvers
"""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from statistics import median
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np

from benchmarks.cone import ConeSolver
from fc import allocation
from fc.allocation import Network, orthogonal, reference, snr
from hil.paper.scenario import FC_NOISE, PRIOR_MSE, draw_networks, rayleigh

TOTAL = 300.0
PROBLEMS = ("sum-power", "sensor-power", "min-total", "min-peak")
ACCESS = {"coherent": allocation, "orthogonal": orthogonal}

_FIRST_CALLS = """
from time import process_time
from fc import allocation
from fc.allocation import orthogonal
for access in (allocation, orthogonal):
    start = process_time()
    access.min_mse_sensor_power(allocation.Network(1, 0.1, 0.5), 1)
    print(process_time() - start)
"""


def seconds(call: Callable[[], Any], budget: float = 0.15) -> float:
    """The median CPU time of a call, repeated for `budget` seconds and at least three times."""
    call()  # the first may compile
    times: list[float] = []
    end = process_time() + budget
    while len(times) < 3 or process_time() < end:
        start = process_time()
        call()
        times.append(process_time() - start)
    return median(times)


def solver(
    problem: str, net: Network, limit: float, access: Any = allocation
) -> Callable[[Network], Any]:
    """One problem under limits. Targets are 20% above the median of what the limits allow."""
    best = access.filtered_mse(net, access.min_mse_sensor_power(net, limit), PRIOR_MSE)
    target = 1.2 * float(np.median(best))
    return {
        "sum-power": lambda net: access.min_mse_sum_power(net, TOTAL, limit),
        "sensor-power": lambda net: access.min_mse_sensor_power(net, limit),
        "min-total": lambda net: access.reach_target(net, PRIOR_MSE, target, limit, "total"),
        "min-peak": lambda net: access.reach_target(net, PRIOR_MSE, target, limit, "peak"),
    }[problem]


def against_sdp(rng: np.random.Generator, n: int = 30) -> None:
    print(f"Least MSE under per-sensor limits, {n} sensors, one network a line")
    print(f"{'SDP':>9}{'cone':>10}{'exact':>10}{'SDP/exact':>11}{'cone/exact':>12}{'SNR gap':>9}")
    cone, limits = ConeSolver(n), np.full(n, TOTAL / n)
    reference.min_mse_sensor_power(draw_networks(rng, (2,)), 1.0)  # cvxpy's first call is slow
    for _ in range(3):
        net = draw_networks(rng, (n,))
        start = process_time()
        gains = reference.min_mse_sensor_power(net, limits)
        sdp = process_time() - start
        solve = partial(allocation.min_mse_sensor_power, net, limits)
        exact, conic = seconds(solve), seconds(partial(cone, net, limits))
        gap = max(abs(snr(net, g) / snr(net, solve()) - 1) for g in (gains, cone(net, limits)))
        print(
            f"{sdp:7.2f} s{conic * 1e3:7.2f} ms{exact * 1e6:7.1f} us"
            f"{sdp / exact:11,.0f}{conic / exact:12.0f}{gap:9.0e}"
        )


def per_frame(rng: np.random.Generator, access: str, frames: int = 200) -> None:
    header(f"A new Rayleigh channel and a solve, {access}: us for one / for a row of {frames}")
    for n in (4, 10, 30, 100):
        layout = Network(1 / np.linspace(2, 8, n), np.resize([0.5, 0.05, 0.3, 0.1], n), FC_NOISE)
        channels, errors = layout.channel * rayleigh(rng, (frames, n)), np.full((frames, n), 1e-4)
        batch, cells = layout.with_channel(channels, errors), []
        for problem in PROBLEMS:
            solve = solver(problem, batch, 2 * TOTAL / n, ACCESS[access])
            times = (
                seconds(partial(solve_each, solve, layout, inputs)) / frames * 1e6
                for inputs in (list(zip(channels, errors, strict=True)), [(channels, errors)])
            )
            cells.append("{:.0f} / {:.1f}".format(*times))
        line(n, cells)


def solve_each(solve: Callable[[Network], Any], layout: Network, inputs: list[Any]) -> None:
    for channel, error in inputs:
        solve(layout.with_channel(channel, error))


def first_calls() -> None:
    print("\nThe first solve in a process, with numba's import, s of CPU")
    line("cache", ("coherent", "+ orthogonal"))
    with TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            command = [sys.executable, "-c", _FIRST_CALLS]
            times = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            line(state, [f"{float(time):.2f}" for time in times.split()])


def scaling(rng: np.random.Generator) -> None:
    header("One network, coherent, ms")
    for n in (10, 100, 1000, 10_000, 100_000):
        net = draw_networks(rng, (n,))
        solvers = [solver(problem, net, 2 * TOTAL / n) for problem in PROBLEMS]
        line(n, [f"{seconds(partial(solve, net)) * 1e3:.3g}" for solve in solvers])


def header(title: str) -> None:
    print(f"\n{title}; limits of twice an equal share")
    line("sensors", PROBLEMS)


def line(first: Any, cells: Any) -> None:
    print(f"{first:>8}" + "".join(f"{cell:>14}" for cell in cells))


def main() -> None:
    rng = np.random.default_rng(0)
    against_sdp(rng)
    for access in ACCESS:
        per_frame(rng, access)
    scaling(rng)
    first_calls()


if __name__ == "__main__":
    main()
