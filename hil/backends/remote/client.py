"""A controller's connection to one host."""

import time
from typing import Self, TypeVar

import zmq

import testbed
from hil.backends.remote import orders
from hil.backends.remote.orders import REPEAT_EVERY, Answer, Off, Order, Working
from hil.process.jobs import Failure
from testbed.errors import MessageError, RadioError, TestbedError
from testbed.experiment.schema import Security
from testbed.link import access
from testbed.link.sockets import KEY_REFUSED, Socket

BEFORE_OFF = "0.3.0"  # the only release whose hosts lack the emergency-stop order, `Off`
_PATIENCE = 3.0  # s without any answer after which a host counts as unreachable
# A host may take this many seconds over one order. libiio's time-outs add up to less.
_MOST_WORK = 30.0
_POLL = 0.05  # the most seconds of one wait on the socket to a host
_QUEUE = 4  # messages queued for a host; few are enough, as lost orders are repeated

A = TypeVar("A")


class Unanswered(RadioError):
    """Raised when a host cannot be reached."""


class OtherVersion(RadioError):
    """Raised when a host answers, but runs another version of af-testbed."""

    version = ""


class HostClient:
    """Sends orders to a host, and waits for their answers. Only one thread at a time may use it."""

    def __init__(self, address: str, security: Security, version: str = "") -> None:
        """Connect to the host at `address`.

        The orders state `version` as their af-testbed version, by default this release's.
        """
        self._version = version or testbed.__version__
        keys = access.controller_keys(address, security)
        self.address, self._number = address, 0
        self._socket = Socket(zmq.DEALER, orders.MOST_BYTES, _QUEUE).connect(address, keys)
        self._socket.on_refusal = lambda reason: setattr(self, "_refusal", reason)
        self._refusal = ""

    def ask(self, order: Order, kind: type[A], patience: float = _PATIENCE) -> A:
        """Send `order` to the host, repeating it until an answer of the type `kind` comes, and give
        that answer.

        Raise the host's error if it refuses, or `Unanswered` after `patience` seconds of silence.
        """
        self._number += 1
        data, unanswered = orders.sealed(self._number, order, self._version), 0
        # The wait for a host's answer is counted in repeats and not in seconds, so that time for
        # which this process was suspended does not count.
        for _ in range(round(_MOST_WORK / REPEAT_EVERY)):
            self._socket.send(b"", data)
            answer = self._answer(order)
            unanswered = unanswered + 1 if answer is None else 0
            if isinstance(answer, Failure):
                raise self.named(answer.error())
            if isinstance(answer, kind):
                return answer
            if unanswered and (
                self._refusal == KEY_REFUSED or unanswered * REPEAT_EVERY >= patience
            ):
                self._socket.redial()  # The socket reconnects, since a connection can die silently.
                raise Unanswered(f"host {self.address}: {self._why_silent()}")
        raise self.named(RadioError(f"it has not done its work in {_MOST_WORK:g} s; restart it"))

    def named(self, error: TestbedError) -> TestbedError:
        """Give a copy of the error whose message begins with the host's address."""
        return type(error)(f"host {self.address}: {error}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close(linger=False)

    def _answer(self, order: Order) -> Answer | None:
        """Wait for the host's answer to `order`, or give None if none comes before the order must
        be repeated.
        """
        answer, due = None, time.monotonic() + REPEAT_EVERY
        while time.monotonic() < due and (answer is None or isinstance(answer, Working)):
            self._socket.wait(_POLL)
            for _, data in self._socket.receive():
                self._refusal = ""
                try:
                    answer = self._opened(data, order) or answer
                except MessageError as error:
                    raise self.named(RadioError(f"it answers with {error}")) from None
                if answer and not isinstance(answer, Working):
                    break
        return answer

    def _opened(self, data: bytes, order: Order) -> Answer | None:
        envelope = orders.envelope_of(data)
        is_understood = isinstance(order, Off) and envelope.version != BEFORE_OFF
        if envelope.version != self._version and not is_understood:
            error = OtherVersion(
                f"host {self.address}: it runs version {envelope.version} of af-testbed, and this "
                f"is {testbed.__version__}. Install the same on both, and restart `testbed host`"
            )
            error.version = envelope.version
            raise error
        return envelope.opened(Answer) if envelope.number == self._number else None

    def _why_silent(self) -> str:
        if self._refusal:
            return (
                f"{self._refusal}. Give it the files that `testbed keys` lists, start it with "
                "--keys, and name the same keys in security.keys"
            )
        return (
            "it does not answer. Check that `testbed host` runs there and listens on that port, "
            "and that the network and its firewall let you through"
        )
