"""A Pluto whose receiver and transmitter belong to two programs."""

from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from testbed.errors import RadioBusyError
from testbed.radio.driver import Side
from testbed.radio.pluto import PlutoRx, PlutoTx, reserved
from testbed.radio.pluto.driver import PlutoDriver


def receiver(rig):
    rig.opened.append(PlutoRx(rig.uri, rig.air, 50, side=Side.RECEIVER))
    return rig.opened[-1]


def transmitter(rig, air=None):
    rig.opened.append(PlutoTx(rig.uri, air or rig.air, -20, side=Side.TRANSMITTER))
    return rig.opened[-1]


def shared_writes(rig):
    """Lists that gain each later write which would disturb a stream in the other direction."""
    phy = rig.pluto.device("ad9361-phy").attributes
    groups = [(phy, "filter_fir_config"), (phy, "calib_mode")]
    for output in (False, True):
        port, lo = rig.attributes("voltage0", output), rig.attributes(f"altvoltage{output:d}", True)
        groups += [(port, "sampling_frequency"), (port, "rf_bandwidth"), (lo, "frequency")]
    return [rig.spy(*each) for each in groups]


def test_a_transmitter_that_comes_and_goes_leaves_the_receiving_stream_alone(rig):
    rx = receiver(rig)
    assert rig.silent and rig.radio.calibrations[-1] == pytest.approx(rig.air.carrier, abs=5)
    rx.read()
    writes, phase = shared_writes(rig), rig.radio.rx_phase
    for _ in range(2):
        with transmitter(rig) as tx:
            tx.write(rig.block)
            assert rig.radio.settings.tx_on
        assert rig.silent and rig.radio.rx.open
    assert not any(writes) and rig.radio.rx_phase == phase
    assert rig.pluto.stream("cf-ad9361-lpc").buffers == rig.air.rx_buffers


def test_a_receiver_that_comes_and_goes_leaves_the_transmitter_on(rig):
    transmitter(rig).write(rig.block)
    writes, phase = shared_writes(rig), rig.radio.tx_phase
    with receiver(rig) as rx:
        rx.read()
    driver = PlutoDriver(rig.uri, "fusion center")
    driver.side = Side.RECEIVER
    driver.silence()
    assert (rig.radio.settings.tx_on, rig.radio.settings.tx_gain) == (True, -20)
    assert not any(writes) and rig.radio.tx_phase == phase and rig.radio.tx.open


def test_the_receivers_program_silences_a_transmitter_that_no_node_has(rig):
    driver = PlutoDriver(rig.uri, "fusion center")
    driver.side = Side.RECEIVER
    assert not rig.silent
    driver.silence()
    assert rig.silent


def test_another_carrier_is_refused_while_the_other_side_streams(rig):
    receiver(rig).read()
    writes = shared_writes(rig)
    with pytest.raises(RadioBusyError, match="another carrier or sample rate"):
        transmitter(rig, replace(rig.air, carrier=868e6))
    assert not any(writes)


def test_the_two_sides_are_reserved_apart_and_either_excludes_the_whole(rig, monkeypatch):
    monkeypatch.setattr("testbed.radio.pluto.reservation.PATIENCE", 0.0)
    radio = {"a": rig.uri}
    with reserved(radio, side=Side.RECEIVER), reserved(radio, side=Side.TRANSMITTER):
        pass
    for side in (Side.RECEIVER, Side.TRANSMITTER):
        with reserved(radio, side=side), pytest.raises(RadioBusyError), ExitStack() as stack:
            stack.enter_context(reserved(radio))
