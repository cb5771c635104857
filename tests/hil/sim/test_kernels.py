"""Each compiled loop, held against numpy in double precision."""

import numpy as np
import pytest

from hil.sim import kernels, resample
from hil.sim.air import Medium
from hil.sim.kernels import KNOT
from hil.sim.radio import to_dac
from hil.sim.settings import Tone
from testbed.experiment import load
from testbed.seeds import complex_normal


@pytest.mark.parametrize("seed, held", [(0, 1), (1, 8), (2, 8)])
def test_rotation(seed, held):
    rng = np.random.default_rng(seed)
    signal, total = complex_normal(rng, 16 * KNOT).astype("c8").reshape(2, -1)
    turns = 1e7 * rng.normal() + np.cumsum(rng.uniform(-25, 25, 9))
    jitter, gains = rng.normal(0, 0.01, 8 * KNOT).astype("f4"), complex_normal(rng, held)
    line = np.interp(np.arange(8 * KNOT) / KNOT, np.arange(9), turns)
    wanted = signal * gains.repeat(8 * KNOT // held) * np.exp(2j * np.pi * (line + jitter))
    wanted_total = total + wanted
    kernels.rotate(signal, turns, jitter, gains, total)
    assert signal == pytest.approx(wanted, rel=1e-4)
    assert total == pytest.approx(wanted_total, abs=1e-3)


def test_noise_is_box_and_mullers_out_to_the_tails():
    bits = np.random.default_rng(3).integers(-(2**31), 2**31, 2000).astype(np.int32)
    bits[:4] = 0, 1, -(2**31), 2**31 - 1
    size = np.sqrt(2 * abs(np.log(abs(bits[:1000] / 2**31) + 2.0**-40)))
    wanted = 1j + 3 * size * np.exp(2j * np.pi * bits[1000:] / 2**32)
    signal = np.full(1000, 1j, "c8")
    kernels.add_noise(signal, bits, 3.0)
    assert signal == pytest.approx(wanted, abs=5e-3)


@pytest.mark.parametrize("step", [0.999, 1.0, 1.001])
@pytest.mark.parametrize("start", [-7.0, 0.99999, 1e9 + 0.5])
@pytest.mark.parametrize("count", [16, 128, 8192])
def test_resampling_reads_only_what_it_fetched(start, step, count):
    def fetch(first, end):  # a kernel checks no bounds
        return np.pad(np.ones(end - first, "c8"), 64, constant_values=np.nan)[64:-64]

    assert resample.resample(fetch, start, step, count) == pytest.approx(np.ones(count), abs=2e-3)


def test_nothing_is_compiled_once_the_air_is_made():
    air = Medium(load(None, ["simulator.fading=rayleigh", "simulator.doppler=5"]))
    compiled = [f for m in (kernels, resample) for f in vars(m).values() if hasattr(f, "py_func")]
    before = [list(f.signatures) for f in compiled]
    for index, radio in enumerate(air.radios):
        air.tune(index, 0.0)
        radio.configure(0.0, tx_on=True, agc=True)
        radio.tx.start(4, cyclic=index == 1)
        radio.tx.push(to_dac(np.ones((9000, 2), np.int16)), 0)
        radio.rx.start(4096 if index < 4 else 1001, 4, 100)
    air.radios[2].configure(0.0, dds=True, tones=(Tone(1e5, 0.5, 0, True),), sample_rate=3e6)
    air.radios[3].configure(0.0, loopback=True, iq_matrix=(0, 1, 1, 0))
    for radio in air.radios:
        air.capture(radio, 0.003, partly=True)
        air.capture(radio, 0.005)
        assert air.deliver(radio).any() or radio.settings.loopback
    assert [f.signatures for f in compiled] == before
