import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing

import msgspec
import numpy as np
import pytest
import zmq

import hil
from hil.launch.run import run_experiment
from hil.runs import feed
from hil.runs.watch.history import History
from hil.runs.watch.source import find_source
from hil.runs.watch.watcher import _Subscriber, watch
from testbed.experiment import load
from testbed.link.access import make_keys
from testbed.link.sockets import Socket
from testbed.recording import format as fmt
from tests.helpers import wait_for

NO_DISPLAY = {k: v for k, v in os.environ.items() if "DISPLAY" not in k and k != "MPLBACKEND"}


@pytest.fixture
def start(tmp_path):
    """Starts the command in the background."""
    started = []

    def call(*arguments):
        log = tmp_path / f"{len(started)}.log"
        with log.open("w") as file:
            command = [sys.executable, "-m", "hil", *map(str, arguments)]
            process = subprocess.Popen(
                command, cwd=tmp_path, stdout=file, stderr=file, env=NO_DISPLAY
            )
        process.output = log.read_text
        started.append(process)
        return process

    yield call
    for process in started:
        process.kill()
        process.wait()


def until(process, words, meanwhile=lambda: None):
    deadline = time.monotonic() + 90
    while words not in process.output():
        assert time.monotonic() < deadline, process.output()
        assert process.poll() is None or words in process.output(), process.output()
        meanwhile()
        time.sleep(0.05)


def interrupt(process):
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0, process.output()
    assert "Traceback" not in process.output()
    assert "Warning" not in process.output()
    return process.output()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def update(steps, value=0.5, names=("a",), last=False):
    series = [[0.0, 1.0], *[[value, -value]] * 3]
    return feed.Update(list(names), steps, *series, value, 0.0, value, [value] * len(names), last)


def encoded(message):
    return bytes([feed.VERSION]) + msgspec.msgpack.encode(message)


def test_before_during_and_after_a_run_that_a_stalled_watcher_does_not_change(start, tmp_path):
    address, folder = free_address(), tmp_path / "run"
    folder.mkdir()
    early = start("watch", "run")
    until(early, "no display")
    changes = ["--set", "steps=null", "--set", f"fc.feed={address}"]
    run = start("run", "--backend", "model", "--out", "run", *changes)
    until(early, "locked 4/4")
    stalled = start("watch", address)
    until(stalled, "expected MSE")
    stalled.send_signal(signal.SIGSTOP)
    before = hil.open_run(folder).steps
    while hil.open_run(folder).steps < before + 4096:
        assert run.poll() is None
        time.sleep(0.05)
    interrupt(run)
    assert early.wait(60) == 0
    stalled.send_signal(signal.SIGCONT)
    interrupt(stalled)
    until(start("watch", "run"), "testbed report run")

    watched = hil.open_run(folder)
    experiment = load(None, ["backend=model", f"steps={watched.steps}"])
    alone = run_experiment(experiment, tmp_path / "alone", plot=False, feed=False)
    np.testing.assert_array_equal(watched.estimate, alone.estimate)


def test_only_the_right_key_gets_the_feed_and_a_stalled_one_never_blocks_it(start, tmp_path):
    for name in ("keys", "wrong"):
        make_keys(tmp_path / name, [])
    shutil.copy(tmp_path / "keys/fusion-center.key", tmp_path / "wrong")
    experiment = load(None, [f"fc.feed={free_address()}", f"security.keys={tmp_path / 'keys'}"])
    with closing(feed.Feed(experiment)) as server:

        def publish():
            server.publish(np.zeros(256, fmt.STEP), 77, 1.0, np.ones(4))

        others = [start("watch", server.address, *keys) for keys in ([], ["--keys", "wrong"])]
        for other in others:
            until(other, "Watching", publish)
        right = start("watch", server.address, "--keys", "keys")
        until(right, "step 77", publish)
        for other in others:
            assert "Nothing arrived" in interrupt(other)
        right.send_signal(signal.SIGSTOP)
        for _ in range(3000):  # 28 MB: more than every queue and buffer on the way
            publish()


def test_malformed_updates_are_survived_and_the_picture_is_kept(start, tmp_path):
    wild = [update(1, x, ["$\\frac", "温度\x1b"]) for x in (float("nan"), float("inf"), 1e308)]
    bad = [b"", b"\x09", b"\x01\xc1", encoded(update(1))[:-3], encoded(update(1, names="a" * 999))]
    with closing(Socket(zmq.PUB).bind("tcp://127.0.0.1:0", None)) as server:
        watcher = start("watch", server.address, "--out", "live.png")
        until(watcher, "Ignoring", lambda: [server.send(b"", data) for data in bad])
        for message in wild:
            server.send(b"", encoded(message))
        until(watcher, "step 1 ")
        first = (tmp_path / "live.png").read_bytes()
        server.send(b"", bytes(2 * feed.MAX_BYTES))
        until(watcher, "step 42", lambda: server.send(b"", encoded(update(42))))
        interrupt(watcher)
        second = (tmp_path / "live.png").read_bytes()
        assert second.startswith(b"\x89PNG")
        assert second != first
        assert start("watch", server.address, "--seconds", 0.1).wait(60) == 0


def test_what_arrives_during_a_slow_drawing_is_kept():
    history = History()
    with (
        closing(Socket(zmq.PUB).bind("tcp://127.0.0.1:0", None)) as server,
        closing(_Subscriber(find_source(server.address), history)) as subscriber,
    ):
        wait_for(lambda: server.send(b"", encoded(update(1))) or subscriber.poll())
        server.send(b"", encoded(update(2, last=True)))
        assert subscriber._socket.wait(60)
        subscriber._heard -= 60
        wait_for(lambda: subscriber.poll() and history.ended, 10)


def test_an_update_that_waited_through_a_slow_drawing_counts_as_old():
    history = History()
    with (
        closing(Socket(zmq.PUB).bind("tcp://127.0.0.1:0", None)) as server,
        closing(_Subscriber(find_source(server.address), history)) as subscriber,
    ):
        wait_for(lambda: server.send(b"", encoded(update(1))) or subscriber.poll())
        wait_for(lambda: not subscriber.poll())
        server.send(b"", encoded(update(2)))
        assert subscriber._socket.wait(60)
        drawing_ended = time.monotonic()
        assert subscriber.poll() and history.newest.steps == 2
        assert drawing_ended - 60 < history.arrived < drawing_ended


def test_the_lines_say_when_the_feed_has_stopped_and_when_it_is_back(capsys):
    printed = []
    with closing(Socket(zmq.PUB).bind("tcp://127.0.0.1:0", None)) as server:

        def publish_except_after_the_first_line():
            printed.extend(x for x in capsys.readouterr().out.splitlines() if "locked" in x)
            is_stale = [line.startswith("STALE") for line in printed]
            if not printed or any(is_stale):
                server.send(b"", encoded(update(7)))
            return any(is_stale) and not is_stale[-1]

        watch(find_source(server.address), publish_except_after_the_first_line, None, 60, True)
    stale = next(line for line in printed if line.startswith("STALE"))
    assert "step 7" in stale and "was locked 1/1" in stale
    assert printed[-1].startswith("step 7") and "  locked 1/1" in printed[-1]


def test_a_new_run_clears_the_old_one():
    history = History()
    for steps, points in ((10, 2), (20, 4), (5, 2)):
        history.add(update(steps))
        assert len(history.track) == points
