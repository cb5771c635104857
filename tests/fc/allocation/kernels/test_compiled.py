"""Nothing may compile once a radio streams."""

import copy
import pickle

import numpy as np
import pytest
from numba.core import event

from fc import allocation
from fc.allocation import Network, orthogonal
from fc.allocation.kernels import sensors


def networks():
    one = Network([1, 2, 3], [1, 0, 2], 1, 2)
    table = np.arange(1, 7).reshape(2, 3)
    yield from (one, copy.deepcopy(one), pickle.loads(pickle.dumps(one)), Network(1, [1, 2, 3], 1))
    yield Network(table, [[0], [1]], np.float32(0.5), channel_error=[0, 1, 0])
    yield one.with_channel(np.asfortranarray(table * 1j), np.asfortranarray(table / 100))
    yield one.with_channel(np.broadcast_to(one.channel, (4, 3)), np.broadcast_to(0.01, (4, 3)))
    yield one.with_channel(table.astype(np.complex64)[:1, ::-1], np.zeros(6, ">f8")[::2])


@pytest.mark.parametrize("access", [allocation, orthogonal])
def test_one_call_compiles_all_that_any_other_needs(access):
    access.min_mse_sum_power(Network(0, 0, 1), 0)
    with event.install_recorder("numba:compiler_lock") as compiled_or_loaded:
        for net in networks():
            for limits in (5, [5, 0, 2], np.broadcast_to(5.0, net.channel.shape), np.ones(6)[::2]):
                access.min_mse_sum_power(net, np.int32(3), limits)
                access.min_mse_sensor_power(net, limits)
                access.reach_target(net, 2, 1, limits, "total")
                access.reach_target(net, np.float32(2), np.float64(1.5), None, "peak")
    assert not compiled_or_loaded.buffer
    assert len(sensors.describe.signatures) == 1


def test_the_shape_of_an_input_does_not_change_the_answer():
    channel = np.arange(1, 10).reshape(3, 3)
    by_row, by_sensor = np.array([[0.1], [0.2], [0.3]]), np.array([0.1, 0.2, 0.3])
    for values in (by_row, by_sensor):
        short, full = (
            allocation.min_mse_sum_power(Network(channel, x, 0.5, channel_error=x), 0.4, x)
            for x in (values, values + np.zeros((3, 3)))
        )
        assert np.array_equal(short, full)
