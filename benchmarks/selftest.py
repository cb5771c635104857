"""`testbed selftest` on virtual Plutos that each break one assumption."""

from benchmarks.tools import print_table
from hil.virtual import Variant
from rigs.selftest import selftest_rows

WEAKER = [f"nodes.{name}.tx_gain=-60" for name in "abcd"]
# Each case's variant, its changes to the file, and the row that must fail
CASES = {
    "healthy, through its own leakage": (Variant(), [], ""),
    "healthy, 10 dB weaker, as through 30 dB": (Variant(), WEAKER, ""),
    "healthy, through a bare cable": (Variant(), ["simulator.self_cable=true"], ""),
    "no digital loopback": (Variant(has_loopback=False), [], ""),
    "reads fail": (Variant(reads_fail=True), [], "radio"),
    "loses one block in 100": (Variant(loses_every=100), [], "stream"),
    "loses one block in 5": (Variant(loses_every=5), [], "stream"),
    "no underflow flag": (Variant(underflow_flag=False), [], "underflow flag"),
    "no overflow flag": (Variant(overflow_flag=False), [], "overflow flag"),
    "its LO runs on": (Variant(powers_down=False), [], "power down"),
    "TX gain 0.75 dB for each dB": (Variant(tx_gain_slope=0.75), [], "TX gain step"),
    "RX gain 1.25 dB for each dB": (Variant(rx_gain_slope=1.25), [], "RX gain step"),
    "leakage -20 dB": (Variant(leakage=-20), [], "leakage"),
    "image -20 dB": (Variant(image=-20), [], "image"),
    "6 ms for a block": (Variant(), ["simulator.block_time=6ms"], "USB times"),
}


def main() -> None:
    lines = []
    for name, (variant, changes, expected) in CASES.items():
        rows = selftest_rows(variant, changes).values()
        failed = [row for row in rows if row.status == "FAIL"]
        others = [f"{row.check} ({row.status})" for row in rows if row.status not in ("ok", "FAIL")]
        is_right = ", ".join(row.check for row in failed) == expected
        found = "; ".join(f"{row.check}: {row.measured}" for row in failed)
        lines.append([name, found or "none", ", ".join(others), "yes" if is_right else "NO"])
    print_table(
        "The selftest on one virtual Pluto",
        ["Virtual Pluto", "Rows that fail", "Other rows not ok", "As it must"],
        lines,
    )
