"""What the scope and `watch` really show, in windows on an X server and in the PNG."""

import time
from contextlib import closing

import numpy as np
import pytest
from matplotlib.image import imread

import hil
from hil.lab.scope.printer import Printer
from hil.lab.scope.snapshot import NodeSnapshot, Snapshot
from hil.lab.scope.view import View
from hil.plotting import BLUE, GREEN, RED
from hil.process.progress import Result
from hil.process.terminal import LineWriter
from hil.runs.feed import Feed
from hil.runs.views.spectrum import FREQUENCIES
from rigs.displays import pixels_of
from testbed.errors import InputError
from testbed.recording.format import STEP
from tests.helpers import free_address, started, wait_for

BANNER = 3000  # pixels, far more than any red text has
FRESH = -600  # s: the age of a snapshot that stays fresh however slowly the machine draws


def snapshot(age, state="locked"):
    spectrum, nodes = (
        [-60.0] * len(FREQUENCIES),
        [NodeSnapshot("a", state, "", 30.0, 0.0, [(1, 0)])],
    )
    return Result.of(Snapshot(1.0, spectrum, -30.0, -20.0, 0.0, nodes, time.monotonic() - age))


def has_green(picture):
    return pixels_of(GREEN, picture, within=40) > 0


def has_banner(picture):
    return pixels_of(RED, picture) > BANNER


def read_png(path):
    return (imread(path)[..., :3] * 255).round() if path.exists() else np.zeros((0, 0, 3))


@pytest.fixture
def make_view(tmp_path):
    """Makes a View that prints into the file `printed`."""
    with (tmp_path / "printed").open("w") as stream:
        writer = LineWriter(stream)
    return lambda **options: View(hil.load(None), Printer(writer, writer), lambda: False, **options)


def test_the_scopes_window_is_green_only_for_the_present_and_closing_it_ends_the_scope(
    x_server, make_view
):
    with make_view() as view:
        view.listen("", snapshot(FRESH))
        wait_for(lambda: has_green(x_server.screenshot()))
        assert not has_banner(x_server.screenshot())
        view.listen("", snapshot(0))  # No other follows, so the window must age it by itself.
        wait_for(lambda: has_banner(shot := x_server.screenshot()) and not has_green(shot))
        assert not view.is_over()
        x_server.close_windows()
        wait_for(view.is_over)


def test_watchs_window_marks_a_feed_that_has_stopped_and_closing_it_ends_watch(x_server, tmp_path):
    steps = np.zeros(50, STEP)
    steps["time"], steps["expected_mse"] = np.arange(50), 0.1
    steps["estimate"] = np.sin(steps["time"])
    with (
        closing(Feed(hil.load(None, [f"fc.feed={free_address()}"]))) as feed,
        started("watch", feed.address, cwd=tmp_path) as watcher,
    ):

        def shows_the_track():
            feed.publish(steps, 50, 1.0, np.ones(4))
            shot = x_server.screenshot()
            return pixels_of(BLUE, shot, within=20) > 500 and not has_banner(shot)

        wait_for(shows_the_track)
        wait_for(lambda: has_banner(x_server.screenshot()))
        x_server.close_windows()
        assert watcher.wait(60) == 0, watcher.output()


def test_the_png_skips_a_backlog_and_is_not_left_green(make_view, tmp_path):
    png = tmp_path / "scope.png"
    with make_view(out=png, plain=True) as view:
        for i in range(2000):  # Drawing them all would take many minutes.
            view.listen("", snapshot(FRESH - i, "joining"))
        view.listen("", snapshot(FRESH))
        wait_for(lambda: has_green(read_png(png)))
    assert not has_green(read_png(png)) and not has_banner(read_png(png))


def test_a_png_that_cannot_be_written_ends_the_scope_with_one_message(make_view, tmp_path):
    (tmp_path / "file").touch()
    with (
        pytest.raises(InputError, match=r"cannot write .*scope\.png: its folder is a file"),
        make_view(out=tmp_path / "file/scope.png", plain=True) as view,
    ):
        view.listen("", snapshot(0))
        wait_for(view.is_over)
    assert "Traceback" not in (tmp_path / "printed").read_text()


def test_without_tkinter_the_package_is_named_and_lines_are_printed(
    x_server, make_view, tmp_path, monkeypatch
):
    (tmp_path / "tkinter.py").write_text("raise ImportError('No module named _tkinter')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    printed = (tmp_path / "printed").read_text
    with make_view() as view:
        view.listen("", snapshot(FRESH))
        wait_for(lambda: "install python3-tk" in printed() and "a  locked" in printed())
        assert not view.is_over() and "no display" not in printed()
