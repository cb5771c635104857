from types import SimpleNamespace

import pytest

from hil.process.progress import FUSION_CENTER, Compiling, Notice, Progress, Timing
from hil.studies.sweep import overseer as module
from testbed.experiment import load
from testbed.recording.format import Event

PROGRESS = Progress(10, 4, 1.0, 0.1, 0.1)


@pytest.fixture
def watch(monkeypatch):
    """An overseer whose patience is 90 s, on a clock that `stops_within` moves."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    overseer = module.Overseer(load(None), lambda: False, print)

    def stops_within(seconds, step=0.5):
        for _ in range(round(seconds / step)):
            clock.now += step
            overseer.should_stop()
        return overseer.should_stop()

    return overseer, stops_within


def test_a_run_that_stalls_is_ended_with_the_warning_that_came_since(watch):
    overseer, stops_within = watch
    overseer.listen(FUSION_CENTER, Notice.warning("an old one"))
    for _ in range(3):
        assert not stops_within(89)
        overseer.listen(FUSION_CENTER, PROGRESS)
    overseer.listen(FUSION_CENTER, Notice.warning("policy mine:P has not returned for 3 s"))
    assert stops_within(91)
    assert overseer.fault == (
        "the run made no progress for 90 s: policy mine:P has not returned for 3 s"
    )


def test_the_warnings_of_a_run_that_is_spoilt_are_not_passed_on():
    heard = []
    overseer = module.Overseer(load(None), lambda: False, heard.append)
    loss = Notice(Event(0.1, "lost", "b", "it is gone"))
    for status in (Notice.warning("before"), loss, Notice.warning("after")):
        overseer.listen(FUSION_CENTER, status)
    assert heard == ["before"] and overseer.should_stop()


def test_suspension_compiling_and_scoring_are_no_stall(watch):
    overseer, stops_within = watch
    assert not stops_within(3600, step=3600)
    overseer.listen(FUSION_CENTER, Compiling(True))
    assert not stops_within(300)
    overseer.listen(FUSION_CENTER, Timing(1, 1, 1))
    assert not stops_within(590)
    assert stops_within(20) and not overseer.fault  # Only the metric is given up.
