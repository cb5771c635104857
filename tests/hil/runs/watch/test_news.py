"""A watcher says what is happening, also if it starts long after the trouble did."""

import shlex
from contextlib import closing
from functools import partial

import numpy as np
import pytest

import hil
from fc.kalman import Filtered, Measurement
from hil.runs.news import Newsreader
from hil.runs.watch.source import find_source, how_to_watch
from hil.runs.watch.watcher import watch
from hil.runs.writing.log import RunLog
from hil.runs.writing.recorder import Recorder
from testbed.experiment.schema import Security
from testbed.recording import format as fmt
from testbed.recording.erasure import Erasure
from testbed.recording.format import Event
from tests.helpers import free_address


def test_a_late_watcher_gets_the_reason_the_warnings_and_the_estimate(tmp_path, capsys):
    address = free_address()
    changes = [f"fc.feed={address}", "process.mean=1000", "process.unit=hPa", "process.real=true"]
    printed = ""
    recorder = Recorder(tmp_path, lambda who, status: None)
    with closing(RunLog(hil.load(None, changes), tmp_path, partial(recorder, ""))) as log:
        log.event(Event(1.0, "source", "a", "the sensor failed: OSError: \x1b[2Jno probe"))
        recorder.event(Event.warning("host_away", "its host has stopped answering", "b"))
        log.progress(4)
        for i in range(50):
            log.event(Event(2.0 + i, "overflow", None, "the receiver dropped samples"))

        def step():
            nonlocal printed
            one, spans = np.ones(1), np.zeros(1, fmt.span_dtype("air", 4))
            filtered = Filtered(13.256 * one + 0j, 0.01 * one, np.nan * one, one)
            causes = np.full(1, Erasure.NO_READINGS, np.uint8)
            log.add(
                one, Measurement.erased(1, 1.0), filtered, causes, np.zeros((1, 4)), spans, 1.0, 4
            )
            printed += capsys.readouterr().out
            return printed.count("estimate") >= 2 and "no probe" in printed

        watch(find_source(address), step, seconds=60, plain=True)
    assert printed.count("1.000 s: node a: the sensor failed: OSError:  [2Jno probe") == 1
    assert "warning: node b: its host has stopped answering" in printed
    assert "estimate 1013.256 hPa" in printed and "erased 100% (no readings)" in printed
    assert printed.count("dropped samples") == 6


def test_a_trouble_stands_until_its_own_part_is_back(tmp_path):
    news = Newsreader(tmp_path)

    def standing(kind, text):
        Recorder(tmp_path, lambda who, status: None).event(Event(0.0, kind, "a", text))
        assert news.catch_up() and not news.catch_up()
        return [item.event.kind for item in news.items() if item.standing]

    assert standing("source", "it failed") == ["source"]
    assert standing("radio", "it is gone") == ["source", "radio"]
    assert standing("recovered", "its radio is back") == ["source"]
    assert standing("recovered", "its source is back") == []


@pytest.mark.parametrize("bound", ["tcp://0.0.0.0:7001", "tcp://[::]:7001"])
def test_the_hint_for_every_interface_names_addresses_and_keys(bound):
    hint = how_to_watch(bound, Security(keys="my keys"))
    here, there = (shlex.split(line.split("testbed watch")[1]) for line in hint.splitlines())
    assert here == ["tcp://127.0.0.1:7001", "--keys", "my keys"]
    assert there[0] != bound and there[0].endswith(":7001") and there[1:] == here[1:]
    assert how_to_watch(bound, Security(insecure=True)).endswith(":7001 --insecure")
