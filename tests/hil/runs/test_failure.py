"""A run that fails keeps the reason and its last samples, which `replay` and `report` show."""

import html
import json
import shutil
import socket

import numpy as np
import pytest
import sigmf

import hil
from fc.receiver.receiver import Continuity
from hil.launch.run import run_experiment
from hil.process.progress import Progress
from hil.report import write_report
from hil.runs.capture.failed import last_levels
from hil.runs.capture.last_second import LastSecond
from hil.runs.failure import read_heard
from hil.runs.inventory import read_inventory
from hil.runs.views.spectrum import FREQUENCIES
from hil.virtual import Variant
from testbed.frame import Layout
from testbed.radio.capabilities import PLUTO
from tests.helpers import faults, free_address

TWO = "nodes=[{name: a, distance: 2}, {name: b, distance: 3000}]"


def failing(call, *arguments, kind=hil.RunError, out, **options):
    """Make the call fail, check what every failed run keeps, and give the reason."""
    with pytest.raises(kind) as caught:
        call(*arguments, out=out, **options)
    run = hil.open_run(out)
    reason = json.loads((out / "summary.json").read_text())["failure"]
    assert str(caught.value).startswith(reason)
    assert [x.text for x in run.events() if x.severity == "error"] == [reason]
    assert reason not in run.warnings and read_inventory(out).libraries["numpy"] == np.__version__
    assert html.escape(reason) in write_report([out]).read_text()
    return reason


def replayed(capture, out, **options):
    with pytest.raises(hil.RunError) as caught:
        hil.replay(capture, out=out, **options)
    reason = hil.open_run(out).summary["failure"]
    assert str(caught.value).startswith(reason)
    return reason


@pytest.fixture(scope="module")
def unlocked(tmp_path_factory):
    """A captured run whose node b is too far away to be heard, and the reason that it gave."""
    out = tmp_path_factory.mktemp("unlocked") / "run"
    return out, failing(hil.run, None, [TWO, "fc.lock_timeout=1.2"], capture=True, out=out)


def test_the_last_second_is_the_end_of_what_the_receiver_got(unlocked):
    folder, _ = unlocked
    last, whole = (sigmf.fromfile(folder / f"{x}.sigmf-meta") for x in ("last-second", "capture"))
    last.validate()
    assert 1e6 <= len(last) < 1.01e6 < len(whole)
    assert np.array_equal(last.read_samples(), whole.read_samples()[-len(last) :])
    assert last.get_captures()[0]["core:global_index"] == len(whole) - len(last)
    assert "simulated" in last.get_global_field("core:hw")


def test_what_was_heard_of_each_node_is_kept_and_shown(unlocked):
    folder, reason = unlocked
    a, b = read_heard(folder).nodes
    assert (a.state, b.state, b.level) == ("locked", "not heard", None)
    assert b.reason in reason and "node a" not in reason
    # A pilot has a constant envelope, and nothing on the air is stronger than node a's.
    samples = np.fromfile(folder / "last-second.sigmf-data", "<i2").astype(float).view(complex)
    loudest = np.mean(abs(samples[-(1 << 16) :].reshape(-1, 128)) ** 2, axis=1).max()
    assert a.level == pytest.approx(10 * np.log10(loudest / 2048**2), abs=3)
    page = (folder / "report.html").read_text()
    assert "Spectrum at the fusion center" in page and "<td>not heard</td>" in page


@pytest.mark.parametrize("kept", ["*", "[!c]*", "capture.*"])
def test_a_replay_gives_the_same_diagnosis(unlocked, kept, tmp_path):
    """The capture alone holds no reason, so there the replay must find the reason itself."""
    folder, reason = unlocked
    (copy := tmp_path / "copy").mkdir()
    for path in folder.glob(kept):
        shutil.copy(path, copy)
    assert replayed(copy, tmp_path / "again") == reason
    for name in ("heard.json", "last-second.sigmf-data"):
        assert (tmp_path / "again" / name).read_bytes() == (folder / name).read_bytes()


def test_damaged_evidence_costs_only_its_own_part(unlocked, tmp_path):
    folder, reason = unlocked
    copy = shutil.copytree(folder, tmp_path / "copy", ignore=shutil.ignore_patterns("capture.*"))
    for name in ("heard.json", "radios.json", "last-second.sigmf-meta"):
        (copy / name).write_text('{"nodes": 3')
    assert replayed(copy, tmp_path / "again") == reason
    assert "No samples were kept" in write_report([copy]).read_text()


def test_a_run_that_is_interrupted_before_it_locks_keeps_what_it_heard(tmp_path):
    seen = []

    def listen(who, status):
        if isinstance(status, Progress) and status.locked:
            seen.append(status)

    experiment = hil.load(None, [TWO, "fc.lock_timeout=1000"])
    run = run_experiment(
        experiment, tmp_path / "r", listener=listen, interrupted=lambda: bool(seen)
    )
    assert run.summary["failure"] is None and read_inventory(run.folder)
    assert "node b: it is connected, but" in replayed(run.folder, tmp_path / "again")


