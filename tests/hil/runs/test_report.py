import json
import os
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hil
from hil.launch.run import run_experiment
from hil.report import write_report
from hil.runs.reading.digest import Bins, digest
from testbed.errors import InputError
from testbed.experiment import load
from testbed.recording import format as fmt

MARKUP = '"><script>alert(1)</script><img src=x onerror=alert(1)>'


class Page(HTMLParser):
    """Also checks that the page neither runs nor fetches anything."""

    def __init__(self, path):
        super().__init__()
        self.texts, self.charts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        assert tag not in ("script", "link", "iframe", "a")
        assert not any(name.startswith("on") for name in attributes)
        if tag == "img":
            assert attributes["src"].startswith("data:image/svg+xml;base64,")
            self.charts.append(attributes["alt"])

    def handle_data(self, data):
        self.texts.append(data)


@given(
    st.lists(st.integers(1, 30), min_size=2, max_size=20), st.integers(1, 25), st.integers(0, 99)
)
def test_bins_agree_with_a_mean_over_every_step(counts, bins, seed):
    rng, total = np.random.default_rng(seed), sum(counts)
    values, starts = rng.normal(size=(len(counts), 2)), np.cumsum(counts) - counts
    edges = np.arange(min(bins, total) + 1) * total // min(bins, total)
    found, cut = Bins(edges), int(rng.integers(1, len(counts)))
    found.add(starts[:cut], starts[cut], values[:cut])
    found.add(starts[cut:], total, values[cut:])
    parts = np.split(np.repeat(values, counts, axis=0), edges[1:-1])
    np.testing.assert_allclose(found.means(), [part.mean(axis=0) for part in parts], atol=1e-12)


def test_the_charts_average_to_the_summary(stored):
    run = hil.open_run(stored / "loopback")
    curves = digest(run, 20).curves
    for name in ("mse", "expected_mse", "ideal_mse", "coherence"):
        assert curves[name].mean() == pytest.approx(run.summary[name])
    assert curves["power"].mean(axis=0) == pytest.approx(list(run.summary["mean_power"].values()))


def test_the_command_compares_runs(copy_of, testbed, tmp_path):
    folders = [copy_of("loopback", "air"), copy_of("model", "paper")]
    assert testbed("report", "air", "paper").strip() == "air/report.html"
    page = Page(tmp_path / "air/report.html")
    for run in map(hil.open_run, folders):
        assert page.texts.count(f"{run.summary['mse']:.4g}") >= 2  # compared, and on its own
        assert set(run.names) <= set(page.texts)
    assert "simulator.fading\nnone\nrayleigh" in page.text
    assert page.charts.count("Channel magnitude") == 2
    assert page.charts.count("Frequency offset about its mean (Hz)") == 1


def test_text_in_a_run_is_escaped_and_its_policy_is_not_imported(copy_of, tmp_path, monkeypatch):
    folder = copy_of("model", "<script>")
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    text = (folder / fmt.EXPERIMENT).read_text("utf-8")
    (folder / fmt.EXPERIMENT).write_text(text.replace("sum-power", "planted:policy"), "utf-8")
    for name, changes in (
        (fmt.HEADER, {"created": MARKUP, "versions": {MARKUP: MARKUP}, "replay_of": MARKUP}),
        (fmt.SUMMARY, {"mse": MARKUP, "coherence": 10**400, "slips": [MARKUP], "air_time": {}}),
    ):
        (folder / name).write_text(json.dumps(json.loads((folder / name).read_bytes()) | changes))
    event = {"time": -1e308, "kind": MARKUP, "node": MARKUP, "text": MARKUP}
    (folder / fmt.EVENTS).write_text(json.dumps(event))
    page = Page(write_report([folder]))
    assert MARKUP in page.texts
    assert "planted:policy" in page.text
    assert not (tmp_path / "imported").exists()


def test_a_killed_lab_run_with_no_truth(copy_of):
    folder = copy_of("loopback")
    for name in (fmt.SUMMARY, fmt.TRUTH, fmt.IDEAL):
        (folder / name).unlink()
    steps = np.fromfile(folder / fmt.STEPS, fmt.STEP)
    steps["theta"] = np.nan
    (folder / fmt.STEPS).write_bytes(steps[:401].tobytes()[:-5])
    page = Page(write_report([folder]))
    for words in ("400 of its 700 steps", "the truth is not known", "estimated from the pilots"):
        assert words in page.text
    assert "MSE" in page.charts


def test_a_run_with_no_steps_and_what_may_be_replaced(copy_of, tmp_path):
    folder, out = copy_of("loopback"), tmp_path / "page.html"
    os.truncate(folder / fmt.STEPS, 0)
    assert "logged no step" in Page(write_report([folder], out)).text
    assert "Comparison" in Page(write_report([folder, folder], out)).text
    out.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        write_report([folder], out)
    assert out.read_text() == "mine"


def test_many_nodes_and_events_make_a_small_page(tmp_path):
    nodes = json.dumps([{"name": f"n{i}", "distance": 2 + i} for i in range(30)])
    changes = ["backend=model", "steps=500", f"nodes={nodes}"]
    run = run_experiment(load(None, changes), tmp_path / "run", plot=False, feed=False)
    events = (
        json.dumps({"time": i / 2e5, "kind": f"k{i % 100}", "node": "n1", "text": f"event {i}"})
        for i in range(30_000)
    )
    (run.folder / fmt.EVENTS).write_text("\n".join(events))
    path = write_report([run.folder])
    assert {"n29", "event 0", "event 29999", "List of 30,000 events"} <= set(Page(path).texts)
    assert path.stat().st_size < 1e6
