"""The probe, on frames that are made here and sent through the air."""

import numpy as np
import pytest

from hil.sim.air import Medium
from hil.sim.propagation import FILTER_DELAY
from hil.sim.radio import to_dac
from testbed.experiment import load
from testbed.frame import FULL_SCALE, IF
from tests.helpers import SHARED_CLOCK, nodes

FIRST, FRAMES = 2, 4  # data starts in frame FIRST


def probe(sizes, *overrides, slip=0, cut=False):
    """The air and its truth, with precoded pilots of `sizes` over each node's own pilots."""
    told = []
    experiment = load(None, [nodes(len(sizes)), *overrides])
    air = Medium(experiment, on_truth=told.append)
    layout, fc = air.layout, air.radios[0]
    air.tune(0, 0.0)
    begin = 1000
    for i, radio in enumerate(air.radios[1:]):
        air.tune(i + 1, 0.0)
        radio.configure(0.0, tx_on=True)
        symbols = np.zeros((FRAMES, layout.slots), complex)
        symbols[:, layout.pilots] = layout.code_book[i]
        symbols[FIRST:, layout.precoded + layout.first_slots[i]] = sizes[i]
        wave = (symbols * layout.scrambles[slip : slip + FRAMES]).repeat(layout.air.slot)
        error = radio.clock.offset - fc.clock.offset
        cycles = IF - error * (experiment.air.carrier / experiment.air.sample_rate + IF)
        wave *= FULL_SCALE * np.exp(2j * np.pi * cycles * np.arange(len(wave)))
        radio.tx.start(4)
        start = round(radio.index(fc.time(begin))) - FILTER_DELAY
        radio.tx.push(to_dac(np.rint(wave.view(float) * 32767).astype(np.int16)), start)
    fc.rx.start(layout.air.block, 4, begin)
    for _ in range(FRAMES * layout.length // layout.air.block):
        if cut:
            air.capture(fc, fc.time(fc.rx.next + 600), partly=True)
        air.capture(fc, fc.time(fc.rx.block_end()))
        air.deliver(fc)
    air.probe.flush()
    first = air.probe.first_data and (air.probe.first_data - fc.time(begin)) // layout.duration
    return first, np.concatenate([truth.coherence for truth in told])


@pytest.mark.parametrize("access", ["coherent", "orthogonal"])
@pytest.mark.parametrize("size", [0.5, 1e-2, 6e-4])
def test_step_0_is_found_however_weak_and_whoever_is_silent(access, size):
    first, coherence = probe([0, 0, size, 0], f"air.access={access}")
    assert first == FIRST
    wanted = [np.nan] * FIRST + [1 if access == "coherent" else np.nan] * (FRAMES - FIRST)
    assert coherence == pytest.approx(wanted, abs=0.2, nan_ok=True)


@pytest.mark.parametrize("access", ["coherent", "orthogonal"])
def test_poor_clocks_in_a_long_frame_are_in_step(access):
    overrides = (f"air.access={access}", "simulator.clock_allan_deviation=1e-8")
    assert probe([0] * 39 + [0.01], *overrides)[0] == FIRST


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("carrier", ["915 MHz", "2.4 GHz"])
def test_leaked_carriers_are_no_data(seed, carrier):
    assert probe([0] * 4, f"seed={seed}", f"air.carrier={carrier}")[0] is None


def test_a_node_that_is_a_frame_out_is_not_in_step():
    assert probe([0.5] * 8, *SHARED_CLOCK, slip=1)[0] is None


def test_a_block_made_in_pieces_gives_the_same_truth():
    whole, cut = (probe([0.5, 0.1, 0.3], cut=cut) for cut in (False, True))
    assert cut[0] == whole[0] == FIRST
    assert cut[1] == pytest.approx(whole[1], abs=2e-3, nan_ok=True)
