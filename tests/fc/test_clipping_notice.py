import numpy as np
import pytest

from fc.receiver.receiver import Receiver
from testbed.experiment import load
from testbed.recording.format import EventKind
from testbed.seeds import complex_normal


@pytest.mark.parametrize(("clipped", "notices"), [({8, 16}, 0), (range(8, 40), 1)])
def test_calibration_tones_before_step_0_are_not_blamed_on_the_gains(clipped, notices):
    events, rng = [], np.random.default_rng(1)
    receiver = Receiver(load(None), events.append)
    for frame in range(40):
        samples = (40 * complex_normal(rng, receiver.layout.length)).astype(np.complex64)
        if frame in clipped:
            samples[:1000] = 2047
        receiver.take(samples)
    assert sum(event.kind == EventKind.CLIPPING for event in events) == notices
