"""MSE against Allan deviation for each access scheme at one step rate. Draws docs/access.png."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.accuracy import summary_of
from benchmarks.clocks import only
from benchmarks.tools import print_table
from rigs.overrides import clocks

_COMMON = ("air.step_rate=1000", "steps=6000")
_DEVIATIONS = (3e-10, 1e-9, 2e-9, 3e-9, 5e-9, 7e-9, 1e-8)
_SCHEMES = {
    "coherent": [],
    "coherent, phase_error: false": ["policy.phase_error=false"],
    "orthogonal": ["air.access=orthogonal"],
    "best single node": only("b"),
}


def main() -> None:
    runs = {
        name: [summary_of(*_COMMON, clocks(x), *scheme) for x in _DEVIATIONS]
        for name, scheme in _SCHEMES.items()
    }
    rows = [
        (name, *(f"{x['mse']:.4f} ({x['mse_over_expected']:.2f})" for x in each))
        for name, each in runs.items()
    ]
    header = ("scheme", *(f"{x:g}" for x in _DEVIATIONS))
    print_table("MSE, and in brackets its ratio to the expected MSE", header, rows)

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (name, each), style in zip(runs.items(), ("C0o-", "C0o:", "C1s-", "C2^-"), strict=True):
        axes.semilogx(_DEVIATIONS, [x["mse"] for x in each], style, label=name, ms=4)
    axes.set_xticks(_DEVIATIONS, [f"{x:.0e}".replace("e-0", "e-") for x in _DEVIATIONS])
    axes.set(xlabel="Allan deviation of every crystal at 0.1 s", ylabel="MSE", ylim=(0, None))
    axes.set_title("Four simulated nodes at 915 MHz, 1,000 steps a second", loc="left")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/access.png", dpi=110)


if __name__ == "__main__":
    main()
