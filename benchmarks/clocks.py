"""Poor clocks and fast fading: shaded gains against plain ones and against fewer nodes; targets."""

import itertools

from benchmarks.accuracy import BENCHES, summary_of
from benchmarks.tools import print_table
from rigs.overrides import clocks
from testbed.experiment import load

_FADING = ("simulator.fading=rayleigh", "simulator.doppler=10")
_CASES = {
    "b at 1e-8": ("nodes.b.clock_allan_deviation=1e-8",),
    "d at 1e-8": ("nodes.d.clock_allan_deviation=1e-8",),
    "all at 3e-9": (clocks(3e-9),),
    "all at 5e-9": (clocks(5e-9),),
    "all at 1e-8": (clocks(1e-8),),
    "Rayleigh, 10 Hz": _FADING,
}
_SUBSETS = ("a", "b", "bc", "bd", "abc", "acd", "bcd")  # those that could be best


def only(kept: str | list[str], *bench: str) -> list[str]:
    """Overrides that leave only these nodes on a bench."""
    return [f"nodes.{name}=null" for name in load(None, bench).names if name not in kept]


def main() -> None:
    rows = []
    for label, case in _CASES.items():
        shaded, plain = (summary_of(*case, f"policy.phase_error={x}") for x in ("true", "false"))
        fewer = {kept: summary_of(*case, *only(kept))["mse"] for kept in _SUBSETS}
        best, single = min(fewer, key=fewer.get), min(fewer["a"], fewer["b"])
        figures = (shaded["mse"], plain["mse"], fewer[best], single, shaded["mse_over_expected"])
        rows.append((label, *(f"{x:.4f}" for x in figures), best))
    header = (
        "case",
        "mse",
        "phase_error: false",
        "best subset",
        "best node",
        "over expected",
        "subset",
    )
    print_table("The built-in bench", header, rows)

    rows = []
    for deviation, kind in itertools.product((1e-9, 3e-9), ("min-total", "min-peak")):
        target = (clocks(deviation), f"policy.kind={kind}", "policy.target_mse=0.07")
        runs = [summary_of(*bench, *target) for bench in BENCHES]
        plain = summary_of(*target, "policy.phase_error=false")
        rows.append((f"{deviation:g}", kind, *(f"{x['mse'] / 0.07:.3f}" for x in [*runs, plain])))
    header = ("clocks", "policy", "4 nodes", "2", "6", "8", "4, phase_error: false")
    print_table("MSE over a target of 0.07", header, rows)


if __name__ == "__main__":
    main()
