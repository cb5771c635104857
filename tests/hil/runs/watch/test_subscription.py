import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import zmq

import hil
from hil.runs import feed
from hil.runs.watch import subscription
from testbed.link.access import make_keys
from testbed.link.sockets import Socket
from testbed.recording import format as fmt
from tests.helpers import free_address, wait_for


def serve(*changes):
    return feed.Feed(hil.load(None, [f"fc.feed={free_address()}", *changes]))


def publish(server, first, count):
    steps = np.zeros(count, fmt.STEP)
    steps["time"], steps["estimate"] = first + np.arange(count), 3 + 4j
    server.publish(steps, first + count, 1.0, np.ones(4))


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_every_step_comes_as_it_is_exported(backend, tmp_path, monkeypatch):
    make_keys(tmp_path / "keys", list("abcd"))
    address = free_address()
    changes = {"steps": 3000, "fc.feed": address, "security.keys": str(tmp_path / "keys")}
    changes |= {"process.mean": 20, "process.scale": 3}
    if backend == "loopback":
        changes["simulator.faults"] = [{"kind": "overflow", "at": 0.3}]
    # `model` could be done before the subscriber has connected.
    publish = feed.Feed.publish
    monkeypatch.setattr(
        feed.Feed, "publish", lambda own, *x: wait_for(own.has_subscribers) and publish(own, *x)
    )
    with ThreadPoolExecutor() as pool, hil.subscribe(address, tmp_path / "keys", 120) as updates:
        reading = pool.submit(list, updates)
        run = hil.run(overrides=changes, backend=backend, out=tmp_path / "run")
        got = reading.result()
    assert [x.step for x in got] == np.cumsum([0] + [len(x.time) for x in got[:-1]]).tolist()
    assert not any(x.missed for x in got)
    assert run.erased.any() == (backend == "loopback")
    for name in ("time", "estimate", "expected_mse", "erased"):
        joined = np.concatenate([getattr(x, name) for x in got])
        np.testing.assert_array_equal(joined, run.arrays[name], strict=True)


def test_a_late_and_slow_subscriber_is_told_what_it_missed_and_gets_the_end():
    total = 100 + 3 * subscription.MOST_WAITING
    with closing(serve()) as server:
        publish(server, 0, 100)
        updates = hil.subscribe(server.address, timeout=60)
        wait_for(server.has_subscribers)
        publish(server, 100, 10)
        got = [next(updates)]
        publish(server, 110, total - 110)
        wait_for(lambda: updates._received == total)
    got += list(updates)
    assert (got[0].step, got[0].missed) == (100, 100)
    assert got[1].missed >= subscription.MOST_WAITING
    assert sum(x.missed + len(x.time) for x in got) == total
    assert all(x.time[0] == x.step for x in got) and got[-1].time[-1] == total - 1


def test_a_reader_of_everything_gets_only_the_updates_that_it_knows():
    with (
        closing(serve()) as server,
        hil.subscribe(server.address) as updates,
        closing(Socket(zmq.SUB, feed.MAX_BYTES).connect(server.address, None)) as old,
    ):
        wait_for(lambda: server.has_subscribers() and server._socket.readers[feed.UPDATES])
        publish(server, 0, 10)
        publish(server, 10, 10)
        assert next(updates).estimate[0] == 3 + 4j
        heard = []
        wait_for(lambda: heard.extend(old.receive()) or len(heard) >= 2)
        assert [feed.decode(data).steps for _, data in heard] == [10, 20]
        updates.close()
        wait_for(lambda: not server.has_subscribers())


def test_silence_and_a_run_that_vanishes_are_errors(monkeypatch):
    monkeypatch.setattr(subscription, "_GONE_AFTER", 0.2)
    server = serve()
    with (
        hil.subscribe(server.address, timeout=0.1) as updates,
        pytest.raises(hil.RunError) as error,
    ):
        next(updates)
    assert "no step came" in str(error.value)
    wait_for(lambda: not server.has_subscribers())
    with hil.subscribe(server.address) as updates:
        wait_for(server.has_subscribers)
        publish(server, 0, 7)
        assert len(next(updates).time) == 7
        server._socket.close()
        with pytest.raises(hil.RunError, match="broke off after 7 steps"):
            next(updates)


def test_wrong_keys_and_bad_arguments_are_named(tmp_path):
    for name in ("keys", "other", "stranger"):
        make_keys(tmp_path / name, [])
    shutil.copy(tmp_path / "keys/fusion-center.key", tmp_path / "stranger")
    with closing(serve(f"security.keys={tmp_path}/keys")) as server:
        for keys in (None, tmp_path / "other", tmp_path / "stranger"):
            refusal = pytest.raises(hil.RunError, match="refused the connection")
            with hil.subscribe(server.address, keys, 60) as updates, refusal:
                next(updates)
        with pytest.raises(hil.InputError, match="timeout"):
            hil.subscribe(server.address, timeout=-1)
    with pytest.raises(hil.InputError, match="not an address"):
        hil.subscribe("5556")


def test_the_example_is_short_and_acts(monkeypatch, capsys):
    example = Path(__file__).parents[4] / "examples/subscriber.py"
    with closing(serve()) as server:
        updates = hil.subscribe(server.address)
        wait_for(server.has_subscribers)
        publish(server, 0, 5)
    monkeypatch.setattr(hil, "subscribe", lambda *_, **__: updates, raising=False)
    runpy.run_path(str(example))
    assert "3.00 is surely above" in capsys.readouterr().out
    assert len(example.read_text().splitlines()) < 20
