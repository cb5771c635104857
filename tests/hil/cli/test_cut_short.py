"""A run that a signal ends is a failure, unless it had no other end."""

import signal

import pytest
from typer.testing import CliRunner

import hil
from hil.cli import app
from hil.cli.display import Display
from hil.process.progress import Progress

MODEL = ("run", "--backend", "model")
MET = ("--set", "expect.mse.max=100")


@pytest.fixture
def signalled(monkeypatch, tmp_path):
    """Runs a command, which gets a signal at its first steps. Gives its error and its run."""

    def call(number, *arguments):
        def show(self, who, status):
            if isinstance(status, Progress) and status.steps:
                signal.raise_signal(number)

        monkeypatch.setattr(Display, "__call__", show)
        monkeypatch.setattr("hil.runs.views.plot.track_png", lambda run: b"")
        done = CliRunner().invoke(app, [*map(str, arguments), "--out", str(tmp_path / "r")])
        return done.exception, hil.open_run(tmp_path / "r")

    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # in case pytest runs under nohup
    yield call
    signal.signal(signal.SIGHUP, before)


@pytest.mark.parametrize("limits", [(), MET])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_run_that_is_short_of_its_steps_fails(signalled, number, limits):
    error, run = signalled(number, *MODEL, "--set", "steps=1e8", *limits)
    assert isinstance(error, hil.RunError)
    assert f"ended after {run.steps} of its 100000000 steps" in str(error)
    assert run.summary["mse"] < 100
    assert len(hil.missed(run.summary, run.experiment)) == bool(limits)


def test_a_run_with_no_steps_is_ended_by_a_signal(signalled):
    error, run = signalled(signal.SIGINT, *MODEL, "--set", "steps=null", *MET)
    assert error is None and run.steps and hil.missed(run.summary, run.experiment) == []


def test_an_interrupted_replay_fails(signalled, tmp_path):
    live = hil.run(overrides={"steps": 300}, capture=True, out=tmp_path / "live")
    error, run = signalled(signal.SIGTERM, "replay", live.folder)
    assert isinstance(error, hil.RunError) and f"after {run.steps} of its 300 steps" in str(error)
