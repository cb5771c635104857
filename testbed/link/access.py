"""Who may connect: loopback by default, and CURVE with a list of keys anywhere else."""

import ipaddress
import os
import sys
import uuid
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import zmq
import zmq.utils.z85

from testbed.errors import InputError, explained
from testbed.experiment.schema import Security
from testbed.radio import uri

FC_KEY = "fusion-center"
WATCH_KEY = "watch"
UNIX = "ipc://@"  # Linux's abstract sockets, which leave no file behind


@dataclass(frozen=True)
class Keys:
    """The CURVE keys of one socket, as the Z85 text that ZeroMQ takes."""

    secret: bytes
    server: bytes  # the fusion center's public key
    allowed: frozenset[bytes] = frozenset()  # for a server, the public keys that it admits


def host_and_port(address: str) -> tuple[str, int]:
    """Split tcp://host:port. The host * is every interface, and the port 0 is any free one."""
    anywhere = address.startswith("tcp://*:")
    text = address.replace("*", "0.0.0.0", 1) if anywhere else address
    host, port = uri.split_address(text.removeprefix("tcp://"), least_port=0) or ("", None)
    if port is None or not address.startswith("tcp://"):
        raise InputError(f"{address!r} is not an address; write tcp://host:port")
    return "*" if anywhere else host, port


def private_address() -> str:
    """An address for agents that one launcher starts.

    On Linux it is a Unix socket, which carries a message at half the cost of TCP.
    """
    return (
        f"{UNIX}af-testbed-{uuid.uuid4().hex}" if sys.platform == "linux" else "tcp://127.0.0.1:0"
    )


def require_protection(address: str, security: Security) -> None:
    """Refuse an address beyond this host unless CURVE is on, or the user has opted out."""
    if address.startswith(UNIX):
        return
    host = host_and_port(address)[0]
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    if not (local or security.keys or security.insecure):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could command the "
            "radios. Run `testbed keys` and set security.keys, or set security.insecure: true"
        )


def server_keys(security: Security, clients: list[str]) -> Keys | None:
    """The keys of a server that admits `clients`, or `security.allowed` if that is set."""
    if security.keys is None:
        return None
    folder = Path(security.keys)
    names = clients if security.allowed is None else security.allowed
    if WATCH_KEY not in clients:
        names = [name for name in names if name != WATCH_KEY]  # a watcher may not join
    allowed = frozenset(_read(_path(folder, name, ".key")) for name in names)
    return Keys(_read_secret(folder, FC_KEY), _read(_path(folder, FC_KEY, ".key")), allowed)


def client_keys(security: Security, name: str) -> Keys | None:
    if security.keys is None:
        return None
    folder = Path(security.keys)
    return Keys(_read_secret(folder, name), _read(_path(folder, FC_KEY, ".key")))


def make_keys(folder: Path, names: list[str]) -> list[str]:
    """Write a key pair for each name that has none, and return those names."""
    made = []
    with explained(InputError, f"cannot write keys to {folder}"):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in dict.fromkeys([FC_KEY, WATCH_KEY, *names]):
            public_file, secret_file = (_path(folder, name, s) for s in (".key", ".key_secret"))
            if public_file.exists() or secret_file.exists():
                continue
            public, secret = zmq.curve_keypair()
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with os.fdopen(os.open(secret_file, flags, 0o600), "wb") as file:
                file.write(secret + b"\n")
            public_file.write_bytes(public + b"\n")
            made.append(name)
    return made


def _path(folder: Path, name: str, suffix: str) -> Path:
    return folder / (quote(name, safe="") + suffix)


def _read_secret(folder: Path, name: str) -> bytes:
    path = _path(folder, name, ".key_secret")
    key = _read(path)
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path} can be read by other users; run `chmod 600` on it")
    return key


def _read(path: Path) -> bytes:
    cure = "`testbed keys FILE` makes the keys"
    with explained(InputError, f"cannot read the key {path}", cure), path.open("rb") as file:
        key = file.read(100).strip()
    if len(key) != 40 or not set(key) <= set(zmq.utils.z85.Z85CHARS):
        raise InputError(f"{path} is not a key from `testbed keys`")
    return key
