import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.experiment.schema import Air
from testbed.frame import Layout, hashed_uniform, oscillator

layouts = st.builds(
    Layout, st.builds(Air, block=st.integers(4, 128).map((128).__mul__)), st.integers(1, 100)
)


@given(layouts)
def test_every_slot_has_one_use_and_the_codes_are_orthogonal(layout):
    used = [*layout.data, *layout.precoded, layout.silent, *range(layout.slots)[layout.pilots]]
    assert sorted(used) == list(range(layout.slots))
    assert layout.length % layout.air.block == 0
    book = layout.code_book
    assert np.allclose(book @ book.conj().T, layout.codes * np.eye(layout.codes))


@given(st.floats(20, 5371))
def test_slow_steps_are_each_sent_once_at_their_rate(rate):
    layout = Layout(Air(step_rate=rate), 4)
    times, step = [], 0
    for frame in range(100):
        first, slots = layout.steps_in(frame)
        assert first == step
        step += len(slots)
        times.extend((frame * 4096 + (slots - layout.data[0]) * 128) / 1e6)
    assert layout.step_times(np.arange(step)) == pytest.approx(times)
    assert step == pytest.approx(100 * layout.duration * rate, abs=1.01)


def test_the_hash_is_splitmix64():
    # The generator's first two outputs for seed 0. Stored captures depend on them.
    assert list(hashed_uniform(np.arange(2))) == [
        (0xE220A8397B1DCDAF >> 11) / 2**53,
        (0x6E789E6AA1B965F4 >> 11) / 2**53,
    ]


@given(st.floats(-0.5, 0.5), st.floats(-1e6, 1e6), st.integers(0, 5000))
def test_the_oscillator(cycles, turns, count):
    exact = np.exp(2j * np.pi * (turns + cycles * np.arange(count)))
    assert np.allclose(oscillator(cycles, turns, count), exact, atol=1e-6)
