"""`hil.subscribe`: every step of a live run, for a dashboard or a controller."""

import math
import threading
import time
from collections import deque
from contextlib import closing
from dataclasses import dataclass
from os import PathLike, fspath
from typing import Self

import msgspec
import numpy as np

from hil.runs import feed
from hil.runs.watch.source import on_this_host
from testbed.arrays import Complex, Flags, Real
from testbed.errors import DAMAGE, InputError, RunError, explained
from testbed.experiment.schema import DEFAULT_FEED, Security
from testbed.link import access
from testbed.link.topics import Reader

MOST_WAITING = 1 << 16  # When more steps than this wait for the subscriber, the oldest are dropped.
_POLL = 0.05  # s between checks of the connection
_GONE_AFTER = 3.0  # s without a connection after which a subscriber gives the run up as broken off


@dataclass(frozen=True)
class Update:
    """One or more consecutive steps of a live run. The arrays are [steps], as in the export."""

    step: int  # the number of the first step in this update
    time: Real
    estimate: Complex
    expected_mse: Real
    erased: Flags
    missed: int  # how many steps this subscriber missed just before this update


def subscribe(
    address: str = DEFAULT_FEED,
    keys: PathLike[str] | str | None = None,
    timeout: float | None = None,
    *,
    insecure: bool = False,
) -> "Subscription":
    """Follow the run that publishes at `address`, which may start later. Use it in `with`.

    Iterating gives updates until the run ends, and raises RunError after `timeout` seconds without
    a step. `keys` is the folder from `testbed keys`. Another host needs it, or else `insecure`.
    """
    if not (timeout is None or (isinstance(timeout, int | float) and timeout > 0)):
        raise InputError(f"timeout must be None or a number of seconds above 0, not {timeout!r}")
    local = on_this_host(str(address))
    own = access.watcher_keys(Security(keys=None if keys is None else fspath(keys)))
    if not (local or own or insecure):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could forge its feed. "
            "Give `keys` the folder from `testbed keys`, or pass insecure=True"
        )
    reader = Reader([feed.STEPS], feed.MAX_BYTES, feed.QUEUE)
    reader.connect(local or address, own)
    return Subscription(reader, timeout or math.inf)


class Subscription:
    """An iterator over a live run's Updates.

    A thread keeps reading the socket, so that a program that iterates slowly loses the oldest
    steps, and never misses the end of the run.
    """

    def __init__(self, reader: Reader, timeout: float) -> None:
        self._address, self._timeout = reader.address, timeout
        # `_waiting` holds the received messages that have not been given out yet, each as the
        # number of its first step and its step records.
        self._waiting: deque[tuple[int, np.ndarray]] = deque()
        self._count = 0  # the number of steps in `_waiting`
        self._received = self._given = 0  # the numbers of the next step to receive and to give out
        self._run: int | None = None
        self._changed = threading.Condition()
        self._over, self._closed = False, False
        self._failure: RunError | None = None
        self._thread = threading.Thread(target=self._serve, args=(reader,), daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._closed = True
        self._thread.join()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Update:
        """Wait for steps, and give one Update with all that have arrived, up to the first missing
        step.
        """
        deadline = time.monotonic() + self._timeout
        with self._changed:
            while not (self._waiting or self._over):
                if (left := deadline - time.monotonic()) <= 0:
                    raise RunError(
                        f"no step came from {self._address} for {self._timeout:g} s. Check that a "
                        "run is under way, and that this is its fc.feed"
                    )
                self._changed.wait(min(left, 1.0))
            if self._closed or not self._waiting:
                raise self._failure or StopIteration
            first = end = self._waiting[0][0]
            pieces = []
            while self._waiting and self._waiting[0][0] == end:
                pieces.append(self._waiting.popleft()[1])
                end += len(pieces[-1])
            self._count -= end - first
            missed, self._given = first - self._given, end
        steps = np.frombuffer(b"".join(x.tobytes() for x in pieces), feed.STEP)
        times, estimate, mse = (steps[name].copy() for name in ("time", "estimate", "expected_mse"))
        return Update(first, times, estimate, mse, steps["erased"] != 0, missed)

    def _serve(self, reader: Reader) -> None:
        try:
            with closing(reader):
                self._listen(reader)
        except RunError as error:
            self._failure = error
        finally:
            with self._changed:
                self._over = True
                self._changed.notify_all()

    def _listen(self, reader: Reader) -> None:
        # `alone` is the time in seconds without a connection to the feed. It is counted in polls
        # and not by the clock, so that time for which this process was suspended is left out.
        alone = 0.0
        while not self._closed:
            if reader.wait(_POLL):
                if any(self._take(data) for _, data in reader.receive()):
                    return
                continue
            reader.look()
            if reader.refused:
                raise RunError(
                    f"{self._address} refused the connection. If the run has security.keys, give "
                    "`keys` the same folder; if it has none, give none"
                )
            alone = 0.0 if reader.connected or self._run is None else alone + _POLL
            if alone > _GONE_AFTER:
                raise self._broken_off()

    def _take(self, data: bytes) -> bool:
        """Queue a message's steps, and say whether the run has ended."""
        what = f"{self._address} sent a malformed message"
        with explained(RunError, what, caught=(*DAMAGE, ValueError)):
            message = msgspec.msgpack.decode(data[1:], type=feed.Steps)
            records = np.frombuffer(message.records, feed.STEP)
        if self._run not in (None, message.run):
            raise self._broken_off()
        self._run, first = message.run, max(message.first, self._received)
        if len(records := records[first - message.first :]):
            self._received = first + len(records)
            with self._changed:
                self._waiting.append((first, records))
                self._count += len(records)
                while self._count > MOST_WAITING:
                    self._count -= len(self._waiting.popleft()[1])
                self._changed.notify_all()
        return message.last

    def _broken_off(self) -> RunError:
        return RunError(
            f"the feed of {self._address} broke off after {self._received} steps: the run was "
            "killed, the network failed, or the run ended while this program was suspended"
        )
