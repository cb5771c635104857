"""Uses each library through the installed testbed, and checks what comes out.

It writes into the current folder, and needs none of the tools of the `dev` extra.
"""

import subprocess
import sys
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import openpyxl
import sigmf
import typer.main
from distributed import LocalCluster

import hil
from fc import allocation
from fc.allocation import reference
from hil.cli import app

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SHORT = ["node_count=2", "steps=1000"]


def command(*words: str) -> str:
    """Run `testbed` with these words, require success, and give its output."""
    done = subprocess.run([sys.executable, "-m", "hil", *words], capture_output=True, text=True)
    assert done.returncode == 0, f"testbed {' '.join(words)}:\n{done.stdout}{done.stderr}"
    return done.stdout


def help_of_every_command() -> None:
    overview = command("--help")
    for name in typer.main.get_command(app).commands:
        assert name in overview and f"Usage: testbed {name}" in command(name, "--help")


def run_capture_and_replay() -> None:
    overrides = [*SHORT, "simulator.clock_allan_deviation=1e-10"]
    command("run", "--out=run", "--capture", *(f"--set={override}" for override in overrides))
    run = hil.open_run("run")
    assert run.summary["erased_steps"] == 0 and run.summary["coherence"] > 0.95
    assert 0.7 < run.summary["mse_over_ideal"] < 1.4 and Path("run/track.png").stat().st_size
    sigmf.sigmffile.fromfile("run/capture.sigmf-meta").validate()
    np.testing.assert_array_equal(hil.replay("run", out="again").estimate, run.estimate)
    command("export", "run", "run.mat")
    command("report", "run")


def sum_of_vectors() -> None:
    vectors = np.random.default_rng(0).normal(size=(4, 2000))
    with hil.open_bench(EXAMPLES / "sums.yaml", out="sums") as bench:
        result = bench.sum(vectors)
    error = np.mean((result.value - vectors.sum(axis=0)) ** 2)
    assert 0.5 < error / result.expected_mse < 2 and error < 0.04


def sweep_here_and_on_a_cluster() -> None:
    vary = {"policy.total_power": [10, 100]}
    options = {"seeds": 2, "overrides": SHORT, "backend": "model"}
    here = hil.run_sweep(None, vary, out="sweep", metrics=[worst_error], **options)
    assert not here.problems and here.means[0]["mse_mean"] > here.means[1]["mse_mean"]
    assert here.plot.stat().st_size and here.pdf.stat().st_size
    alone = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **alone) as cluster:
        there = hil.run_sweep(None, vary, out="far", scheduler=cluster.scheduler_address, **options)
    assert [row["mse"] for row in there.rows] == [row["mse"] for row in here.rows]


def worst_error(run: hil.Run) -> float:
    return float(abs(run.estimate - run.theta).max())


def hdf5_and_xlsx() -> None:
    trace, values = np.tile([0.5, 0.25], (1000, 1)), np.sin(np.arange(1000) / 20)
    with h5py.File("channels.h5", "w") as file:
        file["h"] = trace
    workbook = openpyxl.Workbook()
    for cell in ["value", *values.tolist()]:
        workbook.active.append([cell])
    workbook.save("values.xlsx")
    files = ["simulator.channels.trace=channels.h5", "process.source=values.xlsx"]
    run = hil.run(None, [*SHORT, *files], backend="model", out="tables")
    np.testing.assert_allclose(abs(run.true_channel), trace, atol=1e-6)
    np.testing.assert_allclose(run.theta, values, atol=1e-6)


def packed_netcdf() -> None:
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        with netCDF4.Dataset(f"{form}.nc", "w", format=form) as file:
            axes = file.createDimension("time", 1000), file.createDimension("node", 2)
            variable = file.createVariable("h", "i1", axes)
            variable[:] = np.tile([-128, 64], (1000, 1))
            variable.setncatts({"_Unsigned": "true", "scale_factor": 1 / 256})
        run = hil.run(
            None, [*SHORT, f"simulator.channels.trace={form}.nc"], backend="model", out=form
        )
        np.testing.assert_allclose(abs(run.true_channel), [[0.5, 0.25]] * 1000, atol=1e-6)


def reference_solvers_and_figures() -> None:
    net = allocation.Network([0.5, 0.25j, -0.1], [0.5, 0.05, 0.3], 0.5)
    fast, slow = (x.min_mse_sensor_power(net, [150, 20, 60]) for x in (allocation, reference))
    np.testing.assert_allclose(allocation.snr(net, slow), allocation.snr(net, fast), rtol=1e-3)
    command("paper", "--out=figures", "--draws=5")
    assert len(list(Path("figures").glob("*.png"))) == 6


def digits_of_the_federated_example() -> None:
    from sklearn.datasets import load_digits

    assert load_digits().data.shape == (1797, 64)


if __name__ == "__main__":
    for check in (
        help_of_every_command,
        run_capture_and_replay,
        sum_of_vectors,
        sweep_here_and_on_a_cluster,
        hdf5_and_xlsx,
        packed_netcdf,
        reference_solvers_and_figures,
        digits_of_the_federated_example,
    ):
        print(check.__name__.replace("_", " "), flush=True)
        check()
