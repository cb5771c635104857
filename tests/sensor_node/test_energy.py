"""With a live sensor, no second of a node's own samples has over 1.25 times its power limit."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sensor_node.transmitter import Transmitter
from testbed.experiment import load
from testbed.frame import FULL_SCALE, IF, Layout
from testbed.link.messages import Report, Steer
from testbed.payload import Prediction

LIMIT, SECONDS = 150, 4
SHAPES = {
    "ramp": lambda t, at: t / at,
    "growth": lambda t, at: np.exp(3 * (t - at)),
    "jump": lambda t, at: t > at,
    "spikes": lambda t, at: t % at < 0.01,
    "bursts": lambda t, at: t % at < at / 2,
}


class Scripted:
    """A live sensor whose node knows no more of its power than the model says."""

    power, trouble = 1.5, ""

    def __init__(self, values):
        self.values = values.astype(complex)

    def take(self, first, count):
        return self.values[first : first + count]


def sent(reading, rate, send="reading", block=4096, sensor="probes:read", gain=1e3):
    """Each step's time, its power as the samples show it, and its power by the reported gain."""
    air = [f"air.step_rate={rate}", f"air.send={send}", f"air.block={block}"]
    experiment = load(None, [*air, f"nodes.a.sensor={sensor}", "steps=null"])
    layout = Layout(experiment.air, 4)
    frames = int(SECONDS / layout.duration)
    times = layout.step_times(np.arange(layout.steps_in(frames)[0]))
    values = reading(times)
    node = Transmitter(experiment, 0, Scripted(values))
    powers, reported = [], []
    for frame in range(frames):
        first, slots = layout.steps_in(frame)
        known = Prediction(first - 1, (0, 0), 0.1, (0.95, 0), 1) if send == "innovation" else None
        start = float(frame * layout.length)
        assert node.steer(Steer(0, frame, frame, 0, start, 1.0, IF, 0.0, 0.0, (gain, 0.0), known))
        samples, news = node.next_block()
        powers += list(np.mean(abs(samples.reshape(layout.slots, -1)[slots]) ** 2, axis=1))
        applied = next((x.gain[0] for x in news if isinstance(x, Report)), gain)
        reported += list(abs(applied * np.nan_to_num(values[first : first + len(slots)])) ** 2)
    to_units = (layout.full_scale(LIMIT) / FULL_SCALE) ** 2
    return times, np.array(powers, float) * to_units, np.array(reported)


def worst_second(times, powers, rate):
    sums = np.concatenate([[0], np.cumsum(powers)])
    return np.max(sums[np.searchsorted(times, times + 1, "right")] - sums[:-1]) / max(rate, 1)


@settings(max_examples=20, deadline=None)
@given(
    shape=st.sampled_from(list(SHAPES)),
    at=st.floats(0.2, 3),
    size=st.sampled_from([2, 5, 30, 1e6]),
    rate=st.sampled_from([0.4, 1, 1.5, 7, 200, 5000]),
    send=st.sampled_from(["reading", "innovation"]),
    block=st.sampled_from([4096, 32768]),
    missing=st.sampled_from([0, 0.6]),
)
@example("ramp", 1, 2, 5000, "reading", 4096, 0)
@example("jump", 2, 30, 200, "innovation", 32768, 0)
@example("jump", 1, 5, 0.4, "reading", 4096, 0)
def test_no_second_of_a_live_sensor_exceeds_the_limit_by_a_quarter(
    shape, at, size, rate, send, block, missing
):
    def reading(times):
        rng = np.random.default_rng(1)
        values = size * SHAPES[shape](times, at) + rng.normal(size=len(times))
        return np.where(rng.random(len(times)) < missing, np.nan, values)

    times, powers, reported = sent(reading, rate, send, block)
    assert worst_second(times, powers, rate) <= 1.25 * LIMIT
    assert powers == pytest.approx(reported, rel=0.01, abs=0.1)


@pytest.mark.parametrize("rate", [0.5, 20, 5000])
def test_a_sensor_that_keeps_its_limit_is_not_cut(rate):
    powers = sent(lambda times: np.full(len(times), 1.5**0.5), rate)[1]
    assert powers == pytest.approx(LIMIT, rel=1e-3)


def test_a_jump_does_not_silence_the_node_or_waste_its_limit():
    times, powers, _ = sent(lambda times: 1 + 30.0 * (times > 1), 200)
    assert powers.min() > 0.2 * LIMIT and powers[times > 1].mean() > LIMIT


def test_a_generated_process_keeps_the_limit_on_its_mean_only():
    times, powers, _ = sent(lambda times: 3.0 * (times < 0.6), 200, sensor="null")
    assert worst_second(times, powers, 200) == pytest.approx(0.6 * 9 / 1.5 * LIMIT, rel=0.02)
