import csv
import sys
from datetime import UTC, datetime, timedelta
from itertools import groupby
from types import SimpleNamespace

import pytest

import hil
from hil.backends.radios import Radios
from hil.cli.display import show
from hil.paper.measured import measure_figures
from hil.process.progress import Notice
from hil.studies.series import runner
from hil.studies.series.journal import Outcome
from hil.studies.sweep import caveats
from hil.studies.sweep.grid import make_grid
from hil.studies.sweep.runner import run_sweep
from rigs.campaign import through_trouble
from rigs.lab import lab
from testbed.errors import InputError, RadioBusyError, RadioError, RunError
from testbed.experiment import load
from testbed.radio.driver import Driver
from testbed.recording.format import Event

RADIOS = ["backend=pluto", "nodes=[{name: a}, {name: b}]", "fc.connect_timeout=0.2"]
RADIOS += [f"{key}.radio=ip:127.0.0.1:{i}" for i, key in enumerate(["fc", "nodes.a", "nodes.b"], 1)]
POWERS = "policy.total_power=1,2,3,4,5,6"


@pytest.fixture
def room(monkeypatch, tmp_path):
    """Stand-ins for the radios and the runs. `happens(task, listener)` may give a run's error."""
    room = SimpleNamespace(away={}, on=set(), runs=[], happens=lambda task, listener: "")

    class Radio(Driver):
        open = identify = None

        def silence(self):
            if room.away.get(self.label, 0) > 0:
                room.away[self.label] -= 1
                raise RadioError(f"{self.label}: it is not there")
            room.on.discard(self.label)

    def measure(task, experiment, attempt):
        rival = driver("ip:127.0.0.1:3", "a rival", None)
        with pytest.raises(RadioBusyError), Radios([rival]).reserve():
            pass
        room.runs.append((task.point, task.seed, set(room.on)))
        if error := room.happens(task, attempt.listener):
            raise RunError(error)
        return Outcome(task.point, task.seed, {"mse": len(room.runs)})

    def driver(uri, label, experiment):
        return Radio(f"{tmp_path} {uri}", label)

    def sweep(vary, seeds, changes=(), **options):
        grid = make_grid(None, vary, seeds, [*RADIOS, *changes], options.pop("metrics", ()))
        return run_sweep(grid, tmp_path / "out", warn=show, **options)

    monkeypatch.setattr("hil.backends.real.driver_for", driver)
    monkeypatch.setattr("hil.studies.sweep.plot.plot_sweep", lambda *_: None)
    monkeypatch.setattr("hil.studies.sweep.task.measure", measure)
    monkeypatch.setattr(runner, "_PAUSE", 0)
    monkeypatch.setattr("hil.backends.radios._LOOK_EVERY", 0.001)
    room.sweep, room.Radio, room.driver = sweep, Radio, driver
    return room


def test_each_round_has_every_point_once_in_an_order_of_its_own(room):
    room.sweep([POWERS], 3, interrupted=lambda: len(room.runs) >= 8)
    rows = room.sweep([POWERS], 3).rows
    rounds = [tuple(run[0] for run in runs) for _, runs in groupby(room.runs, lambda run: run[1])]
    assert [sorted(order) for order in rounds] == [list(range(6))] * 3
    assert len({*rounds, tuple(range(6))}) == 4
    assert sorted(row["mse"] for row in rows) == list(range(1, 19))
    started = datetime.fromisoformat(rows[0]["started"])
    assert started.tzinfo == UTC and timedelta(0) < datetime.now(UTC) - started < timedelta(hours=1)


def test_a_run_is_tried_three_times_and_the_campaign_goes_on(room):
    failures = {0: 1, 1: 99, 2: 0}

    def happens(task, listener):
        failures[task.point] -= 1
        return "no lock" * (failures[task.point] >= 0)

    room.happens = happens
    rows = room.sweep(["steps=1,2,3"], 1).rows
    assert [(x["status"], x["tries"]) for x in rows] == [("ok", 2), ("failed", 3), ("ok", 1)]


