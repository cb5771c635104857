import shutil
from pathlib import Path

import msgspec

from hil.runs.reading.run import Run
from hil.runs.summary import summarise
from testbed.recording.format import EVENTS, Event

STORED = Path(__file__).parents[2] / "stored/run-466c136"


def test_the_summary_of_an_earlier_release_has_none_left_on():
    assert Run(STORED).summary["left_on"] == summarise(Run(STORED))["left_on"] == []


def test_each_radio_that_was_left_on_is_named_once(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "run")
    warnings = [("left_on", "b"), ("not_silenced", "a"), ("left_on", None), ("left_on", "b")]
    with (folder / EVENTS).open("ab") as log:
        for code, node in warnings:
            log.write(msgspec.json.encode(Event.warning(code, "it may be on", node)) + b"\n")
    assert summarise(Run(folder))["left_on"] == ["b", "fc"]
