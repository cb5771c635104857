"""Every call reaches the log, on a disk that fills and in a replay whose journal lacks some."""

import resource
import signal
from contextlib import contextmanager

import numpy as np
import pytest

import hil
from fc.sums.outcome import UNFINISHED, Summed
from hil.runs.capture.calls import ReplayedCalls
from hil.runs.writing.sums import SumLog
from rigs.sums import BENCH
from testbed.experiment import load
from testbed.link.messages import Call
from testbed.recording.format import SumRecord
from testbed.recording.writer import create_run
from testbed.rotation import rotate

EXPERIMENT = load(BENCH)


def summed(number, length=3):
    """The outcome of a call whose sum is `number` in every element."""
    values = rotate(np.full(length, float(number)), EXPERIMENT.seed).tobytes()
    return Summed(Call(number, length, (1.0,) * 4, 1.0, False), values, 0.1, 0.1, frames=1)


def logged(folder):
    """Whether each call failed, by its number, and the first element of each stored sum."""
    run = hil.open_run(folder)
    return {x.call: bool(x.failure) for x in run.sums}, [round(x[0]) for x in run.sum_values()]


@contextmanager
def files_end_at(size):
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("length", [3, 1000], ids=["in a line", "in the values"])
def test_a_call_that_the_disk_cuts_off_is_logged_as_failed_once_there_is_room(tmp_path, length):
    folder = create_run(EXPERIMENT, tmp_path / "run")
    log = SumLog(folder, EXPERIMENT, keeps_values=True)
    log.add(summed(1))
    for number in (2, 4):
        room = (folder / "sums.jsonl").stat().st_size + 20
        with pytest.raises(hil.RunError, match="cannot write"), files_end_at(room):
            log.add(summed(number, length))
        if number == 2:
            log.add(summed(3))
    log.flush()
    assert logged(folder) == ({1: False, 2: True, 3: False, 4: True}, [1, 3])


def test_a_replay_takes_the_calls_that_its_journal_lacks_from_the_run(tmp_path):
    folder = create_run(EXPERIMENT, tmp_path / "run")
    about = [{}, {"frames": 1}, {"failure": "away"}, {"frames": 1}, {"frames": 1}]
    live = [SumRecord(i + 1, 3, False, EXPERIMENT.names, **x) for i, x in enumerate(about)]
    calls = ReplayedCalls(SumLog(folder, EXPERIMENT, keeps_values=True), live)
    for outcome in (summed(2), Summed(summed(3).call, failure=UNFINISHED), summed(4)):
        calls.add(outcome)
    calls.finish()
    assert logged(folder) == ({1: False, 2: False, 3: True, 4: False, 5: True}, [0, 2, 4])
    assert calls.lacking == 1 and hil.open_run(folder).sums[2].failure == "away"
