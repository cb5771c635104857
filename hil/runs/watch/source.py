"""Works out which feed `testbed watch` should read, and with which keys, without connecting."""

import ipaddress
import shlex
import socket
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from hil.runs.reading.run import Run
from testbed.errors import InputError
from testbed.experiment import load
from testbed.experiment.schema import DEFAULT_FEED, Security
from testbed.link import access
from testbed.recording import format as fmt

_EVERY_INTERFACE = ("*", "0.0.0.0", "::")


@dataclass(frozen=True)
class Source:
    """A feed to watch: a fixed address, or a run directory that will name one."""

    keys: access.Keys | None
    fixed: str | None = None  # the feed's address, if `folder` is not given
    folder: Path | None = None  # a run directory, whose event log will give the feed's address

    def address(self) -> str | None:
        """The feed's address, or None while the run has not logged it yet."""
        if self.folder is None:
            return self.fixed
        if not (self.folder / fmt.EVENTS).is_file():
            return None
        run = Run(self.folder)
        named = next(
            (e.text for e in islice(run.events(), 1000) if e.kind == fmt.EventKind.FEED), None
        )
        if named is None:
            return None
        # Only a loopback address is accepted from a run directory, because the directory may come
        # from anyone and must not make this program connect to another host.
        if (local := on_this_host(named)) is None:
            raise InputError(
                f"{self.folder}: its feed {named!r:.80} is not a loopback address. To watch it, "
                "give the address itself"
            )
        if self.keys is None and run.experiment.security.keys:
            raise InputError(f"{self.folder}: its feed needs keys; name their folder with --keys")
        return local

    @property
    def ended(self) -> bool:
        """Whether the watched run directory holds a finished run.

        Another run may be using its feed's address by now.
        """
        return self.folder is not None and (self.folder / fmt.SUMMARY).exists()


def find_source(text: str | None, keys: Path | None = None, insecure: bool = False) -> Source:
    """Find the feed that `text` names. `text` is an address, an experiment file or a run directory,
    and None means the default address."""
    address, folder, security = DEFAULT_FEED, None, Security()
    if text is not None and "://" in text:
        address = text
    elif text is not None and Path(text).is_dir():
        folder = Path(text)
        if any(folder.iterdir()) and not (folder / fmt.EXPERIMENT).exists():
            Run(folder)  # `Run` raises an error that says why the folder is not a run directory.
    elif text is not None and Path(text).exists():
        experiment = load(text)
        address, security = experiment.fc.feed or DEFAULT_FEED, experiment.security
    elif text is not None:
        raise InputError(
            f"{text} does not exist; give an experiment file, a run directory or tcp://host:port"
        )
    if keys:
        security = replace(security, keys=str(keys))
    own = access.watcher_keys(security)
    if folder:
        return Source(own, folder=folder)
    local = on_this_host(address)
    if not (local or own or insecure or security.insecure):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could forge its feed. "
            "Give --keys the folder from `testbed keys`, or add --insecure"
        )
    return Source(own, local or address)


def how_to_watch(address: str, security: Security) -> str:
    """A hint with the `testbed watch` command for a feed that is bound to `address`."""
    (host, port), local = access.host_and_port(address), on_this_host(address)
    keys = f" --keys {shlex.quote(security.keys)}" if security.keys else ""
    remote = keys or " --insecure"
    if local is None:
        return f"to see it live: testbed watch {address}{remote}"
    hint = f"to see it live: testbed watch {local}{keys}"
    if host in _EVERY_INTERFACE:
        hint += f"\nfrom another host: testbed watch tcp://{socket.gethostname()}:{port}{remote}"
    return hint


def on_this_host(address: str) -> str | None:
    """The loopback address that reaches `address` on this host, or None if `address` is neither
    loopback nor a wildcard."""
    host, port = access.host_and_port(address)
    if host == "localhost" or host in _EVERY_INTERFACE:
        return f"tcp://127.0.0.1:{port}"
    try:
        return address if ipaddress.ip_address(host).is_loopback else None
    except ValueError:
        return None
