"""The paper's figures 1 and 6 on `loopback`, against their theory. It takes 22 minutes of air."""

import csv
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.tools import print_table
from hil.paper.measured import measure_figures
from testbed.experiment import load

FILE = Path(__file__).parents[1] / "examples/paper.yaml"


def main() -> None:
    with TemporaryDirectory() as name:
        measure_figures(load(FILE), Path(name), 600, print, lambda: False)
        mses, outages = (
            list(csv.DictReader((Path(name) / file).read_text().splitlines()))
            for file in ("fig1_mse.csv", "fig6_outage.csv")
        )
    rows = [
        [x["policy"], x["nodes"], f"{float(x['measured']) / float(x['theory']):.3f}"] for x in mses
    ]
    print_table("One step's MSE, 600 fades", ["Policy", "Nodes", "Over theory"], rows)
    worst = max(abs(float(x["measured"]) - float(x["theory"])) for x in outages)
    print(f"The outage is within {worst:.3f} of equation (42)")


if __name__ == "__main__":
    main()
