"""Measures the network's link to each host, by asking the host for an answer again and again."""

import threading
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Self

import numpy as np

from hil.backends.remote.client import HostClient
from hil.backends.remote.orders import LEASE, Ask, Facts
from hil.lab.check import thresholds
from hil.lab.check.findings import HostLink
from testbed.errors import TestbedError
from testbed.experiment import Experiment
from testbed.experiment.schema import Security

_PAUSE = 0.02  # s between an answer and the next probe


class Probes:
    """Inside a `with` block, a thread for each host times round trips to that host.

    The host answers from the thread that also passes the nodes' commands on, so a probe meets the
    same delays as a command.
    """

    def __init__(self, experiment: Experiment, addresses: Iterable[str]) -> None:
        self._experiment, self._done = experiment, threading.Event()
        # `_trips` holds, for each host, the monotonic time at which each probe was sent and the
        # seconds that it took.
        self._trips: dict[str, list[tuple[float, float]]] = {x: [] for x in addresses}
        self._threads = [
            threading.Thread(target=self._probe, args=(address, experiment.security), daemon=True)
            for address in self._trips
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        for thread in self._threads:
            thread.join()

    def links(self, dropouts: Counter[str], span: tuple[float, float] | None) -> list[HostLink]:
        """Give each host's figures, from the probes within `span` of the monotonic clock.

        Without a span, as when the bench never streamed, all probes count. `dropouts` says how
        often each node stopped answering, by its name.
        """
        first, last = span or (-np.inf, np.inf)
        links = []
        for address, trips in self._trips.items():
            names = [node.name for node in self._experiment.nodes if node.host == address]
            link = link_of(address, [took for at, took in trips if first - took <= at <= last])
            link.nodes = names
            link.dropouts = max(link.dropouts, *(dropouts[name] for name in names))
            links.append(link)
        return links

    def _probe(self, address: str, security: Security) -> None:
        with suppress(TestbedError), HostClient(address, security) as client:
            with suppress(TestbedError):
                client.ask(Ask(), Facts, LEASE)  # The first answer waits for the connection.
            while not self._done.wait(_PAUSE):
                sent = time.monotonic()
                # An unanswered probe counts as a round trip of the whole wait.
                with suppress(TestbedError):
                    client.ask(Ask(), Facts, LEASE)
                self._trips[address].append((sent, time.monotonic() - sent))


def link_of(address: str, trips: list[float]) -> HostLink:
    """Summarise the round trips to a host, in seconds. A round trip that outlasts the host's lease
    on its radios counts as a dropout."""
    if not trips:
        return HostLink(address=address)
    usual = float(np.median(trips))
    return HostLink(
        address=address,
        probes=len(trips),
        round_trip=usual,
        jitter=float(np.quantile(trips, 0.95) - min(trips)),
        longest=max(trips),
        held_up=sum(trip > min(trips) + thresholds.HELD_UP for trip in trips),
        dropouts=sum(trip >= LEASE for trip in trips),
    )
