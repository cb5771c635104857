"""The selftest's measurements, on streams and radios whose faults are known."""

import numpy as np
import pytest

from hil.lab.selftest import streams
from hil.lab.selftest.judge import rows_of
from hil.lab.selftest.measured import FlagTest, Level, Measured, Plan, Tone
from hil.lab.selftest.role import measure
from hil.lab.selftest.streams import Pattern
from hil.lab.selftest.subject import Subject
from hil.sim.radio import SimRadio
from hil.virtual import Variant
from rigs.selftest import selftest_rows
from testbed.experiment import load
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.radio.driver import Driver, Info
from testbed.radio.pluto.transmitter import to_dac
from testbed.seeds import complex_normal

SENT = to_dac(Pattern(PLUTO).samples(0, 30_000)) / 16  # as pyadi-iio's own loopback test expects


@pytest.mark.parametrize(
    ("received", "gaps", "damaged"),
    [
        (SENT, 0, 0),
        (np.concatenate([np.zeros(999), SENT[:50], SENT[70:]]), 0, 0),  # before the judged part
        (np.delete(SENT, 20_000), 1, 0),
        (np.insert(SENT, [5000, 9000], 0), 2, 0),
        (np.insert(SENT, 5000, SENT[904:5000]), 1, 0),
        (np.where(np.arange(30_000) // 100 == 70, 0, SENT), 1, 0),
        (SENT + np.isin(np.arange(30_000), [4000, 8000]), 0, 2),
    ],
)
def test_the_pattern_shows_each_kind_of_break(received, gaps, damaged):
    found = Pattern(PLUTO).compare(received.astype(np.complex64), first=1000)
    assert (found.gaps, found.damaged) == (gaps, damaged) and found.samples > 28_000


@pytest.mark.parametrize("received", [0 * SENT, SENT.conj(), SENT[::-1].copy()])
def test_anything_but_the_pattern_is_no_stream(received):
    assert Pattern(PLUTO).compare(received, first=0).samples == 0


# The faults are dealt to two radios to save time. benchmarks/selftest.py tries each one alone.
@pytest.mark.parametrize(
    ("variant", "faults"),
    [
        (
            Variant(loses_every=50, powers_down=False, rx_gain_slope=1.25, image=-20),
            {"stream": "gaps", "power down": "heard", "RX gain step": "7.5", "image": "TX -20 dB"},
        ),
        (
            Variant(underflow_flag=False, tx_gain_slope=0.5, leakage=-20),
            {"underflow flag": "not set", "TX gain step": "3.0 dB", "leakage": "-20 dB"},
        ),
    ],
)
def test_a_fault_fails_its_own_row_and_no_other(libiio, variant, faults, monkeypatch):
    monkeypatch.setattr(streams, "_PAUSES", streams._PAUSES[:2])  # This air waits only 0.4 s.
    rows = selftest_rows(variant, ["air.sample_rate=521kHz"])
    assert {name for name, row in rows.items() if row.status in ("FAIL", "untested")} == set(faults)
    for name, words in faults.items():
        assert words in rows[name].measured


def test_the_second_receiver_has_rows_of_its_own(libiio, monkeypatch):
    factor = SimRadio.second_receiver_factor
    # With this, RX2 changes by only half of each step of its gain.
    monkeypatch.setattr(
        SimRadio,
        "second_receiver_factor",
        lambda radio, *x: factor(radio, *x) * 10 ** ((50 - radio.rx.second_gain) / 40),
    )
    rows = selftest_rows(Variant(), ["air.sample_rate=521kHz", "fc.antennas=2"])
    faults = {name for name, row in rows.items() if row.status in ("FAIL", "untested")}
    assert faults == {"RX2 gain step"} and rows["RX2 gain step"].measured == "3.0 dB"
    assert rows["RX2 image"].status == "ok"


class Deaf(Driver):
    """A radio of a user's own, with no loopback, no flags, and no path from its TX to its RX."""

    def open(self, air, gain_db, transmits, overlap):
        self.gains.append(gain_db if transmits else -np.inf)
        self._block, self._rng = air.block, np.random.default_rng(1)
        return self

    def read(self):
        return (30 * complex_normal(self._rng, self._block)).astype(np.complex64)

    def identify(self):
        return Info("deaf", "", "", None, self.address)

    def underflowed(self, *_):
        return False

    write = overflowed = power_down = close = silence = underflowed


@pytest.mark.parametrize(
    ("transmits", "why"), [(True, "does not hear its own tone"), (False, "cannot transmit")]
)
def test_what_cannot_be_measured_says_so_and_does_not_pass(transmits, why, monkeypatch):
    monkeypatch.setattr(streams, "_PAUSES", (0.0,))
    driver, plan = Deaf("1", "fusion center"), Plan.of(load(None, ["nodes.c.tx_gain=-33"]), 0)
    driver.gains, driver.capabilities, results = [], Capabilities(transmits=transmits), []
    measure(Subject(driver, plan, lambda: None), results.append)
    rows = {x.check: x for x in rows_of("", driver.identify(), plan, results[-1])}
    assert [name for name, row in rows.items() if row.status == "ok"] == ["radio"]
    assert [name for name, row in rows.items() if row.status == "FAIL"] == ["overflow flag"]
    for name in ("power down", "TX gain step", "RX gain step", "leakage", "image"):
        assert rows[name].status == "untested" and why in rows[name].measured
    assert max(driver.gains) == (-33 if transmits else -np.inf)


def test_a_fault_fails_only_a_radio_whose_runs_need_that_side():
    seen, hidden = Level(-15, True), Level(-20, False)
    tone = Tone(tx_gain=0, rx_gain=0, level=-20, leakage=hidden, tx_image=seen, rx_image=hidden)
    measured = Measured(underflow=FlagTest(false_alarms=0.3, reported=True), tone=tone)
    for agent, status in enumerate(["advice", "FAIL"]):
        rows = {x.check: x.status for x in rows_of("", None, Plan.of(load(None), agent), measured)}
        assert (rows["underflow flag"], rows["image"]) == (status, status)
        assert rows["leakage"] == "untested"  # The noise could hide a carrier that would fail.
