"""The MSE against the number of antennas at the fusion center, beside its ideal.

The built-in bench tracks through Rayleigh fading on the simulated air. Run it as:
python examples/antennas.py [STEPS [SEEDS]].
"""

import sys
import tempfile

import numpy as np
from matplotlib.figure import Figure

import hil

ANTENNAS = (1, 2, 4, 8)
BENCH = {"simulator.fading": "rayleigh", "simulator.doppler": 2}
BENCH["simulator.clock_allan_deviation"] = 1e-10


def measure(antennas, steps, seed):
    """One run's MSE, and that of the same policy with the channels known and no delay."""
    with tempfile.TemporaryDirectory() as folder:
        changes = BENCH | {"fc.antennas": antennas, "steps": steps, "seed": seed}
        summary = hil.run(None, changes, out=folder).summary
    return summary["mse"], summary["ideal_mse"]


def main(steps=20000, seeds=2):
    means = []
    for antennas in ANTENNAS:
        mse, ideal = np.mean([measure(antennas, int(steps), x) for x in range(int(seeds))], axis=0)
        means.append((mse, ideal))
        print(f"fc.antennas: {antennas}  MSE {mse:.4f}  ideal {ideal:.4f}")

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(ANTENNAS, [ideal for _, ideal in means], "k-", label="ideal")
    axes.semilogx(ANTENNAS, [mse for mse, _ in means], "o", label="over simulated air")
    axes.set_xticks(ANTENNAS, map(str, ANTENNAS))
    axes.minorticks_off()
    axes.set(xlabel="Antennas at the fusion center", ylabel="MSE", ylim=(0, None))
    axes.legend(loc="lower left")
    figure.savefig("antennas.png", dpi=110)
    print("See antennas.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
