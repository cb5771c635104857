"""Turning the transmitter on and off, and making sure that it ends up off."""

import contextlib
import os
import signal
import threading
import time
import weakref
from collections.abc import Callable

from testbed.errors import RadioError, TestbedError
from testbed.radio.pluto.attributes import Attribute, channel
from testbed.radio.pluto.failures import is_refusal
from testbed.radio.pluto.link import Link

LEAST_GAIN = -89.75  # dB
GAIN_STEP = 0.25  # dB
CLOSE_LIMIT = 3.0  # s


def tx_gain(link: Link) -> Attribute:
    return Attribute(link, channel(link.phy, "voltage0", True), "hardwaregain", "tx_gain", "dB")


def _powerdown(link: Link) -> Attribute:
    return Attribute(link, channel(link.phy, "altvoltage1", True), "powerdown", "TX LO powerdown")


def power_up(link: Link, gain: float) -> None:
    with link.talking("power the transmitter up"):
        _powerdown(link).require(0)
        tx_gain(link).require(gain, GAIN_STEP / 2)


def power_down(link: Link) -> None:
    """Least gain, LO off and no DDS tones, each read back."""
    with link.talking("power the transmitter down"):
        _mute(link)


def _mute(link: Link) -> None:
    steps = [(tx_gain(link), LEAST_GAIN, GAIN_STEP), (_powerdown(link), 1, 0.0)]
    # Closing a buffer switches the DAC back to the tones, enabled or not: only scale 0 is silent.
    for index in range(4):
        if tone := channel(link.dac, f"altvoltage{index}", True):
            steps.append((Attribute(link, tone, "scale", f"the scale of DDS tone {index}"), 0, 0.0))
    refusals: list[Exception] = []
    for attribute, value, within in steps:
        try:
            attribute.require(value, within)
        except (RadioError, OSError) as error:  # one refusal must not leave the rest on
            if isinstance(error, OSError) and not is_refusal(error):
                raise
            refusals.append(error)
    if refusals:
        raise refusals[0]


def release(link: Link, mute: bool) -> None:
    """Close `link`, first powering down if `mute`. Returns within CLOSE_LIMIT, come what may."""
    muted = threading.Event()

    def work(deadline: float) -> None:
        if mute:
            with contextlib.suppress(TestbedError):
                power_down(link)
                muted.set()
        link.close()
        if mute and not muted.is_set():
            with contextlib.suppress(TestbedError), contextlib.closing(Link(link.address)) as fresh:
                # Later the radio may be in use again; and a usb: address can pass to another.
                if time.monotonic() < deadline and fresh.info.serial == link.info.serial:
                    power_down(fresh)
                    muted.set()

    _bounded(work)
    if mute and not muted.is_set():
        link.warn("could not be powered down. Run `testbed off` when it is back, or unplug it")


def _bounded(work: Callable[[float], None]) -> None:
    """Run `work(deadline)` in a thread: libiio waits 5 s to connect, whatever it is told."""
    deadline = time.monotonic() + CLOSE_LIMIT
    done = threading.Event()

    def run() -> None:
        try:
            work(deadline)
        finally:
            done.set()

    try:
        threading.Thread(target=run, name="pluto-close", daemon=True).start()
    except RuntimeError:  # Python 3.12 starts no threads at exit
        run()
    try:
        done.wait(CLOSE_LIMIT)
    except BaseException:  # a second Ctrl-C must not leave the carrier on
        done.wait(max(0.0, deadline - time.monotonic()))
        raise


_transmitters: weakref.WeakSet[Link] = weakref.WeakSet()


def guard_against_signals(link: Link) -> None:
    """Power `link` down on SIGTERM and SIGHUP, unless the program handles them itself."""
    _transmitters.add(link)
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _power_down_and_die)


def _power_down_and_die(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_DFL)
    try:
        for link in list(_transmitters):
            with contextlib.suppress(TestbedError):
                power_down(link)
    finally:
        signal.raise_signal(number)


if hasattr(os, "register_at_fork"):  # the radios stay the parent's
    os.register_at_fork(after_in_child=_transmitters.clear)
