"""The scope with two antennas."""

import numpy as np
import pytest

import hil
from hil.lab.scope.center import ScopeCenter
from hil.lab.scope.snapshot import lines
from testbed.seeds import complex_normal


def snapshot_of(rms):
    """What the scope sees of noise that has this rms in ADC counts at each antenna."""
    center, rng = ScopeCenter(hil.load(None, ["fc.antennas=2"]), print), np.random.default_rng(0)
    for _ in range(10):
        noise = complex_normal(rng, 2, center.receiver.layout.length) * np.array(rms)[:, None]
        parts = noise.astype(np.complex64).view(np.float32).clip(-2048, 2047)
        center.command(parts.view(np.complex64), 0)
        center.estimate()
    return center.snapshot()


def test_each_antenna_has_its_own_levels_and_a_noisier_one_is_named():
    snapshot = snapshot_of([20.48, 204.8])
    assert [antenna.rms for antenna in snapshot.antennas] == pytest.approx([-40, -20], abs=0.1)
    assert [x.trouble for x in snapshot.antennas] == ["", "has 20 dB more noise than another"]
    assert snapshot.rms == snapshot.antennas[1].rms


@pytest.mark.parametrize(
    ("rms", "words"), [(0, "gives no signal and no noise"), (3000, "CLIPPING")]
)
def test_a_dead_or_clipping_antenna_is_named(rms, words):
    first, second = "\n".join(lines(snapshot_of([20, rms]), "")[1:]).split("antenna 2")
    assert words in second and words not in first
