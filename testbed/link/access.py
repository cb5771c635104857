"""Who may connect: loopback by default, and CURVE with a list of keys anywhere else."""

import hashlib
import ipaddress
import os
import sys
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

import zmq
import zmq.utils.z85

from testbed.errors import InputError, explained
from testbed.experiment.schema import Security
from testbed.radio import uri

FC_KEY = "fusion-center"
WATCH_KEY = "watch"
# The key that all hosts share. It lets a host prove that it is one, but not give orders.
HOST_KEY = "testbed-host"
UNIX = "ipc://@"  # the prefix of Linux's abstract Unix sockets, which leave no file behind

_OWNERS = {FC_KEY: "fusion center", WATCH_KEY: "watcher", HOST_KEY: "hosts"}
_ROLES = tuple(_OWNERS)
_PUBLIC, _SECRET = ".key", ".key_secret"
_KEY_LENGTH = 40  # a CURVE key's length as Z85 text
_LONGEST_FILE_NAME = 255


@dataclass(frozen=True)
class Keys:
    """The CURVE keys of one socket, as the Z85 text that ZeroMQ takes."""

    secret: bytes
    server: bytes  # the public key of the end that listens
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
    if not (_is_local(address) or security.keys or security.insecure):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could command the "
            "radios. Run `testbed keys` and set security.keys, or set security.insecure: true"
        )


def _is_local(address: str) -> bool:
    if address.startswith(UNIX):
        return True
    host = host_and_port(address)[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_keys(address: str, folder: Path | None) -> Keys | None:
    """The keys of a `testbed host` that listens on `address`, and admits only the fusion center.
    Without a `folder` there are none, which is allowed only on loopback."""
    host_and_port(address)
    if folder is not None:
        keys = _connecting(folder, HOST_KEY)
        return replace(keys, allowed=frozenset([keys.server]))
    if not _is_local(address):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could command the "
            "radios. Run `testbed keys FILE` on the controller, and give its files with --keys"
        )
    return None


def controller_keys(address: str, security: Security) -> Keys | None:
    """The keys with which the fusion center gives orders to the host at `address`."""
    if security.keys is not None:
        folder = Path(security.keys)
        return replace(_connecting(folder, FC_KEY), server=_read(folder / (HOST_KEY + _PUBLIC)))
    if not _is_local(address):
        raise InputError(
            f"the host {address} is not on loopback, and so takes orders only with keys, whatever "
            "security.insecure says. Run `testbed keys FILE` and set security.keys"
        )
    return None


def host_files(folder: Path) -> list[Path]:
    """The key files in `folder` that a `testbed host` needs."""
    return [folder / (HOST_KEY + _SECRET), folder / (FC_KEY + _PUBLIC)]


def server_keys(security: Security, clients: list[str]) -> Keys | None:
    """The keys of a link that admits the nodes `clients`, or `security.allowed` if that is set."""
    if security.keys is None:
        return None
    folder = Path(security.keys)
    names = clients if security.allowed is None else security.allowed
    joining = [name for name in names if name in clients or name != WATCH_KEY]
    return _admitting(folder, [_listed(folder, name, clients) for name in joining])


def client_keys(security: Security, name: str) -> Keys | None:
    """The keys with which the node `name` connects."""
    if security.keys is None:
        return None
    folder = Path(security.keys)
    return _connecting(folder, _listed(folder, name, [name]))


def feed_keys(security: Security, nodes: list[str]) -> Keys | None:
    """The keys of a feed that admits the watcher, or `security.allowed` if that is set."""
    if security.keys is None:
        return None
    folder, others = Path(security.keys), [name for name in nodes if name != WATCH_KEY]
    names = [WATCH_KEY] if security.allowed is None else security.allowed
    return _admitting(folder, [_listed(folder, name, others) for name in names])


def watcher_keys(security: Security) -> Keys | None:
    """The keys with which a watcher reads the feed, or None if the run has no keys."""
    return None if security.keys is None else _connecting(Path(security.keys), WATCH_KEY)


