"""Draws a federated classifier's accuracy against the power, for three controls in Rayleigh fading.

Run it as: python examples/power_control.py [SEEDS]. It writes power-control/sweep.png and .pdf.
"""

import sys
from pathlib import Path

import numpy as np

import hil

CLASSES, FEATURES, SAMPLES = 10, 64, 500  # Each node has this many samples, and so has the test.
ROUNDS, RATE = 60, 1.0


def train(bench):
    """The trial: the nodes' gradients are averaged in the air, and train a linear classifier."""
    rng, nodes = np.random.default_rng(bench.experiment.seed), len(bench.nodes)
    # Each class is a cloud of points around a fixed center. The last share is for the test.
    centers = 0.5 * np.random.default_rng(0).normal(size=(CLASSES, FEATURES))
    labels = rng.integers(CLASSES, size=(nodes + 1, SAMPLES))
    points = centers[labels] + rng.normal(size=(nodes + 1, SAMPLES, FEATURES))
    model = np.zeros((FEATURES, CLASSES))
    for _ in range(ROUNDS):
        gradients = [gradient(model, points[node], labels[node]) for node in range(nodes)]
        mean = bench.sum(gradients, weights=np.full(nodes, 1 / nodes)).value
        model -= RATE * mean.reshape(model.shape)
    return {"accuracy": 100 * np.mean((points[-1] @ model).argmax(axis=1) == labels[-1])}


def gradient(model, points, labels):
    """The gradient of the cross-entropy on one node's data, as a vector."""
    scores = points @ model
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    miss = odds / odds.sum(axis=1, keepdims=True) - np.eye(CLASSES)[labels]
    return (points.T @ miss).ravel() / len(labels)


def main(seeds=10):
    sweep = hil.run_sweep(
        Path(__file__).with_name("power_control.yaml"),
        vary={
            "nodes.*.power_limit": [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30],
            "sums.control": ["inversion", "truncated", "least-mse"],
        },
        seeds=int(seeds),
        trial=train,
        labels={
            "nodes.*.power_limit": "Power limit of each node",
            "accuracy": "Test accuracy (%)",
            "nmse_db": "NMSE of the sums (dB)",
            "sums.control": "",
            "inversion": "Inversion",
            "truncated": "Truncated",
            "least-mse": "Least MSE",
        },
        title="",
        out="power-control",
    )
    print(f"See {sweep.plot}, and {sweep.pdf} for a paper")


if __name__ == "__main__":
    main(*sys.argv[1:])
