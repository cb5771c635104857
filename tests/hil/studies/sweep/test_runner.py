import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from hil.launch.run import run_experiment
from hil.studies.series.journal import Journal
from hil.studies.sweep import workers
from hil.studies.sweep.grid import make_grid
from hil.studies.sweep.runner import SWEEP, run_sweep
from testbed.errors import RunError
from testbed.experiment import load

POLICIES = """
import os, time
from pathlib import Path
import numpy as np

def fine(net, request):
    print("a policy may print")
    return np.ones(len(request.limits), complex)

def raises(net, request):
    raise KeyError("oops")

def crashes(net, request):
    os._exit(7)

def waits(net, request):
    while Path("hold").exists():
        Path(f"waiting-{os.getpid()}").touch()
        time.sleep(0.02)
    return fine(net, request)
"""


@pytest.fixture
def bench(tmp_path):
    """An experiment file with policies beside it, away from the working directory."""
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/mine.py").write_text(POLICIES)
    (tmp_path / "lab/b.yaml").write_text("{backend: model, steps: 20, nodes: [{name: '=a,b'}]}")
    return "lab/b.yaml"


def rows(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_one_worker_two_and_dask_agree_with_a_plain_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    battery = Path(__file__).parents[4] / "examples/battery.yaml"  # a policy with memory
    changes = ["backend=model", "steps=300", "simulator.fading=rayleigh"]
    vary = ["policy.options.capacity=1e3,1e4", "simulator.doppler=0 Hz,20 Hz"]
    grid = make_grid(battery, vary, 2, changes)
    for count in (1, 2):
        run_sweep(grid, tmp_path / str(count), workers=count)
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as dask:
        run_sweep(grid, tmp_path / "dask", scheduler=dask.scheduler_address)
    for name in ("sweep.csv", "means.csv"):
        assert len({(tmp_path / n / name).read_bytes() for n in ("1", "2", "dask")}) == 1

    table = rows(tmp_path / "1")
    assert len({row["mse"] for row in table}) == 8
    last = [f"{key}={table[-1][key]}" for key in (*grid.keys, "seed")]
    plain = run_experiment(load(battery, changes + last), tmp_path / "run", plot=False, feed=False)
    assert float(table[-1]["mse"]) == plain.summary["mse"]
    assert (tmp_path / "1/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_loopback_runs_side_by_side(tmp_path):
    changes = ["steps=200", "nodes=[{name: a}]", "fc.listen=tcp://127.0.0.1:7001"]
    run_sweep(make_grid(None, [], 2, changes), tmp_path, workers=2)
    assert [(row["status"], row["steps"]) for row in rows(tmp_path)] == [("ok", "200")] * 2


@pytest.mark.parametrize(("name", "other"), [("__version__", "9.0"), ("commit", lambda: "1a2b")])
def test_a_sweep_is_not_resumed_by_other_code(name, other, tmp_path, monkeypatch):
    asked = make_grid(None, [], 1, ["steps=10"]).plan()

    def refusal():
        with closing(Journal(tmp_path, SWEEP, asked)) as journal:
            return journal.is_read_only and journal.refusal()

    assert not refusal() and not refusal()
    plan = json.loads((tmp_path / "sweep.json").read_text())
    monkeypatch.setattr(f"testbed.release.{name}", other)
    assert f"another release, {plan.pop('release')}," in refusal()

    (tmp_path / "sweep.json").write_text(json.dumps(plan | {"format": 2}))
    assert "another release, af-testbed 0.1.0," in refusal()


def test_a_cluster_worker_of_another_version_refuses_the_task():
    with pytest.raises(RunError, match=r"install 9\.0 there"):
        workers._run_on_worker(None, "9.0")


def test_failed_points_lose_no_others(testbed, bench, tmp_path):
    misspelt = "policy.total_powr=1"
    assert "total_power" in testbed("sweep", "--vary", misspelt, "--out", "o", status=2)
    assert not (tmp_path / "o").exists()
    kinds = "policy.kind=mine:crashes,mine:fine,mine:raises,=1+1,equal"
    output = testbed(
        "sweep", bench, "--vary", kinds, "--seeds", 1, "--workers", 1, "--out", "o", status=1
    )
    assert "3 of 5 runs failed" in output
    table = rows(tmp_path / "o")
    assert [row["status"] for row in table] == ["failed", "ok", "failed", "failed", "ok"]
    assert "status 7" in table[0]["error"]
    assert "oops" in table[2]["error"]
    assert table[3]["policy.kind"] == "'=1+1"
    assert float(table[1]["mean_power_=a,b"]) == pytest.approx(1.1)


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
def test_a_stopped_sweep_leaves_no_worker_and_resumes(bench, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    vary = "policy.kind=mine:fine,mine:waits"
    command = [sys.executable, "-m", "hil", "sweep", bench, "--vary", vary, "--seeds", "2"]
    command += ["--workers", "1", "--out", "o"]
    (scratch := tmp_path / "scratch").mkdir()
    for how, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 1)):
        Path("hold").touch()
        sweep = subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)})
        try:
            until(lambda: any(tmp_path.glob("waiting-*")))
            mark = next(tmp_path.glob("waiting-*"))
            worker = mark.name.partition("-")[2]
            assert is_running(worker)
            sweep.send_signal(how)
            assert sweep.wait(60) == status
            until(lambda pid=worker: not is_running(pid))  # though its policy still hangs
        finally:
            sweep.kill()
            Path("hold").unlink()
        mark.unlink()
        assert not any(scratch.iterdir())
    assert len(rows(tmp_path / "o")) == 2

    run_sweep(make_grid(Path(bench), [vary], 2, []), Path("o"), workers=1)
    assert "resuming: 2 of 4" in capsys.readouterr().err
    assert len(Path("o/journal.jsonl").read_text().splitlines()) == 4  # none ran twice
    errors = [row["mse"] for row in rows(tmp_path / "o")]
    assert errors[:2] == errors[2:]  # the two policies give the same gains
    assert errors[0] != errors[1]
