"""The `model` backend against a plain loop that solves the precompiled cone form at each step."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cone import ConeSolver
from benchmarks.tools import print_table
from fc.allocation import Network
from hil.launch.run import run_experiment
from hil.sim.fading import Fading
from rigs.overrides import nodes
from testbed.experiment import Experiment, load
from testbed.frame import Layout
from testbed.seeds import complex_normal

_NODES, _STEPS, _PLAIN_STEPS = 30, 100_000, 500


def plain_loop(experiment: Experiment) -> tuple[float, float]:
    """Seconds for a step, and the mean of the filter's MSE."""
    rng, solve = np.random.default_rng(0), ConeSolver(_NODES)
    noise = np.array([node.noise_variance for node in experiment.nodes])
    limits = np.array([node.power_limit for node in experiment.nodes])
    alpha, w = experiment.process.alpha, experiment.fc.noise_variance
    drive = 1 - abs(alpha) ** 2
    channels = Fading(experiment).at(
        Layout(experiment.air, _NODES).step_times(np.arange(_PLAIN_STEPS))
    )
    solve(Network(channels[0], noise, w), limits)  # compiling is not timed
    theta, estimate, mse, mses = complex_normal(rng, 1)[0], 0j, 1.0, []
    began = time.perf_counter()
    for h in channels:
        z = h * solve(Network(h, noise, w), limits)
        draws = complex_normal(rng, _NODES + 2)
        theta = alpha * theta + drive**0.5 * draws[0]
        y = z @ (theta + noise**0.5 * draws[2:]) + w**0.5 * draws[1]
        estimate, mse, a = alpha * estimate, abs(alpha) ** 2 * mse + drive, z.sum()
        k = mse * a.conjugate() / (abs(a) ** 2 * mse + abs(z) ** 2 @ noise + w)
        estimate, mse = estimate + k * (y - a * estimate), (1 - k * a).real * mse
        mses.append(mse)
    return (time.perf_counter() - began) / _PLAIN_STEPS, float(np.mean(mses))


def main() -> None:
    bench = ["backend=model", f"steps={_STEPS}", nodes(_NODES, 10), "policy.kind=sensor-power"]
    channels = {
        "fixed": [],
        "Rayleigh, 20 Hz": ["simulator.fading=rayleigh", "simulator.doppler=20"],
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:  # loads the kernels, as the plain loop does
        run_experiment(load(None, [*bench, "steps=10"]), Path(folder), plot=False)
    for label, overrides in channels.items():
        experiment = load(None, bench + overrides)
        plain, plain_mse = plain_loop(experiment)
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            run = run_experiment(experiment, Path(folder), plot=False)
            ours = (time.perf_counter() - began) / _STEPS
            agreement = next(run.step_chunks())["expected_mse"][:_PLAIN_STEPS].mean() / plain_mse
        rows.append(
            (
                label,
                f"{1e6 * ours:.1f}",
                f"{1e6 * plain:.0f}",
                f"{plain / ours:.0f}",
                f"{agreement:.5f}",
            )
        )
    header = (
        "channel",
        "model, us a step",
        "plain loop, us a step",
        "ratio",
        "MSE over its",
    )
    print_table(f"{_NODES} nodes, {_STEPS:,} steps, log and summary included", header, rows)


if __name__ == "__main__":
    main()
