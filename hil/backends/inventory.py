"""Collects the radios' descriptions for radios.json, without waiting for a radio that is dead."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib import metadata

from msgspec.structs import replace

from hil.backends.radios import Radios
from hil.runs.inventory import Inventory, ListedRadio
from testbed.errors import storable
from testbed.radio.driver import Driver, bounded_texts
from testbed.recording.provenance import Host

_PATIENCE = 2.0  # s to wait for all radios' attributes. Over USB, a Pluto takes about 0.2 s.
_PACKAGES = ("numpy", "scipy", "numba", "pyzmq", "msgspec")


def take_inventory(radios: Radios, drivers: Sequence[Driver] | None = None) -> Inventory:
    """Collect the identity, attributes and library versions of `drivers`, or else of all `radios`.
    Call this once their transmitters are off.

    No radio is changed, and no error is raised. A radio that has already failed to answer is not
    asked again. After `testbed off` no radio is asked, because that command needs sole access to a
    USB radio.
    """
    listed, threads = [], []
    for driver in radios.drivers if drivers is None else drivers:
        entry = ListedRadio(label=driver.label, uri=driver.address, host=driver.served_by)
        listed.append(entry)
        reason = radios.unanswered.get(driver.label, "")
        if radios.stopped.is_set():
            reason = "it was not asked, because `testbed off` had stopped the run"
        entry.error = storable(reason) or f"it did not answer within {_PATIENCE:g} s"
        thread = threading.Thread(target=_fill, args=(entry, driver, not reason), daemon=True)
        with suppress(RuntimeError):  # A radio is skipped if no thread can be started for it.
            thread.start()
            threads.append(thread)
    deadline = time.monotonic() + _PATIENCE
    for thread in threads:
        thread.join(max(0.0, deadline - time.monotonic()))
    # The radios' entries are copied, since a thread that is late may still write to its entry.
    copies = [replace(entry) for entry in listed]
    return Inventory(computer=Host.here(), libraries=_versions(), radios=copies)


def _fill(entry: ListedRadio, driver: Driver, answers: bool) -> None:
    """Fill in a radio's entry for radios.json.

    If `answers` is false the radio is not contacted, and only this computer's library versions are
    listed.
    """
    try:
        if answers or not driver.served_by:
            entry.libraries = bounded_texts(driver.libraries())
        if answers:
            entry.info = driver.identify()
            entry.attributes = bounded_texts(driver.attributes())
            entry.error = ""
    except Exception as error:  # Any error, even of a user's driver, is only recorded.
        entry.error = storable(str(error) or repr(error))


def _versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
