"""Coherence against block size and clock quality. Redraws docs/coherence.png."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.accuracy import summary_of
from benchmarks.tools import print_table
from rigs.overrides import clocks

_BLOCKS = (1024, 2048, 4096, 8192, 16384)
_ALLAN = (1e-10, 3e-10, 1e-9, 3e-9)


def main() -> None:
    figure, rows = Figure(figsize=(6.4, 4), layout="constrained"), []
    axes = figure.subplots()
    for allan in _ALLAN:
        # Leaving nodes out would raise the coherence, and hide what the delay does.
        bench = (clocks(allan), "policy.phase_error=false")
        values = [
            summary_of(*bench, f"air.block={b}", f"steps={8000 + b}")["coherence"] for b in _BLOCKS
        ]
        axes.plot(_BLOCKS, values, "o-", label=f"{allan:g}")
        rows.append((f"{allan:g}", *(f"{x:.3f}" for x in values)))
    axes.set(xscale="log", xlabel="air.block (samples at 1 MS/s)", ylabel="coherence")
    axes.set_title("Four simulated nodes at 915 MHz", loc="left")
    axes.set_xticks(_BLOCKS, map(str, _BLOCKS))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(title="Allan deviation at 0.1 s")
    figure.savefig(Path(__file__).parents[1] / "docs/coherence.png", dpi=110)
    print_table("Coherence by air.block", ("Allan deviation", *map(str, _BLOCKS)), rows)


if __name__ == "__main__":
    main()
