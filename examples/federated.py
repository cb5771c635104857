"""Trains a small network on handwritten digits by federated averaging, over the air and by wire.

Each node runs a `Learner` on its own host, which reads its share of scikit-learn's digits there.
The model goes to the nodes by wire, and their updates come back only as a sum, through the air.

Install it with: pip install 'af-testbed[examples]'. A host needs this file and scikit-learn, and is
started with --program federated:Learner.
Run it as: python examples/federated.py [EXPERIMENT.yaml [ROUNDS]]. It writes federated.png.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import hil

HIDDEN, RATE, LOCAL_STEPS, HELD_OUT = 32, 0.5, 5, 400


class Learner:
    """A node's program. It holds share number `share` of the digits, out of `shares`."""

    def __init__(self, name, share, shares):
        self.images, self.labels = read_digits(slice(HELD_OUT + share, None, shares))

    def __call__(self, model):
        """Give how far some steps of gradient descent on this node's data move the model."""
        moved = {key: array.copy() for key, array in model.items()}
        for _ in range(LOCAL_STEPS):
            hidden, guesses = forward(moved, self.images)
            miss = (guesses - np.eye(10)[self.labels]) / len(self.labels)
            back = miss @ moved["output"].T * (1 - hidden**2)
            moved["hidden"] -= RATE * self.images.T @ back
            moved["bias"] -= RATE * back.sum(axis=0)
            moved["output"] -= RATE * hidden.T @ miss
        return {key: moved[key] - model[key] for key in model}


def read_digits(which):
    """Give the images and labels in the slice `which` of the shuffled digits."""
    # Importing scikit-learn takes seconds on a small host, so only its file of digits is read.
    if not (package := find_spec("sklearn")):
        sys.exit("The digits come with scikit-learn: pip install scikit-learn")
    rows = np.loadtxt(Path(package.origin).parent / "datasets/data/digits.csv.gz", delimiter=",")
    own = np.random.default_rng(0).permutation(rows)[which]
    return own[:, :-1] / 16, own[:, -1].astype(int)


def forward(model, images):
    """Give the hidden layer's values, and each digit's probability."""
    hidden = np.tanh(images @ model["hidden"] + model["bias"])
    odds = np.exp(hidden @ model["output"])
    return hidden, odds / odds.sum(axis=1, keepdims=True)


def train(mean_update, rounds):
    """Give the accuracy on the held-out digits after each round."""
    rng, (images, labels) = np.random.default_rng(0), read_digits(slice(HELD_OUT))
    shapes = {"hidden": (64, HIDDEN), "bias": (HIDDEN,), "output": (HIDDEN, 10)}
    model, accuracies = {key: 0.1 * rng.normal(size=shape) for key, shape in shapes.items()}, []
    for _ in range(rounds):
        update = mean_update(model)
        model = {key: model[key] + update[key] for key in model}
        accuracies.append(100 * np.mean(forward(model, images)[1].argmax(axis=1) == labels))
    return accuracies


def train_by_wire(options, rounds):
    """Give the accuracies to compare with, from copies of the learners in this process."""
    learners = [Learner(name, **own) for name, own in options.items()]

    def mean_update(model):
        updates = [learner(model) for learner in learners]
        return {key: np.mean([update[key] for update in updates], axis=0) for key in model}

    return train(mean_update, rounds)


def draw(air, wire, label):
    from matplotlib.figure import Figure  # A host imports this file too, and has no matplotlib.

    figure, rounds = Figure(figsize=(6, 3.6), layout="constrained"), range(1, len(air) + 1)
    axes = figure.subplots()
    axes.plot(rounds, wire, "k-", label="by wire")
    axes.plot(rounds, air, "o", markersize=4, fillstyle="none", label=label)
    axes.set(xlabel="Round", ylabel="Accuracy on held-out digits (%)")
    axes.legend(loc="lower right")
    figure.savefig("federated.png", dpi=110)


def main(experiment=None, rounds=60):
    experiment, rounds = experiment or Path(__file__).with_name("sums.yaml"), int(rounds)
    names = hil.load(experiment).names
    options = {name: {"share": i, "shares": len(names)} for i, name in enumerate(names)}
    overrides = {"nodes.*.program": "federated:Learner"}
    overrides |= {f"nodes.{name}.options": own for name, own in options.items()}
    with hil.open_bench(experiment, overrides) as bench:
        weights = np.full(len(names), 1 / len(names))
        air = train(lambda model: bench.ask(model, weights).value, rounds)
    wire = train_by_wire(options, rounds)

    is_simulated = hil.open_run(bench.folder).summary["simulated"]
    label = "over simulated air" if is_simulated else "over the air"
    draw(air, wire, label)
    print(f"Accuracy: {air[-1]:.2f}% {label}, {wire[-1]:.2f}% by wire. See federated.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
