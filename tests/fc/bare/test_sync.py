"""Finding the frames in samples whose timing and frame numbers are known."""

import numpy as np
import pytest

from fc.bare.sync import WINDOW, FrameFinder, Sync
from testbed.experiment import load
from testbed.frame import IF, SCRAMBLE_PERIOD, Layout

LAYOUT = Layout(load(None, ["air.block=1024", "air.slot=64", "air.guard=12"]).air, 2)
FINDER = FrameFinder(LAYOUT)
LENGTH = (WINDOW + 2) * LAYOUT.length


def noise(rng, count):
    return rng.normal(size=(count, 2)) @ [1, 1j] / np.sqrt(2)


def recording(start, frame):
    """Two nodes' frames at 0 dB in each sample, of which number `frame` begins at `start`."""
    rng, frames = np.random.default_rng(start), []
    for number in range(frame - 1, frame + WINDOW + 2):
        slots = np.zeros(LAYOUT.slots, complex)
        slots[LAYOUT.data], slots[LAYOUT.precoded] = noise(rng, len(LAYOUT.data)), 1
        slots[LAYOUT.pilots] = np.array([0.9j, -0.4]) @ LAYOUT.code_book[:2]
        frames.append(np.repeat(slots * LAYOUT.scramble(number), LAYOUT.air.slot))
    samples = np.concatenate(frames)[LAYOUT.length - start :][:LENGTH]
    return samples * np.exp(2j * np.pi * IF * np.arange(LENGTH)) + noise(rng, LENGTH)


def is_near(found, start, frame):
    return found.frame == frame and abs(found.start - start) <= 2


@pytest.mark.parametrize(("start", "frame"), [(40, 0), (517, 1234), (900, SCRAMBLE_PERIOD - 3)])
@pytest.mark.parametrize("unit", [1e-6, 2000.0])
def test_the_start_and_the_number_are_found_in_any_units(start, frame, unit):
    assert is_near(FINDER.search(unit * recording(start, frame)), start, frame)


def test_damaged_samples_do_not_hide_the_frames():
    samples = recording(300, 77)
    samples[[10, 5000, 9000]] = np.nan, np.inf, 1e30
    assert is_near(FINDER.search(samples), 300, 77)


def test_noise_silence_and_a_tone_hold_no_frames():
    tone = np.exp(2j * np.pi * IF * np.arange(LENGTH))
    for samples in (noise(np.random.default_rng(0), LENGTH), np.zeros(LENGTH, complex), tone):
        assert FINDER.search(samples) is None


def test_a_guess_is_confirmed_only_with_the_right_number():
    samples = recording(300, 77)
    assert is_near(FINDER.confirm(samples, Sync(340, 77)), 300, 77)
    assert FINDER.confirm(samples, Sync(300, 78)) is None