def make_keys(folder: Path, names: list[str]) -> list[str]:
    """Make any missing key pair of each role and each node in `names`, and list the new ones."""
    with explained(InputError, f"cannot write keys to {folder}"):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        made = [role for role in _ROLES if _complete_pair(folder, role)]
        for name in names:
            stem = node_stem(folder, name)
            if _complete_pair(folder, stem):
                made.append(f"node {name} (as {stem})" if "+" in stem else name)
    return made


def node_stem(folder: Path, name: str) -> str:
    """The name of a node's key files, without the suffix.

    It is the node's name, with a digest added if that is too long for a file or is taken. A name
    is also taken by one that differs only in case, as some file systems cannot tell the two apart.
    """
    # `quote` escapes any +, so a plain name never looks like one with a digest.
    plain = quote(name, safe="")
    marked = f"{plain[:100]}+{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    stems = {path.name.rpartition(".")[0] for path in folder.glob("*.key*")}
    if name in _ROLES or marked in stems or len(plain + _SECRET) > _LONGEST_FILE_NAME:
        return marked
    taken = plain not in stems and plain.lower() in {stem.lower() for stem in (*stems, *_ROLES)}
    return marked if taken else plain


def _listed(folder: Path, name: str, nodes: list[str]) -> str:
    """The name of the key files for `name`, without the suffix. A role such as `watch` gets the
    role's key, unless one of `nodes` has that name."""
    if name in _ROLES and name not in nodes:
        return name
    stem = node_stem(folder, name)
    if name in _ROLES and not any(folder.glob(f"{stem}.*")) and any(folder.glob(f"{name}.*")):
        raise InputError(
            f"the node {name} may not use {folder / (name + _PUBLIC)}, which is the key of the "
            f"{_OWNERS[name]}. Run `testbed keys FILE` "
            f"again: it adds {stem}{_PUBLIC} for every host, and {stem}{_SECRET} to take the place "
            f"of {name}{_SECRET} on that node's host"
        )
    return stem


def _admitting(folder: Path, stems: list[str]) -> Keys:
    allowed = frozenset(_read(folder / (stem + _PUBLIC)) for stem in stems)
    return replace(_connecting(folder, FC_KEY), allowed=allowed)


def _connecting(folder: Path, stem: str) -> Keys:
    path = folder / (stem + _SECRET)
    secret = _read(path)
    if os.name == "posix" and path.stat().st_mode & 0o077:
        raise InputError(f"{path} can be read by other users; run `chmod 600` on it")
    return Keys(secret, _read(folder / (FC_KEY + _PUBLIC)))


def _complete_pair(folder: Path, stem: str) -> bool:
    """Write the missing files of a key pair, and say whether any was missing.

    A file that is shorter than a key was cut off, as by a full disk, and so is written again. A
    public key on its own lacks nothing, since its secret belongs on another host.
    """
    public, secret = folder / (stem + _PUBLIC), folder / (stem + _SECRET)
    if secret.exists() and _cut_off(secret):
        public.unlink(missing_ok=True)
        secret.unlink()
    if public.exists() and not _cut_off(public):
        return False
    public.unlink(missing_ok=True)
    if not secret.exists():
        _create(secret, zmq.curve_keypair()[1], 0o600)
    _create(public, zmq.curve_public(_read(secret)), 0o666)
    return True


def _cut_off(path: Path) -> bool:
    return path.is_file() and path.stat().st_size < _KEY_LENGTH


def _create(path: Path, key: bytes, mode: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(key + b"\n")
    except OSError:
        path.unlink()
        raise


def _read(path: Path) -> bytes:
    remedy = "`testbed keys FILE` makes the keys"
    with explained(InputError, f"cannot read the key {path}", remedy), path.open("rb") as file:
        key = file.read(100).strip()
    if _cut_off(path):
        raise InputError(f"{path} is not a key, as it is cut short; `testbed keys FILE` mends it")
    if len(key) != _KEY_LENGTH or not set(key) <= set(zmq.utils.z85.Z85CHARS):
        raise InputError(f"{path} is not a key from `testbed keys`")
    return key
