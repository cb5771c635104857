"""A hundred nodes on a shared clock, for a minute of air."""

from benchmarks.scale import HEADER, row
from benchmarks.tools import print_table
from testbed.experiment.schema import Air
from testbed.frame import Layout


def main() -> None:
    steps = round(60 * Layout(Air(), 100).step_rate)
    print_table(f"{steps:,} steps at power_limit 60", HEADER, [row(100, "shared", steps)])


if __name__ == "__main__":
    main()
