"""Whatever a Load asks for, a node keeps within its limit and its DAC."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensor_node.sources import source_for
from sensor_node.vectors import VectorModulator
from testbed.experiment import load
from testbed.frame import FULL_SCALE, Layout
from testbed.link.messages import Load, Loading, Steer, Values
from testbed.subcarriers import Subcarriers

EXPERIMENT = load(None, ["air.send=vectors"])
LAYOUT = Layout(EXPERIMENT.air, 4)


def frames(weights, active, data, count):
    node = VectorModulator(EXPERIMENT, 0, LAYOUT, source_for(EXPERIMENT, 0))
    for frame in range(12):
        start = frame * LAYOUT.length
        node.take(Load(0, frame, start + 0.3, 1.0, 1, 0, count, active, weights))
        node.take(Values(frame, 0, data))
        command = Steer(0, 0, frame, 0, start, 1.0, 0.25, 0.0, 0.0, (0.0, 0.0))
        yield node.frame(command, frame, start, 5)


@settings(max_examples=25)
@given(st.floats(0.01, 100))
def test_the_energy_that_is_sent_is_reported_and_within_the_limit(size):
    weights, data = (
        np.full(32, size, "<c8"),
        np.random.default_rng(0).normal(size=720).astype("<f4"),
    )
    sent = list(frames(weights.tobytes(), bytes([1] * 32), data.tobytes(), 720))
    per_unit = (FULL_SCALE / LAYOUT.full_scale(150)) ** 2
    for samples, report in sent:
        slots = samples.reshape(-1, 128)[: LAYOUT.silent, 16:112]
        energy = np.sum(abs(slots) ** 2) / 96 / per_unit
        assert np.isclose(energy, report.energy, rtol=1e-3) and abs(samples).max() <= 0.9001
    assert sum(report.energy for _, report in sent) <= 150 * LAYOUT.silent * 12
    assert size > 1.5 or all(report.loading == Loading.SENT for _, report in sent)


@given(st.binary(min_size=255, max_size=256), st.binary(min_size=31, max_size=33), st.binary())
def test_a_malformed_load_sends_nothing_that_is_unsafe(weights, active, data):
    for samples, _ in frames(weights, active, data, len(data) // 4):
        assert abs(samples).max() <= 0.9001


@pytest.mark.parametrize("ratio, fraction", [(1.0, 0.0), (1 + 5e-5, 0.4), (1 - 1e-3, -7.3)])
def test_each_sample_is_its_slots_subcarriers_on_the_carrier(ratio, fraction):
    """The last two clocks make some slots longer or shorter, late in a long stream."""
    grid, index, carrier = Subcarriers(EXPERIMENT, LAYOUT), 10**9, 0.2512
    values = np.random.default_rng(1).normal(size=720).astype("<f4")
    node = VectorModulator(EXPERIMENT, 0, LAYOUT, source_for(EXPERIMENT, 0))
    weights = np.full(32, 0.5j, "<c8").tobytes()
    node.take(Load(0, 3, index + fraction + 0.3, ratio, 1, 0, 720, bytes([1] * 32), weights))
    node.take(Values(3, 0, values.tobytes()))
    command = Steer(0, 0, 3, 0, index + fraction, ratio, carrier, 0.7, 0.0, (0.0, 0.0))
    samples, report = node.frame(command, 3, index, 5)

    cells = np.zeros((LAYOUT.slots, 32), complex)
    cells.flat[np.flatnonzero(~grid.empty(3)[: grid.data_slots])] = 0.5j * values
    cells[grid.slots - 1] = (grid.owners(3, True)[0] == 0) * grid.sounding_amplitudes[0]
    cells[: grid.slots] *= grid.phasors(3)
    pilots = LAYOUT.code_book[0] * LAYOUT.scramble(3)[LAYOUT.pilots] * LAYOUT.pilot_amplitude(150)
    cells[LAYOUT.pilots, grid.frequencies.tolist().index(0)] = pilots
    starts, n = fraction + 128 * ratio * np.arange(LAYOUT.slots), np.arange(len(samples))
    slots = np.searchsorted(np.rint(starts[1:]), n, "right")
    waves = np.exp(2j * np.pi * np.outer(n - starts[slots] - 0.3, grid.frequencies))
    true = (cells[slots] * waves).sum(axis=1) * np.exp(2j * np.pi * carrier * (index + n) + 0.7j)
    assert len(samples) == round(fraction + LAYOUT.length * ratio)
    assert abs(samples - true * FULL_SCALE / LAYOUT.full_scale(150)).max() < 1e-5
    assert report.loading == Loading.SENT
