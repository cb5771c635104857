import numpy as np
import pytest

from sensor_node.safety import limited
from sensor_node.sources import Sensor, source_for
from testbed.experiment import load
from tests.helpers import wait_for


def test_a_sensor_that_is_larger_than_the_model_stays_within_the_limit():
    sensor = Sensor(lambda: 3.0, load(None), 0)
    wait_for(lambda: sensor.take(0, 1) is not None)
    sensor.close()
    assert abs(limited(1e9, 150, sensor.power) * 3.0) ** 2 == pytest.approx(150)


def test_so_does_a_source_series_and_past_its_end_it_is_missing(tmp_path):
    (tmp_path / "big.csv").write_text("real,imag\n" + "3,4\n" * 50)
    source = source_for(load(None, [f"process.source={tmp_path}/big.csv", "steps=50"]), 0)
    assert source.power == pytest.approx(25 + 0.5)
    assert np.isnan(source.take(48, 4)).tolist() == [False, False, True, True]
