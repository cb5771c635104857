"""However the program ends, the transmitter is off and Python does not crash."""

import signal
import subprocess
import sys

import pytest

from testbed.radio.pluto import silence

PROGRAM = """
import gc, os, signal, sys
import numpy as np
from testbed.experiment.schema import Air
from testbed.radio.pluto import PlutoTx

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)

def main():
    tx = PlutoTx(sys.argv[1], Air(), -10)
    tx.itself = tx
    block = np.ones(4096, np.complex64)
    tx.write(block)
    print("on", flush=True)
    {ending}

main()
"""
STREAM = "while True: tx.write(block)"


def run(rig, ending, signal_number=None):
    ups = rig.spy(rig.attributes("TX_LO", True), "powerdown")
    command = [sys.executable, "-c", PROGRAM.format(ending=ending), rig.uri]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdout.readline() == b"on\n"
        if signal_number:
            child.send_signal(signal_number)
    assert "0" in ups
    return child.returncode


@pytest.mark.parametrize(
    ("ending", "signal_number", "status"),
    [
        ("global kept; kept = tx", None, 0),
        ("del tx; gc.collect(); os._exit(0)", None, 0),
        ("1 / 0", None, 1),
        (STREAM, signal.SIGINT, -signal.SIGINT),
        (STREAM, signal.SIGTERM, -signal.SIGTERM),
        (STREAM, signal.SIGHUP, -signal.SIGHUP),
    ],
    ids=["never closed", "collected", "exception", "Ctrl-C", "SIGTERM", "SIGHUP"],
)
def test_exit_powers_down(rig, ending, signal_number, status):
    assert run(rig, ending, signal_number) == status
    assert rig.silent


@pytest.mark.parametrize("ending", ["global kept; kept = tx", "del tx; gc.collect()"])
def test_exit_powers_down_while_threads_carry_a_block_and_poll_the_flag(rig, ending):
    with_threads = f"""tx.close()
    from testbed.radio.pluto import transmitter
    transmitter.is_slow, transmitter._BEGIN, transmitter._END = lambda connection: True, 0, 0
    tx = PlutoTx(sys.argv[1], Air(), -10, background=True, overlap=True)
    for _ in range(20): tx.write(block)
    assert tx._pusher.overlaps
    {ending}"""
    assert run(rig, with_threads) == 0
    assert rig.silent


def test_silence_ends_the_carrier_that_a_hard_kill_leaves(rig):
    assert run(rig, STREAM, signal.SIGKILL) == -signal.SIGKILL
    assert rig.radio.settings.tx_on
    silence(rig.uri, "node door")
    assert rig.silent


def test_stored_exception_does_not_crash_the_collector(rig):
    ending = """tx._connection.sdr._txbuf.cancel()
    try: tx.write(block)
    except Exception as error: cycle = [error]; cycle.append(cycle)
    tx.close(); del tx, cycle; gc.collect()"""
    assert run(rig, ending) == 0
    assert rig.silent


def test_the_programs_own_signal_handler_is_kept(rig):
    def handler(*_):
        pass

    before = signal.signal(signal.SIGTERM, handler)
    try:
        rig.tx()
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_importing_the_driver_needs_no_libiio():
    check = (
        "import sys, testbed.radio.pluto; sys.exit('iio' in sys.modules or 'adi' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
