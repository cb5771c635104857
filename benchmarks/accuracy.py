"""How coherent and how honest the loop is, on several benches and seeds."""

import tempfile
from typing import Any

import hil
from benchmarks.tools import print_table
from rigs.overrides import SHARED_CLOCK, nodes

BENCHES = [
    ("seed=1",),
    ("seed=2", "air.carrier=433 MHz", nodes(2)),
    ("seed=3", "air.carrier=868 MHz", nodes(6)),
    ("seed=4", nodes(8)),
]
_SLIPS = "simulator.faults=[{kind: underflow, every: 1}, {kind: overflow, every: 1}]"
_STALLS = "simulator.faults=[{kind: stall, node: fc, every: 0.5, duration: 0.08}]"
_CASES = {
    "shared clock": SHARED_CLOCK,
    "free clocks, 1e-9": (),
    "poor clocks, 3e-9": ("simulator.clock_allan_deviation=3e-9",),
    "2.4 GHz": ("air.carrier=2.4 GHz",),
    "Rayleigh, 2 Hz": ("simulator.fading=rayleigh", "simulator.doppler=2"),
    "two slips a second": (_SLIPS, "steps=40000"),
    "the fusion center stalls": (_STALLS, "steps=40000"),
}
_FIGURES = ("coherence", "mse_over_ideal", "mse_over_expected", "erased_fraction")


def summary_of(*overrides: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return hil.run(None, overrides, out=folder).summary


def main() -> None:
    rows = []
    for label, case in _CASES.items():
        runs = [summary_of(*bench, *case) for bench in BENCHES]
        columns = [[run[figure] for run in runs] for figure in _FIGURES]
        rows.append((label, *(f"{x[0]:.3f} ({min(x):.3f} to {max(x):.3f})" for x in columns)))
    print_table(
        "The built-in bench, and in brackets the range over four", ("case", *_FIGURES), rows
    )

    weak_pilots()


def weak_pilots() -> None:
    bench = (nodes(8, 1500), "policy.total_power=3000", "simulator.fading=rayleigh")
    cases = {
        "model, error 10% of the channel's power": (
            "backend=model",
            "simulator.doppler=200",
            "simulator.channel_error=0.1",
        ),
        "loopback, pilots 28 dB down, Rayleigh at 2 Hz": (
            "simulator.doppler=2",
            "air.pilot_backoff=28",
            *SHARED_CLOCK,
        ),
    }
    rows = []
    for label, case in cases.items():
        for seed in (1, 2, 3):
            pair = [
                summary_of(*bench, *case, f"seed={seed}", f"policy.channel_error={x}")
                for x in ("true", "false")
            ]
            rows.append((label, str(seed), *(f"{run['mse']:.4f}" for run in pair)))
    print_table(
        "MSE with weak pilots", ("case", "seed", "allowing for the error", "ignoring it"), rows
    )


if __name__ == "__main__":
    main()