def test_a_node_that_never_connects_is_named(tmp_path):
    changes = [TWO, f"fc.listen={free_address(3)}", "fc.connect_timeout=0.3"]
    experiment = hil.load(None, changes)
    reason = failing(run_experiment, experiment, fc_alone=True, out=tmp_path / "r")
    assert "node a: it never connected" in reason
    assert [x.state for x in read_heard(tmp_path / "r").nodes] == ["never connected"] * 2


@pytest.mark.parametrize("backend", ["model", "loopback"])
def test_a_policy_that_raises_at_once_keeps_its_folder(backend, tmp_path):
    out, options = tmp_path / "r", {"backend": backend, "policy": lambda net, request: 1 / 0}
    reason = failing(
        hil.run, None, ["nodes=[{name: a}]"], kind=hil.UserCodeError, out=out, **options
    )
    assert "ZeroDivisionError" in reason
    assert (out / "last-second.sigmf-data").exists() == (backend == "loopback")
    assert replayed(out, tmp_path / "again") == reason


def test_a_capture_that_failed_later_is_replayed_with_the_reason(tmp_path):
    class Tiring:
        calls = 0

        def __call__(self, net, request):
            self.calls += 1
            if self.calls == 40:
                raise ValueError("tired")
            return np.ones(1)

    out, options = tmp_path / "r", {"policy": Tiring, "capture": True}
    reason = failing(
        hil.run, None, ["nodes=[{name: a}]"], kind=hil.UserCodeError, out=out, **options
    )
    with pytest.warns(hil.TestbedWarning, match="the captured run failed"):
        again = hil.replay(out, out=tmp_path / "again")
    assert again.steps > 0 and reason in again.warnings[-1]


def test_a_bench_whose_sum_fails_keeps_the_reason(tmp_path):
    def program(out):
        changes = [
            "nodes=[{name: a}]",
            "fc.lock_timeout=0.5",
            faults("kind: radio-unplugged, at: 0.06, node: a, duration: 60"),
        ]
        with hil.open_bench(overrides=changes, out=out) as bench:
            bench.sum(np.ones((1, 200_000)))

    reason = failing(program, out=tmp_path / "r")
    assert reason == hil.open_run(tmp_path / "r").sums[-1].failure
    assert last_levels(tmp_path / "r") and read_heard(tmp_path / "r").nodes[0].state != "locked"


def test_a_radio_that_cannot_be_opened_leaves_a_folder_that_is_not_in_the_way(
    make_virtual_bench, tmp_path
):
    bench, out = make_virtual_bench(overrides=["nodes=[{name: a}]", "steps=20"]), tmp_path / "r"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        change = [f"nodes.a.radio=ip:127.0.0.1:{closed.getsockname()[1]}"]
        reason = failing(hil.run, bench.experiment, change, kind=hil.RadioError, out=out)
        fc, node = read_inventory(out).radios
        assert fc.attributes and not fc.error and node.error == reason
        assert replayed(out, tmp_path / "again") == reason
        with pytest.warns(hil.TestbedWarning, match="now in .*r-failed-1"):
            failing(hil.run, bench.experiment, change, kind=hil.RadioError, out=out)
    assert hil.open_run(tmp_path / "r-failed-1").summary["failure"] == reason


@pytest.mark.filterwarnings("ignore::hil.TestbedWarning")
def test_a_radio_that_is_lost_is_listed_with_the_others_once_they_are_off(
    make_virtual_bench, tmp_path
):
    changes = ["nodes=[{name: a}]", "fc.connect_timeout=1"]
    bench = make_virtual_bench(overrides=changes, variants={"fc": Variant(reads_fail=True)})
    reason = failing(hil.run, bench.experiment, kind=hil.RadioError, out=tmp_path / "r")
    assert "input/output error" in reason
    for radio in read_inventory(tmp_path / "r").radios:
        assert radio.attributes["ad9361-phy/out/altvoltage1/powerdown"] == "1"


def test_the_ring_keeps_its_gaps_and_measures_true_levels(tmp_path):
    experiment = hil.load(None)
    ring, length = LastSecond(experiment, PLUTO), Layout(experiment.air, 4).length
    tone = (1024 * np.exp(2j * np.pi * np.arange(length) / 8)).round().astype(np.complex64)
    for frame in range(600):
        gap = Continuity.RESTARTED if frame in (10, 590) else Continuity.UNBROKEN
        ring.take(tone * (frame >= 300), gap)
    ring.save(tmp_path)
    marks = json.loads((tmp_path / "last-second.sigmf-meta").read_text())["annotations"]
    (gap,) = (mark for mark in marks if mark["core:label"] == "gap")
    size = (tmp_path / "last-second.sigmf-data").stat().st_size
    assert gap["core:sample_start"] == size // 4 - 10 * length
    (levels,) = last_levels(tmp_path)
    assert (levels.rms, levels.peak) == pytest.approx((-6.02, -6.02), abs=0.01)
    assert FREQUENCIES[levels.mean.argmax()] == 1 / 8 and not levels.clipped
