"""A Kalman filter for a position in two dimensions, whose sensors each see one component.

The filter needs only the sum over the sensors of H' z / r, so the air adds those vectors. Run it
as: python examples/position.py [EXPERIMENT.yaml [STEPS]].
"""

import sys
from pathlib import Path

import numpy as np

import hil

DRIVE, NOISE = 0.05, 0.2  # the variances of the position's step, and of a sensor's noise


def main(experiment=None, steps=100):
    rng, position = np.random.default_rng(0), np.zeros(2)
    estimate, covariance, errors, expected = np.zeros(2), np.zeros((2, 2)), [], []
    with hil.open_bench(experiment or Path(__file__).with_name("sums.yaml")) as bench:
        views = np.eye(2)[np.arange(len(bench.nodes)) % 2]  # Row i is sensor i's H.
        information = views.T @ views / NOISE
        for _ in range(int(steps)):
            position = position + np.sqrt(DRIVE) * rng.normal(size=2)
            readings = views @ position + np.sqrt(NOISE) * rng.normal(size=len(views))
            # Each sensor subtracts the prediction, so the air's error stays small beside the news.
            heard = bench.sum(views * (readings - views @ estimate)[:, None] / NOISE)

            # The sum is information @ (position - estimate), plus the sensors' and the air's noise.
            covariance = covariance + DRIVE * np.eye(2)
            noise = information + heard.expected_mse * np.eye(2)
            spread = information @ covariance @ information + noise
            gain = covariance @ information @ np.linalg.inv(spread)
            estimate = estimate + gain @ heard.value
            covariance = covariance - gain @ information @ covariance
            errors.append(np.sum((estimate - position) ** 2))
            expected.append(np.trace(covariance))
    print(f"Mean squared error: {np.mean(errors):.4f} measured, {np.mean(expected):.4f} expected")


if __name__ == "__main__":
    main(*sys.argv[1:])
