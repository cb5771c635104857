import re

import numpy as np
import pytest

from fc.center import FusionCenter
from fc.receiver.clipping import ClippingMeter
from fc.receiver.locks import State
from fc.receiver.receiver import Receiver
from testbed.errors import RunError
from testbed.experiment import load
from testbed.frame import Layout
from testbed.radio.capabilities import PLUTO, Capabilities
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


@pytest.mark.parametrize("radio", [PLUTO, Capabilities(full_scale=1.0, adc_bits=8)])
def test_every_reception_says_how_much_clipped_at_either_limit(radio):
    receiver = Receiver(load(None), lambda event: None, radio)
    layout, slot = receiver.layout, receiver.layout.air.slot
    samples = np.zeros(layout.length, np.complex64)
    assert receiver.take(samples).clipped == (0, 0, 0, 0)
    samples[:10] = -1j * radio.full_scale  # the Q of ten samples of data
    samples[-slot:] = radio.full_scale - radio.adc_step  # the I of a slot of pilots
    shares = ((10 + slot) / (2 * layout.length), 10 / (2 * layout.silent * slot), 0, 0.5)
    assert receiver.take(samples).clipped == pytest.approx(shares)
    assert receiver.take(None).clipped == (0, 0, 0, 0)


def signal_of(kind, layout, rng):
    """One frame of a signal whose peak is about 1."""
    n = np.arange(layout.length)
    if kind == "noise":
        return complex_normal(rng, layout.length) / 3.5
    if kind == "pilot":
        return (n >= layout.length - layout.air.slot) * 1j ** (n % 4 + 4 * rng.random())
    return (abs(n - rng.integers(layout.length)) < 500) * np.exp(2j * np.pi * 0.2371 * n)


def meter_after(kind, overdrive, *overrides):
    """A meter that has seen 40 frames whose peak is `overdrive` dB above the ADC's limit."""
    experiment, rng = load(None, overrides), np.random.default_rng(overdrive)
    layout = Layout(experiment.air, len(experiment.nodes))
    meter = ClippingMeter(experiment, layout, PLUTO)
    for _ in range(40):
        parts = (2048 * 10 ** (overdrive / 20) * signal_of(kind, layout, rng)).view(float)
        meter.measure(parts.clip(-2048, 2047).astype(np.float32).view(np.complex64))
    return meter


@pytest.mark.parametrize("kind", ["noise", "pilot", "burst"])
@pytest.mark.parametrize("overdrive", [2, 6, 15, 25, 35])
def test_the_advised_gain_clears_the_peak_and_wastes_few_bits(kind, overdrive):
    headroom = 70 - meter_after(kind, overdrive, "fc.rx_gain=70").gain() - overdrive
    assert 0 < headroom < 24


def test_the_advice_stays_within_the_radios_range():
    remedy = meter_after("pilot", 10, "fc.rx_gain=5").remedy()
    more = re.fullmatch(r"Set fc.rx_gain to -1, .* take (\d+) dB more off .*attenuator", remedy)
    assert 6 + int(more[1]) > 10


def test_nodes_that_are_locked_for_the_moment_at_the_timeout_are_told_the_gain():
    center = FusionCenter(load(None), lambda event: None)
    receiver = center.receiver
    for _ in range(10):
        receiver.take(np.full(receiver.layout.length, 2047, np.complex64))
    receiver.locks.table["state"] = State.LOCKED
    with pytest.raises(RunError, match=r"keep losing their locks.* Set fc.rx_gain to \d+, from 50"):
        center.startup.check(100.0, center.roster, receiver)