@pytest.mark.parametrize("kind", ["radio", "lost", "killed"])
def test_a_run_that_loses_a_node_is_made_again_when_its_radio_is_back_and_off(room, kind):
    def happens(task, listener):
        if len(room.runs) == 1:
            room.away["node b"], room.on = 5, {"node b"}
            listener("", Notice(Event(0.1, kind, "b", "it is gone")))

    room.happens = happens
    (row,) = room.sweep([], 1, ["fc.connect_timeout=60"]).rows
    assert (row["tries"], row["mse"], room.runs[1][2]) == (2, 2, set())


def test_it_stops_with_the_reason_if_a_radio_stays_away_and_resumes(room, capsys):
    def happens(task, listener):
        if len(room.runs) == 2:
            room.away["node a"], room.on = 10**9, {"node b"}
        return "it failed" * (len(room.runs) == 2)

    room.happens = happens
    stopped = room.sweep([], 3)
    assert "node a: it is not there" in stopped.problems[0] and "1 of 3" in stopped.problems[1]
    assert "may still be on" in capsys.readouterr().err and not room.on
    room.away.clear()
    assert [row["mse"] for row in room.sweep([], 3).rows] == [1, 3, 4]


def test_it_shows_a_warning_at_once_and_waits_to_silence_a_radio_at_its_end(room, capsys):
    def happens(task, listener):
        listener("", Notice.warning("weak", f"it is {task.seed} dB too weak", "a"))
        room.away["node b"], room.on = 5, {"node b"}

    room.happens = happens
    room.sweep([], 2, ["fc.connect_timeout=60"])
    shown = [line for line in capsys.readouterr().err.splitlines() if "too weak" in line]
    assert shown == ["first seen with seed 1: node a: it is 1 dB too weak"] and not room.on


def test_a_radio_that_a_point_leaves_out_is_held_and_silent(room):
    room.happens = lambda task, listener: room.on.add("node b")
    room.sweep(["node_count=1,2"], 3)
    assert [on for point, _, on in room.runs if point == 0] == [set()] * 3 and not room.on


def test_a_measurement_is_not_thrown_away_for_a_new_metric(room, monkeypatch):
    room.sweep([], 2)
    monkeypatch.setattr(room.Radio, "reserved", None)  # Nor is a radio needed to draw it again.
    again = room.sweep([], 2, metrics={"n": len})
    assert [(row["mse"], row["n"]) for row in again.rows] == [(1, None), (2, None)]
    assert "2 runs were measured earlier and not kept" in again.warnings[0]


def test_it_resumes_with_a_longer_wait_and_warns_of_a_radio_at_a_new_address(room):
    room.sweep([], 1)
    assert not room.sweep([], 2, ["fc.connect_timeout=99"]).warnings
    for _ in range(2):  # The warning stays when the figure is only drawn again.
        moved = room.sweep([], 3, ["nodes.a.radio=ip:127.0.0.1:9"])
        (text,) = moved.warnings
        assert text.startswith("nodes.a.radio was ip:127.0.0.1:2 for the earlier runs, and then")
    assert [row["mse"] for row in moved.rows] == [1, 2, 3]
    with pytest.raises(InputError, match="different sweep"):
        room.sweep([], 3, ["nodes.a.tx_gain=-20"])


