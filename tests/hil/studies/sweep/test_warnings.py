from functools import partial

import pytest

import hil
from hil.studies.series.attempt import distinct_warnings
from hil.studies.series.journal import Outcome
from hil.studies.sweep import caveats
from hil.studies.sweep.caveats import by_point
from hil.studies.sweep.digests import Digests
from hil.studies.sweep.grid import make_grid
from testbed.experiment import load
from testbed.recording.format import Event, EventKind

CLOCKS = "simulator.clock_allan_deviation"


def test_a_runs_warnings_come_with_its_point_also_after_a_resume(testbed, tmp_path):
    words = ["sweep", "--backend=model", "--set=steps=3000", "--seeds=2", "--workers=1", "--out=o"]
    words += ["--vary=filter.alpha=0.9,-0.9", "--set=process.alpha=0.9", "--set=air.guard=20"]
    for _ in range(2):
        lines = [x[9:] for x in testbed(*words).splitlines() if x.startswith("warning: ")]
        assert lines == (tmp_path / "o/warnings.txt").read_text().splitlines()
        unused, misfit = lines
        assert unused.startswith("air.guard has no effect")
        assert misfit.startswith("with filter.alpha=-0.9, in 2 of 2 runs: ")
        assert "the model does not fit" in misfit


def test_warnings_are_grouped_by_their_code_and_node_whatever_their_words():
    table, low = Event.warning("table", "a table"), partial(Event.warning, "weak")
    said = {
        (0, 1): [table, low("3.5 dB low", "n1")],
        (0, 2): [table, low("far too faint", "n1"), low("1 dB low", "n2")],
        (1, 1): [table, "the text of an earlier release"],
    }
    outcomes = {run: Outcome(*run, warnings=events) for run, events in said.items()}
    events = list(by_point(make_grid(None, ["steps=10,20"], 2, []), outcomes))
    assert [(event.code, event.message) for event in events] == [
        ("table", "in every run: a table"),
        ("weak", "with steps=10, in 2 of 2 runs: node n1: 3.5 dB low"),
        ("weak", "with steps=10, in 1 of 2 runs: node n2: 1 dB low"),
        (None, "with steps=20, in 1 of 1 runs: the text of an earlier release"),
    ]


def test_a_run_keeps_its_last_word_on_each_subject_and_all_that_is_about_the_whole():
    misfit, table = partial(Event.warning, "model_misfit"), partial(Event.warning, "table")
    clipping = [Event.of(EventKind.CLIPPING, "it clips", time=t) for t in (1.0, 6.0)]
    whole = [table("a gap"), table("a unit"), misfit("over the whole run")]
    events = [*whole[:2], misfit("so far", time=1.0), *clipping, Event.of(EventKind.START, "go")]
    assert distinct_warnings([*events, whole[2]]) == [*whole, clipping[1]]


@pytest.mark.parametrize(
    ("vary", "changes", "beginnings"),
    [
        (["backend=model,loopback"], [f"{CLOCKS}=1e-10"], []),
        (["steps=1,2"], ["backend=model", f"{CLOCKS}=1e-10"], [f"{CLOCKS} has no effect"]),
        (["backend=model,loopback", f"{CLOCKS}=0,1e-10"], [], [f"with backend=model, {CLOCKS} "]),
        (["backend=model,loopback"], ["simulator.doppler=3"], ["simulator.doppler has no"]),
        (["policy.kind=equal,sensor-power"], [], ["with policy.kind=sensor-power, policy.total"]),
        (["steps=1,2"], ["steps=5"], ["the value that was set for steps is not used"]),
    ],
)
def test_a_key_is_said_to_have_no_effect_only_where_it_has_none(vary, changes, beginnings):
    texts = [event.text for event in caveats.before_running(make_grid(None, vary, 1, changes))]
    assert len(texts) == len(beginnings) and all(map(str.startswith, texts, beginnings)), texts


def test_a_trace_that_is_recorded_again_is_another_input(simulate, tmp_path):
    trace, digests = tmp_path / "trace", []
    experiment = load(None, [f"simulator.channels.trace={trace}"])
    for seed in (1, 2):
        run = simulate("backend=model", "steps=20", "simulator.fading=rayleigh", f"seed={seed}")
        trace.unlink(missing_ok=True)
        trace.symlink_to(run.folder)
        digests.append(Digests().of(experiment, b""))
    (trace / "report.html").write_text("")
    assert digests[0] != digests[1] == Digests().of(experiment, b"")


@pytest.mark.parametrize(
    ("name", "vary"),
    [("policy", {"policy.kind": ["equal"]}), ("estimator", ["filter.kind=kalman"])],
)
def test_code_that_would_never_run_is_refused(name, vary, tmp_path):
    with pytest.raises(hil.InputError, match=f"`{name}` would never"):
        hil.run_sweep(vary=vary, out=tmp_path / "o", **{name: lambda *_: 0})
    assert not (tmp_path / "o").exists()
