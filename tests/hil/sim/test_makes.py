"""The simulated RTL-SDR and USRP, measured in their samples and queues."""

import itertools

import numpy as np
import pytest

from hil.sim.air import Medium
from hil.sim.faults import schedule_faults
from hil.sim.live import LiveBench
from testbed.errors import InputError
from testbed.experiment import load, override
from testbed.experiment.effects import ignored_keys
from testbed.experiment.lab import as_in_a_lab
from testbed.frame import IF, Layout
from tests.helpers import SHARED_CLOCK
from tests.hil.sim.test_air import frequency, line, receive, tone

DONGLE, USRP = "fc.simulate_as=rtlsdr", "nodes.a.simulate_as=usrp"
N = 1 << 14


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["nodes.a.simulate_as=rtlsdr"], "nodes.0.simulate_as: an RTL-SDR cannot transmit"),
        ([DONGLE, "fc.antennas=2"], "an RTL-SDR has only one receiver"),
        ([DONGLE, "air.carrier=2.4 GHz"], "air.carrier: for an RTL-SDR, .* out of range"),
        ([DONGLE, "air.sample_rate=600 kHz"], "air.sample_rate: for an RTL-SDR"),
        ([DONGLE, "fc.rx_gain=50"], "fc.rx_gain: for an RTL-SDR, .* at most 49.6 dB"),
        ([DONGLE, "air.carrier=50 MHz"], "air.carrier: for a Pluto"),
        (["fc.simulate_as=usrp", "fc.rx_gain=-3"], "fc.rx_gain: for a USRP B200"),
        ([USRP, "air.share_radios=true", "nodes.*.radio=x"], "is pluto for 'b' and usrp for 'a'"),
        (
            [USRP, "fc.simulate_as=usrp", "air.share_radios=true", "nodes.a.radio=x", "fc.radio=x"],
            "admits only one program",
        ),
    ],
)
def test_what_a_make_cannot_do_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load(None, changes)


def test_a_gain_that_is_left_out_suits_the_make():
    assert load(None, [DONGLE]).fc.rx_gain == override(load(None), [DONGLE]).fc.rx_gain == 29.7
    assert load(None, [DONGLE, "fc.rx_gain=40"]).fc.rx_gain == 40
    assert not ignored_keys(load(None, [DONGLE, USRP, "backend=model"]))


def test_agents_are_not_told_the_makes():
    told = as_in_a_lab(load(None, [DONGLE, USRP]))
    assert {part.simulate_as for part in (told.fc, *told.nodes)} == {"pluto"}


def test_a_dongle_clips_at_8_bits():
    x, _ = receive(tone(IF), DONGLE, "fc.rx_gain=49.6", "nodes.a.tx_gain=0", count=N)
    assert (x.real.min(), x.real.max()) == (-128, 127)


def test_a_dongle_takes_the_nearest_of_its_gains():
    def level(gain):
        x, _ = receive(
            tone(IF), DONGLE, f"fc.rx_gain={gain}", "air.carrier=900 MHz", *SHARED_CLOCK, count=N
        )
        return 20 * np.log10(abs(line(x, IF)))

    assert level(35.5) - level(31) == pytest.approx(36.4 - 29.7, abs=0.1)


def test_a_dongles_tuner_misses_the_carrier_and_reads_back_as_asked():
    x, air = receive(tone(1 / 128), DONGLE, "nodes.a.distance=0.5", *SHARED_CLOCK, count=N)
    # 915 MHz lies a third of a step of 439.45 Hz above one of the tuner's carriers.
    assert frequency(x[100:]) * 1e6 - 1e6 / 128 == pytest.approx(146.5, abs=1)
    assert air.radios[0].settings.rx_lo == 915e6


@pytest.mark.parametrize("makes", [[DONGLE, USRP], ["fc.simulate_as=usrp"]])
def test_a_channel_is_one_over_the_distance_at_the_default_gains(makes):
    x, air = receive(tone(IF), *makes, "air.carrier=900 MHz", *SHARED_CLOCK, count=4 * N)
    signal = line(x, IF)
    noise = np.var(x - signal * np.exp(2j * np.pi * IF * np.arange(len(x))))
    in_slot = noise * np.sum(air.layout.window**2)
    arrived = abs(signal) * np.sqrt(0.5 / in_slot)
    assert arrived / air.layout.full_scale(150) == pytest.approx(1 / 2, rel=0.02)


def test_each_make_has_its_own_crystal():
    for seed in range(4):
        fc, usrp, *_ = Medium(load(None, [DONGLE, USRP, f"seed={seed}"])).radios
        assert 27e-6 < abs(fc.clock.offset) < 33e-6 and 0 < abs(usrp.clock.offset) < 2e-6


def test_a_dongle_loses_samples_without_a_flag_only_above_its_lossless_rate():
    def faults(rate):
        experiment = load(None, [DONGLE, f"air.sample_rate={rate}"])
        return list(itertools.islice(schedule_faults(experiment, Layout(experiment.air, 4)), 3))

    assert not faults(2.4e6)
    assert [(fault.kind, fault.flag) for fault in faults(3e6)] == [("overflow", False)] * 3


def test_a_dongles_blocks_come_in_whole_usb_transfers():
    with LiveBench(load(None, [DONGLE])) as bench:
        radio, times = bench.radios[0], []
        bench.tune(0)
        bench.open_rx(radio, 2048, 16, radio.make.rx_transfer)
        for _ in range(9):
            bench.read(radio)
            times.append(bench.now)
    assert np.diff(times) == pytest.approx([0, 0, 0, 8.192e-3] * 2, abs=1e-5)


def test_a_usrp_queues_60_ms_and_goes_on_late_after_an_underflow():
    queue = Medium(load(None, [USRP])).radios[1].tx
    queue.start(4)
    free = [queue.push(np.ones(4000, np.complex64), 0) for _ in range(17)]
    assert free == [0] * 15 + [4000, 8000]
    queue.clear_flag()
    queue.push(np.full(4000, 2, np.complex64), 70_000)
    assert queue.underflowed(70_000)
    assert list(queue.played(67_999, 70_001)[[0, 1, -2, -1]]) == [1, 0, 0, 2]


def test_a_usrps_carrier_leaks_only_while_samples_flow():
    air = Medium(load(None, [USRP, "nodes.a.distance=0.002", "fc.rx_gain=30", *SHARED_CLOCK]))
    air.tune(0, 0.0)
    air.tune(1, 0.0)
    fc, node = air.radios[:2]
    node.configure(0.0, tx_on=True)
    node.tx.start(4)
    node.tx.push(np.zeros(2000, np.complex64), 2000)
    fc.rx.start(6000, 4, 0)
    air.capture(fc, fc.time(6000))
    x = air.deliver(fc).astype(float).view(complex).reshape(3, -1)[:, 100:]
    before, flowing, after = abs(x.mean(axis=1))
    assert flowing > 30 and max(before, after) < 1
