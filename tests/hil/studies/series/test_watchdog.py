from types import SimpleNamespace

import pytest

from hil.process.progress import FUSION_CENTER, Compiling, Notice, Progress, Timing
from hil.studies.series import watchdog as module
from testbed.experiment import load
from testbed.recording.format import Event

PROGRESS = Progress(10, 4, 1.0, 0.1, 0.1)


@pytest.fixture
def watch(monkeypatch):
    """A watchdog whose patience is 90 s, on a clock that `stops_within` moves."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    watchdog = module.Watchdog(load(None), lambda: False, print)

    def stops_within(seconds, step=0.5):
        for _ in range(round(seconds / step)):
            clock.now += step
            watchdog.should_stop()
        return watchdog.should_stop()

    return watchdog, stops_within


def test_a_run_that_stalls_is_ended_with_the_warning_that_came_since(watch):
    watchdog, stops_within = watch
    watchdog.listen(FUSION_CENTER, Notice.warning("code", "an old one"))
    for _ in range(3):
        assert not stops_within(89)
        watchdog.listen(FUSION_CENTER, PROGRESS)
    watchdog.listen(FUSION_CENTER, Notice.warning("code", "policy mine:P has not returned for 3 s"))
    assert stops_within(91)
    assert watchdog.fault == (
        "the run made no progress for 90 s: policy mine:P has not returned for 3 s"
    )


def test_the_warnings_of_a_run_that_is_spoilt_are_not_passed_on():
    heard = []
    watchdog = module.Watchdog(load(None), lambda: False, heard.append)
    loss = Notice(Event(0.1, "lost", "b", "it is gone"))
    for status in (Notice.warning("code", "before"), loss, Notice.warning("code", "after")):
        watchdog.listen(FUSION_CENTER, status)
    assert [event.text for event in heard] == ["before"] and watchdog.should_stop()


def test_suspension_compiling_and_scoring_are_no_stall(watch):
    watchdog, stops_within = watch
    assert not stops_within(3600, step=3600)
    watchdog.listen(FUSION_CENTER, Compiling(True))
    assert not stops_within(300)
    watchdog.listen(FUSION_CENTER, Timing(1, 1, 1))
    assert not stops_within(590)
    assert stops_within(20) and not watchdog.fault  # Only the metric is given up.
