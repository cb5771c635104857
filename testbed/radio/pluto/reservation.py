"""Keeps two of our programs on this host off one radio, however each spells its name.

A run reserves its radios from start to end, also while a node restarts. Whichever process has a
radio open marks it as in use, so the mark stays while the agents of a killed run power down.
A radio has two keys: the place where it is connected, and its serial. Each key has a lock for the
receiver and one for the transmitter, since a fusion center may share its radio with nodes.
"""

import os
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TypeVar

from testbed.errors import RadioBusyError, TestbedError
from testbed.radio import locks
from testbed.radio.driver import Side
from testbed.radio.pluto import buffers
from testbed.radio.pluto.address import Address, resolve
from testbed.radio.pluto.connection import Connection

PATIENCE = 1.0  # seconds to wait for a radio's lock, since its holder may be just ending
_SETTING_UP = 20.0  # seconds to wait while another program that shares the radio is setting it up

_in_use: dict[str, socket.socket] = {}  # the "in use" locks that this process holds, by key
_users: Counter[str] = Counter()  # how often this process has opened the radio with each key
_guard = threading.RLock()

T = TypeVar("T")


@contextmanager
def reserved(uris: Mapping[str, str], visit: bool = True, side: Side = Side.BOTH) -> Iterator[None]:
    """A context that reserves the radios {label: uri} for this process and its children. No setting
    is changed.

    Raises RadioBusyError if one is in use. Without `visit` the radios need not be there yet, and
    only their addresses are reserved.
    """
    addresses = [resolve(uri, label, side) for label, uri in uris.items()]
    places = {address.place: address for address in addresses}
    with ExitStack() as held:
        # The radios are locked in sorted order, so that one of two competing runs gets them all,
        # and they cannot block each other.
        for place in sorted(places):
            for key in _sides(place, side):
                held.enter_context(_reserve(key, places[place].name))
        for address in places.values() if visit else ():
            with closing(connect(address)) as connection:
                for key in _sides(serial_key(connection), side):
                    held.enter_context(_reserve(key, address.name))
                buffers.require_idle(connection)
        yield


@contextmanager
def using(key: str, address: Address) -> Iterator[None]:
    """A context that marks a radio as open in this process.

    Raises RadioBusyError unless the radio is free, or was reserved by this run.
    """
    with ExitStack() as held:
        for each in _sides(key, address.side):
            held.enter_context(_use(each, address.name))
        yield


@contextmanager
def setting_up(address: Address) -> Iterator[None]:
    """A context that keeps two programs that share a radio, one receiving and one transmitting,
    from setting it up at the same time.
    """
    name = f"setting up {address.place}"

    def busy() -> RadioBusyError:
        return locks.busy(address.name, locks.holder(name) or None)

    with locks.wait_for(lambda: locks.take(name), _SETTING_UP, busy):
        yield


def _sides(key: str, side: Side) -> list[str]:
    """Give the lock keys for the receiver, the transmitter or both, as `side` says. There are none
    if `key` is empty."""
    keys = {Side.RECEIVER: key, Side.TRANSMITTER: f"{key} transmitter"}
    return [keys[each] for each in side if key]


@contextmanager
def _use(key: str, name: str) -> Iterator[None]:
    def taken() -> bool:
        if locks.is_anothers(f"reserved {key}"):
            return False
        with _guard:
            if key not in _in_use and (lock := locks.take(f"in use {key}")):
                _in_use[key] = lock
            if key in _in_use:
                _users[key] += 1
            return key in _in_use

    _wait_for(taken, key, name)
    try:
        yield
    finally:
        with _guard:
            _users[key] -= 1
            if not _users[key] and key in _in_use:
                _in_use.pop(key).close()


def user(*keys: str, side: Side = Side.BOTH) -> int | None:
    """Give the id of the testbed process that has a radio open, or None. The `keys` identify the
    radio by its address or its serial."""
    holders = (locks.holder(f"in use {each}") for key in keys for each in _sides(key, side))
    return next(filter(None, holders), None)


def keys_of(uri: str) -> set[str]:
    """Give the keys under which a radio is locked, which are its USB or network address and its
    serial.

    A key that cannot be found out now is left out.
    """
    keys = set()
    with suppress(TestbedError):
        keys.add((address := resolve(uri)).place)
        with closing(connect(address)) as connection:
            keys.add(serial_key(connection))
    return keys - {""}


def serial_key(connection: Connection) -> str:
    """Give the lock key that is made from a radio's serial, or "" if it has no serial.

    The key includes any loopback port, because emulators made from one radio share its serial.
    """
    serial = connection.info.serial.strip().lower()
    return f"serial:{serial} {connection.address.loopback_port or ''}" if serial else ""


def connect(address: Address) -> Connection:
    """Connect to a radio.

    If another testbed process has claimed it on USB, the RadioBusyError names that process.
    """
    try:
        return Connection(address)
    except RadioBusyError:
        if pid := user(address.place):
            raise locks.busy(address.name, pid) from None
        raise


@contextmanager
def _reserve(key: str, name: str) -> Iterator[None]:
    with _wait_for(lambda: locks.take(f"reserved {key}"), key, name):
        _wait_for(lambda: locks.holder(f"in use {key}") is None, key, name)
        yield


def _wait_for(attempt: Callable[[], T | None], key: str, name: str) -> T:
    def busy() -> RadioBusyError:
        run = locks.holder(f"reserved {key}")
        return locks.busy(name, run if run and run != os.getpid() else user(key) or run or None)

    return locks.wait_for(attempt, PATIENCE, busy)


def _forget() -> None:
    _in_use.clear()
    _users.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
