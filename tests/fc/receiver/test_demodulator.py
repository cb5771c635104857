"""The cells of a sum's frame, against the definition of a windowed DFT."""

import numpy as np
import pytest

from fc.receiver.demodulator import Demodulator, SubcarrierDemodulator
from rigs.sums import BENCH
from testbed.experiment import load
from testbed.frame import IF, Layout
from testbed.seeds import complex_normal
from testbed.subcarriers import Subcarriers


@pytest.mark.parametrize("slot, guard", [(128, 16), (64, 9), (256, 64)])
def test_the_cells_are_the_windowed_dft_and_the_pilots_are_those_of_tracking(slot, guard):
    experiment = load(BENCH, [f"air.slot={slot}", f"air.guard={guard}"])
    layout = Layout(experiment.air, 4)
    grid, rng = Subcarriers(experiment, layout), np.random.default_rng(0)
    samples = complex_normal(rng, layout.length).astype(np.complex64)
    frame, plain = (
        SubcarrierDemodulator(experiment, layout)(samples, 5),
        Demodulator(layout)(samples, 5),
    )

    waves = np.exp(-2j * np.pi * np.outer(np.arange(slot), IF + grid.frequencies))
    cells = (samples.reshape(-1, slot) * layout.window)[: layout.silent + 1] @ waves
    assert frame.cells == pytest.approx(cells[:-1] / grid.phasors(5), abs=1e-6)
    assert frame.beside == pytest.approx(np.mean(abs(cells[grid.empty(5)]) ** 2), rel=1e-5)
    for field in ("pilots", "timing_offsets", "unused"):
        assert getattr(frame, field) == pytest.approx(getattr(plain, field), rel=1e-4)
