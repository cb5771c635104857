"""Trains a small network on handwritten digits by federated averaging, over the air and by wire.

Each of four nodes has a quarter of scikit-learn's digits: pip install 'af-testbed[examples]'.
Run it as: python examples/federated.py [EXPERIMENT.yaml [ROUNDS]]. It writes federated.png.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax
from sklearn.datasets import load_digits

import hil

HIDDEN, RATE, LOCAL_STEPS, HELD_OUT = 32, 0.5, 5, 400
SPLIT = 65 * HIDDEN  # The first layer has a weight for each of 64 pixels, and a bias.


def forward(model, images):
    hidden = np.tanh(images @ model[:SPLIT].reshape(65, HIDDEN))
    return hidden, softmax(hidden @ model[SPLIT:].reshape(HIDDEN, 10), axis=1)


def local_update(model, images, labels):
    """How far some steps of gradient descent on one node's data move the model."""
    moved = model.copy()
    for _ in range(LOCAL_STEPS):
        hidden, guesses = forward(moved, images)
        miss = (guesses - np.eye(10)[labels]) / len(labels)
        back = miss @ moved[SPLIT:].reshape(HIDDEN, 10).T * (1 - hidden**2)
        moved -= RATE * np.concatenate([(images.T @ back).ravel(), (hidden.T @ miss).ravel()])
    return moved - model


def train(add, nodes, rounds):
    """The accuracy on the held-out digits after each round. `add` gives a weighted sum."""
    rng, digits = np.random.default_rng(0), load_digits()
    images, labels = np.c_[digits.data / 16, np.ones(len(digits.data))], digits.target
    test, rest = np.split(rng.permutation(len(labels)), [HELD_OUT])
    shares = np.array_split(rest, nodes)
    model, accuracies = 0.1 * rng.normal(size=SPLIT + 10 * HIDDEN), []
    for _ in range(rounds):
        updates = np.array([local_update(model, images[own], labels[own]) for own in shares])
        model += add(updates, np.array([len(own) / len(rest) for own in shares]))
        accuracies.append(100 * np.mean(forward(model, images[test])[1].argmax(1) == labels[test]))
    return accuracies


def main(experiment=None, rounds=60):
    with hil.open_bench(experiment or Path(__file__).with_name("sums.yaml")) as bench:
        nodes, rounds = len(bench.nodes), int(rounds)
        air = train(lambda updates, weights: bench.sum(updates, weights).value, nodes, rounds)
    wire = train(lambda updates, weights: weights @ updates, nodes, rounds)
    label = (
        "over simulated air" if hil.open_run(bench.folder).summary["simulated"] else "over the air"
    )

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(range(1, rounds + 1), wire, "k-", label="by wire")
    axes.plot(range(1, rounds + 1), air, "o", markersize=4, fillstyle="none", label=label)
    axes.set(xlabel="Round", ylabel="Accuracy on held-out digits (%)")
    axes.legend(loc="lower right")
    figure.savefig("federated.png", dpi=110)
    print(f"Accuracy: {air[-1]:.2f}% {label}, {wire[-1]:.2f}% by wire. See federated.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