def test_a_policy_that_is_edited_is_never_mixed_with_its_earlier_self(room, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    file, text = tmp_path / "edited.py", "def policy(net, request):\n    return 1 * net.channel\n"
    file.write_text(text)

    def happens(task, listener):
        if len(room.runs) == 2:
            file.write_text(text.replace("1", "2"))

    room.happens, own = happens, ["policy.kind=edited:policy"]
    stopped = room.sweep([], 3, own)
    assert "the code of edited:policy changed while" in stopped.problems[0]
    assert len(stopped.rows) == 1 and len(room.runs) == 2
    with pytest.raises(InputError, match="a measurement is never replaced"):
        room.sweep([], 3, own)
    file.write_text(text)
    assert [row["mse"] for row in room.sweep([], 3, own).rows] == [1, 3, 4]


@pytest.mark.parametrize("command", ["sweep", "paper"])
def test_ctrl_c_in_the_wait_for_busy_radios_leaves_a_colleagues_run_alone(room, tmp_path, command):
    looks, theirs = iter(range(10**6)), room.driver("ip:127.0.0.1:3", "node b", None)
    room.on = {"node a", "node b"}
    with Radios([theirs]).reserve():
        if command == "sweep":
            room.sweep([], 2, interrupted=lambda: next(looks) > 5)
        else:
            with pytest.raises(RunError, match="interrupted"):
                bench = load(None, RADIOS)
                measure_figures(bench, tmp_path / "f", 5, print, print, lambda: next(looks) > 5)
    assert room.on == {"node a", "node b"} and not room.runs


def test_a_campaign_that_cannot_start_leaves_no_folder(room, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="leave out --workers"):
        room.sweep([], 1, workers=2)

    def absent(radios, visit):
        raise RadioError("node a: no such radio")

    monkeypatch.setattr(room.Radio, "reserved", absent)
    with pytest.raises(RadioError, match="no such radio"):
        room.sweep([], 1)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "fall", "warned"),
    [(RADIOS, 1.5, True), (RADIOS, 0.4, False), (["simulator.fading=rayleigh"], 1.5, False)],
)
def test_drift_is_a_change_between_rounds_and_not_between_points(changes, fall, warned):
    grid = make_grid(None, ["steps=1,2"], 3, changes)
    outcomes = {
        (point, seed): Outcome(point, seed, channels={"a": 10 * point, "b": point - fall * seed})
        for point, seed in grid.runs()[:-1]
    }
    texts = [event.text for event in caveats.drift(grid, outcomes)]
    assert len(texts) == warned
    assert all("node b" in x and "3.0 dB weaker in round 3 than in round 1" in x for x in texts)


@pytest.mark.skipif(sys.platform != "linux", reason="the radios' locks are Linux's")
def test_a_campaign_outlasts_a_kill_and_an_unplugged_radio(libiio, tmp_path):
    small = ["nodes.d=null", "nodes.c=null", "steps=1500"]
    with lab(tmp_path, small, {"a": ()}) as radios:
        done = through_trouble(radios, ["--vary=policy.total_power=3,300", "--seeds=1"], (1, 1), 2)
        assert done.process.returncode == 0 and not radios.transmitting(), done.log.read_text()
    assert "resuming: 1 of 2" in done.log.read_text()
    rows = list(csv.DictReader((done.out / "sweep.csv").read_text().splitlines()))
    facts = {(row["status"], row["simulated"], row["ideal_source"]) for row in rows}
    assert facts == {("ok", "True", "estimated")}
    assert int(max(rows, key=lambda row: row["started"])["tries"]) > 1
    assert float(rows[0]["mse"]) > 2 * float(rows[1]["mse"])


def test_a_campaign_on_virtual_measures_the_channel(libiio, tmp_path, monkeypatch):
    monkeypatch.setattr("hil.studies.sweep.plot.plot_sweep", lambda *_: None)
    changes = {"steps": 200, "nodes": [{"name": "a", "distance": 2}], "policy.total_power": 30}
    options = {"backend": "virtual", "seeds": 1, "keep": True, "metrics": {"n": lambda x: x.steps}}
    (row,) = hil.run_sweep(overrides=changes, out=tmp_path, **options).rows
    assert (row["status"], row["n"]) == ("ok", 200)
    run = hil.open_run(tmp_path / row["run"])
    level = caveats.channel_levels(run)["a"]
    assert 10 ** (level / 20) == pytest.approx(abs(run.true_channel).mean(), rel=0.05)
