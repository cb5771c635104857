"""Keeps two of our programs on this host off one SoapySDR radio, however each spells its name.

A radio has two keys: its place, which comes from its arguments, and its identity, which it must be
asked for. A run holds both as "reserved". Whichever process has the radio open holds them as "in
use", because such a radio serves only one program at a time.
"""

import ipaddress
import os
import socket
from contextlib import suppress

from testbed.errors import RadioBusyError
from testbed.radio import locks
from testbed.radio.soapy.description import Description
from testbed.radio.soapy.device import LOAD_LIMIT
from testbed.radio.uri import device_arguments, soapy_arguments, split_address

PATIENCE = 1.0  # s to wait for a radio's lock, since its holder may be just ending


def place_key(uri: str) -> str:
    """Give a radio's key from its URI, without the arguments that do not choose a radio."""
    arguments = device_arguments(soapy_arguments(uri))
    chosen = (arguments.get(key, "") for key in ("driver", "serial", "addr", "name", "label"))
    return f"soapy {_server(uri)} {'/'.join(chosen)}".lower()


def identity_key(radio: Description) -> str:
    """Give a radio's key from what it has said of itself. The key includes the radio's server,
    since the emulators that were made from one radio share its serial."""
    return f"soapy {_server(radio.info.uri)} is {radio.info.model} {radio.unit}".lower()


def _server(uri: str) -> str:
    """Give the address of the radio's SoapyRemote server as numbers, or "" if it has none."""
    arguments = soapy_arguments(uri)
    if arguments["driver"] != "remote":
        return ""
    host, port = split_address(arguments["remote"].removeprefix("tcp://")) or ("", None)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        with suppress(OSError, UnicodeError):
            host = socket.gethostbyname(host)
    return f"{host}:{port}"


def take_turn(key: str, name: str) -> socket.socket:
    """Wait until nobody else is opening or briefly visiting the radio, and give that lock."""
    return _take(f"visiting {key}", key, name, LOAD_LIMIT)


def use(key: str, name: str, patience: float = PATIENCE) -> socket.socket:
    """Give the lock that marks the radio as open, or raise RadioBusyError."""
    return _take(f"in use {key}", key, name, patience)


def reserve(key: str, name: str) -> socket.socket:
    """Give the lock that keeps other runs off the radio, or raise RadioBusyError."""
    return _take(f"reserved {key}", key, name, PATIENCE)


def require_unused(key: str, name: str) -> None:
    """Raise RadioBusyError if one of our programs keeps the radio open, beyond a brief visit."""
    with take_turn(key, name), use(key, name):
        return


def require_ours(key: str, name: str) -> None:
    """Raise RadioBusyError if a run has reserved the radio, and this process is no part of it."""
    locks.wait_for(
        lambda: not locks.is_anothers(f"reserved {key}"), PATIENCE, lambda: _busy(key, name)
    )


def _take(lock_name: str, key: str, name: str, patience: float) -> socket.socket:
    return locks.wait_for(lambda: locks.take(lock_name), patience, lambda: _busy(key, name))


def _busy(key: str, name: str) -> RadioBusyError:
    run, user = (locks.holder(f"{state} {key}") for state in ("reserved", "in use"))
    return locks.busy(name, run if run and run != os.getpid() else user or run or None)
