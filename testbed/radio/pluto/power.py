"""Turning the transmitter on and off, and making sure that it ends up off."""

import contextlib
import os
import signal
import threading
import time
import weakref
from collections.abc import Callable

from testbed.errors import RadioError, TestbedError
from testbed.radio.interface import LEAST_TX_GAIN, TX_GAIN_STEP
from testbed.radio.pluto import buffers
from testbed.radio.pluto.attributes import Attribute, channel, numbers
from testbed.radio.pluto.connection import Connection

CLOSE_LIMIT = 3.0  # seconds that closing a radio may take at most
_BRIEF_LIMIT = 0.5  # seconds that closing a failed radio may take if it was not transmitting
HOW_TO_WAKE = (
    "A Pluto's transmitter stays off until it is woken or replugged. To wake it in your script:\n"
    '  sdr._ctrl.find_channel("TX_LO", True).attrs["powerdown"].value = "0"\n'
    "  sdr.tx_hardwaregain_chan0 = -30"
)


def tx_gain(connection: Connection) -> Attribute:
    """Give the attribute that holds the transmit gain in dB."""
    return Attribute(
        connection, channel(connection.phy, "voltage0", True), "hardwaregain", "tx_gain", "dB"
    )


def _powerdown(connection: Connection) -> Attribute:
    return Attribute(
        connection, channel(connection.phy, "altvoltage1", True), "powerdown", "TX LO powerdown"
    )


def is_on(connection: Connection) -> bool:
    """Whether the TX LO may be running: true unless it reads as powered down."""
    with connection.talking("read the transmitter's state"):
        return not _powerdown(connection).holds(1)


def power_up(connection: Connection, gain: float) -> None:
    """Turn the TX LO on, and set the transmit gain to `gain` dB."""
    with connection.talking("power the transmitter up"):
        _powerdown(connection).require(0)
        tx_gain(connection).require(gain, TX_GAIN_STEP / 2)


def power_down(connection: Connection) -> None:
    """Set the least gain, zero the DDS tones and turn the TX LO off, reading each back."""
    with connection.talking("power the transmitter down"):
        _mute(connection)


def stop_oscillator(connection: Connection) -> None:
    """Turn the TX LO off, and leave the gain and the stream as they are."""
    with connection.talking("turn the TX LO off"):
        _powerdown(connection).require(1)


def _mute(connection: Connection) -> None:
    steps = [(tx_gain(connection), LEAST_TX_GAIN, TX_GAIN_STEP), (_powerdown(connection), 1, 0.0)]
    if "hardwaregain" in (second := channel(connection.phy, "voltage1", True)):
        gain = Attribute(connection, second, "hardwaregain", "the second TX gain", "dB")
        steps.append((gain, LEAST_TX_GAIN, TX_GAIN_STEP))
    # Every DDS tone gets a scale of 0, because closing a buffer switches the DAC back to the tones,
    # even those that are disabled.
    for tone in connection.dac.channels:
        if tone.id.startswith("altvoltage"):
            what = f"the scale of DDS tone {tone.id.removeprefix('altvoltage')}"
            steps.append((Attribute(connection, tone.attrs, "scale", what), 0, 0.0))
    refusals: list[Exception] = []
    for attribute, value, within in steps:
        try:
            attribute.require(value, within)
        # A refusal is raised only after all settings have been tried, so that one refused setting
        # does not leave the others on.
        except (RadioError, OSError) as error:
            if isinstance(error, OSError) and not connection.refused(error):
                raise
            refusals.append(error)
    if refusals:
        raise refusals[0]


def release(connection: Connection, mute: bool) -> None:
    """Close a Pluto's connection within CLOSE_LIMIT seconds.

    First the transmitter is powered down if `mute`, and the radio's usual buffer counts are
    restored.
    """
    muted, restored = threading.Event(), threading.Event()

    def tidy(through: Connection) -> None:
        if mute and not muted.is_set():
            with contextlib.suppress(TestbedError):
                power_down(through)
                muted.set()
        with contextlib.suppress(TestbedError):
            buffers.restore_counts(through)
            restored.set()

    def work(deadline: float) -> None:
        # If another thread is reading from a receiver, the tidying up is left to a fresh
        # connection, so that the read is cancelled and not waited for.
        if mute or not connection.in_use():
            tidy(connection)
        connection.close()
        if (mute and not muted.is_set()) or not restored.is_set():
            with (
                contextlib.suppress(TestbedError),
                contextlib.closing(Connection(connection.address)) as fresh,
            ):
                # The fresh connection powers the radio down only before the deadline, after which
                # another program may be using the radio. The serial must also match, because a usb:
                # address can pass to another radio.
                if time.monotonic() < deadline and fresh.info.serial == connection.info.serial:
                    tidy(fresh)

    # Closing a failed radio gets the full time limit only if its transmitter may still be on.
    _bounded(work, CLOSE_LIMIT if mute or not connection.broken else _BRIEF_LIMIT)
    if mute and not muted.is_set():
        connection.warn(
            "could not be powered down. Run `testbed off` when it is back, or unplug it",
            "not_silenced",
        )


def _bounded(work: Callable[[float], None], limit: float) -> None:
    """Run `work(deadline)` in a thread, and wait for it for `limit` seconds at most.

    The limit is needed because libiio can take 5 s to connect.
    """
    deadline = time.monotonic() + limit
    done = threading.Event()

    def run() -> None:
        try:
            work(deadline)
        finally:
            done.set()

    try:
        threading.Thread(target=run, name="pluto-close", daemon=True).start()
    except RuntimeError:  # Python 3.12 starts no threads at exit, so the work is done here.
        run()
    try:
        done.wait(limit)
    except BaseException:  # The wait goes on after a second Ctrl-C, or the carrier could stay on.
        done.wait(max(0.0, deadline - time.monotonic()))
        raise


_transmitters: weakref.WeakSet[Connection] = weakref.WeakSet()


def guard_against_signals(connection: Connection) -> None:
    """Power `connection` down on SIGTERM, SIGHUP and Ctrl-Z, unless the program handles them."""
    _transmitters.add(connection)
    if threading.current_thread() is threading.main_thread():
        handlers = dict.fromkeys(("SIGTERM", "SIGHUP"), _power_down_and_die)
        for name, handler in (handlers | {"SIGTSTP": _power_down_and_suspend}).items():
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, handler)


def _power_down_and_die(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_DFL)
    try:
        for connection in list(_transmitters):
            with contextlib.suppress(TestbedError):
                power_down(connection)
    finally:
        signal.raise_signal(number)


def _power_down_and_suspend(_number: int, _frame: object) -> None:
    gains = {}  # the gain of each transmitter that was on, to restore on resuming
    for connection in list(_transmitters):
        with contextlib.suppress(TestbedError), connection.talking("power the transmitter down"):
            if _powerdown(connection).holds(0):
                gain = numbers(tx_gain(connection).read() or "")
                _mute(connection)
                gains[connection] = gain[0] if gain else LEAST_TX_GAIN
    signal.raise_signal(signal.SIGSTOP)
    for connection, was in gains.items():
        with contextlib.suppress(TestbedError):
            power_up(connection, was)


if hasattr(os, "register_at_fork"):  # A forked child must not power its parent's radios down.
    os.register_at_fork(after_in_child=_transmitters.clear)
