"""A run directory says which radios it had, and is marked unless all of them were real."""

import base64
import json
import re
import shutil
from pathlib import Path

import pytest

import hil
from hil.report.page import page
from hil.runs.summary import summarise
from hil.runs.views.plot import track_figure
from hil.virtual.pluto import serial_of

STORED = Path(__file__).parents[2] / "stored"


def charts(*runs):
    return [base64.b64decode(x) for x in re.findall(r"base64,([\w+/=]+)", page(list(runs)))]


def test_only_a_run_whose_radios_are_all_known_to_be_real_goes_unmarked(
    make_virtual_bench, tmp_path
):
    bench = make_virtual_bench(None, ["nodes=[{name: a}]", "steps=300"])
    run = hil.run(bench.experiment, out=tmp_path / "r", capture=True)
    file = run.folder / "provenance.json"
    stored = json.loads(file.read_text())
    radios = {agent["node"]: agent["radio"] for agent in stored["agents"]}
    assert radios["a"]["serial"] == serial_of("a") and radios[None]["uri"] == bench.fc
    assert radios["a"]["firmware"] == "v0.39" and "af-testbed" in stored["host"]["software"]
    assert run.summary["backend"] == "pluto" and run.summary["simulated"] is True
    assert [text.get_text() for text in track_figure(run).texts] == ["simulated"]
    assert (drawn := charts(run)) and all(b">simulated<" in chart for chart in drawn)
    assert "Pluto, simulated" in (run.folder / "capture.sigmf-meta").read_text()
    assert "node a: the fusion center is answering" in (run.folder / "nodes.log").read_text()

    # No test has a real radio, so the record is edited to say what one would.
    radios[None]["simulated"] = False
    file.write_text(json.dumps(stored))
    assert summarise(hil.open_run(run.folder))["simulated"] is True
    radios["a"]["simulated"] = False
    file.write_text(json.dumps(stored))
    assert summarise(real := hil.open_run(run.folder))["simulated"] is False
    assert not any(text.get_text() for text in track_figure(real).texts)
    assert hil.replay(real, out=tmp_path / "again").summary["simulated"] is False
    for damaged in (json.dumps(stored | {"agents": stored["agents"][:1]}), "{"):
        file.write_text(damaged)
        assert "not every radio is on record" in hil.open_run(run.folder).mark


@pytest.mark.parametrize("name", ["format-1-air", "format-2-model"])
def test_a_run_of_an_earlier_release_is_marked_too(name, tmp_path):
    run = hil.open_run(shutil.copytree(STORED / name, tmp_path / name))
    assert run.summary["simulated"] is True and run.mark == "simulated"
