import queue
from types import SimpleNamespace

import numpy as np
import pytest

from sensor_node.safety import limited
from sensor_node.sensor import Sensor
from sensor_node.sources import source_for
from testbed.experiment import load
from tests.helpers import wait_for


def test_a_sensor_that_is_larger_than_the_model_stays_within_the_limit():
    sensor = Sensor(lambda: 3.0, load(None), 0)
    wait_for(lambda: np.isfinite(sensor.take(0, 1)).all())
    sensor.close()
    assert abs(limited(1e9, 150, sensor.power) * 3.0) ** 2 == pytest.approx(150)


def test_so_does_a_source_series_and_past_its_end_it_is_missing(tmp_path):
    (tmp_path / "big.csv").write_text("real,imag\n" + "3,4\n" * 50)
    source = source_for(load(None, [f"process.source={tmp_path}/big.csv", "steps=50"]), 0)
    assert source.power == pytest.approx(25 + 0.5)
    assert np.isnan(source.take(48, 4)).tolist() == [False, False, True, True]


def test_a_sensor_that_takes_800_ms_is_no_trouble_and_one_that_hangs_is(monkeypatch):
    clock, answers, sent = SimpleNamespace(now=0.0), queue.SimpleQueue(), []
    monkeypatch.setattr("sensor_node.sensor.time", SimpleNamespace(monotonic=lambda: clock.now))
    calls = []
    experiment = load(None, ["air.step_rate=10", "process.mean=20"])
    sensor = Sensor(lambda: calls.append(0) or answers.get(), experiment, 0, sent.append)
    taken = []
    for step in range(40):
        wait_for(lambda step=step: len(calls) > step // 8)
        clock.now = 0.1 * (step + 1)
        if step % 8 == 7:
            answers.put(20 + step)
            wait_for(lambda step=step: len(calls) > step // 8 + 1)
        taken.append(sensor.take(step, 1)[0].real)
    clock.now += 3
    assert "no reading for 2.4 s" in sensor.trouble and sensor.take(40, 1) is None
    sensor.close()
    answers.put(0)
    np.testing.assert_array_equal(taken, [n if n % 8 == 7 else np.nan for n in range(40)])
    assert [x.readings for x in sent] == [[(n, 20 + n, 0)] for n in range(7, 40, 8)]
    assert sent[-1].interval == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("masked", [np.ma.masked, np.ma.array(-9999.0, mask=True)])
def test_a_masked_reading_is_missing_and_only_a_run_of_them_is_trouble(monkeypatch, masked):
    clock, answers, calls = SimpleNamespace(now=0.0), queue.SimpleQueue(), []
    monkeypatch.setattr("sensor_node.sensor.time", SimpleNamespace(monotonic=lambda: clock.now))
    sensor = Sensor(lambda: calls.append(0) or answers.get(), load(None), 0)
    taken = []
    for step, answer in enumerate([2.0, masked, np.ma.array(3.0), *[masked] * 6]):
        clock.now += 0.11
        answers.put(answer)
        wait_for(lambda step=step: len(calls) > step + 1)
        taken.append(sensor.take(step, 1))
    sensor.close()
    answers.put(0)
    np.testing.assert_array_equal(np.concatenate(taken[:7]).real, [2, np.nan, 3, *[np.nan] * 4])
    assert taken[-1] is None and "no reading" in sensor.trouble
