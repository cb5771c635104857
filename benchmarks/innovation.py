"""What it saves to send only what is new: a slow quantity, a target MSE and free clocks."""

from benchmarks.accuracy import summary_of
from benchmarks.tools import print_table
from rigs.overrides import SLOW


def main() -> None:
    rows = []
    for backend in ("loopback", "model"):
        for send in ("reading", "innovation"):
            run = summary_of(*SLOW, "steps=10000", f"backend={backend}", f"air.send={send}")
            power, honesty = sum(run["measured_power"].values()), run["mse_over_expected"]
            rows.append((backend, send, f"{run['mse']:.5f}", f"{honesty:.3f}", f"{power:.2f}"))
    header = ("backend", "air.send", "mse", "over expected", "measured power")
    print_table("A target of 0.004", header, rows)


if __name__ == "__main__":
    main()
