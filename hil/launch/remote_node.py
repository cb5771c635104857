"""The nodes of a radio on a host, as the launcher sees them: a stand-in for a child process."""

import threading
import time
from typing import Literal

from hil.backends.base import Backend
from hil.backends.remote.bundle import bundle_for
from hil.backends.remote.client import HostClient, Unanswered
from hil.backends.remote.orders import LEASE, PIECE_BYTES, Ask, Done, Facts, News, Part, Piece, Poll
from hil.backends.remote.radio import RemoteRadio
from hil.launch.handles import SELFTEST, Child, Handle, Inbox
from hil.process.jobs import Failure, Job, PipeMessage
from hil.process.progress import Interrupted, Logged, Notice, Ready, Status
from testbed.errors import InputError, RunError, TestbedError
from testbed.experiment import Experiment
from testbed.release import release

_POLL_EVERY = 0.1  # s between two polls of a node's host


class RemoteNode:
    """The launcher's handle on a node that runs on a remote host. A thread starts the node, polls
    its statuses and ends it, and starts it again if the host restarts.

    This process must have reserved the node's radio.
    """

    pid = None  # A remote node has no local process to suspend.
    # A remote node never counts as crashed, because its host silences the radio and restarts the
    # node.
    crashed = False

    def __init__(
        self,
        experiment: Experiment,
        index: int,
        run: str,
        inbox: Inbox,
        returning: bool,
        selftest: bool = False,
    ) -> None:
        """Start following the remote radio whose first node has this `index`. That node stands for
        all the nodes on the radio.

        If the host cannot be reached, a node that is `returning` to a run waits for it, and any
        other node fails. With `selftest`, the host tests the radio and runs no node.
        """
        self._radio, self._name = RemoteRadio(experiment, index), experiment.names[index]
        self.label = self._radio.label
        self.failure: Failure | None = None
        self.dismissed = False
        self._part, self._bundle = Part(run, index + 1), bundle_for(experiment, index, selftest)
        self._holder, self._inbox, self._returning = self._radio.holder, inbox, returning
        self._wish: Literal["wait", "run", "end"] = "wait"
        self._loaded, self._changed = threading.Event(), threading.Event()
        self._trouble = ""  # the host's last reported problem, until it is over
        self._thread = threading.Thread(target=self._attend, daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def error(self) -> TestbedError:
        return self.failure.error() if self.failure else RunError(f"{self.label} has ended")

    def wait_until_ready(self, interrupted: Interrupted) -> None:
        """Wait until the host has accepted the run's settings, or raise its refusal."""
        while not (self._loaded.wait(0.02) or interrupted()):
            if not self.running:
                raise self.error()

    def tell(self, message: PipeMessage) -> None:
        """Start the remote node if `message` is a `Job`, and ignore any other message.

        The Job itself is not sent, because the host has the run's settings already.
        """
        if isinstance(message, Job) and not self.dismissed:
            self._wish = "run"
            self._changed.set()

    def dismiss(self) -> None:
        self.dismissed, self._wish = True, "end"
        self._changed.set()

    kill = dismiss

    def join(self, deadline: float) -> None:
        self._thread.join(max(0.0, deadline - time.monotonic()))

    def _attend(self) -> None:
        try:
            with self._radio.client() as client:
                self._follow(client)
        except TestbedError as error:
            self.failure = Failure.of(error)
        finally:
            self._inbox.put((self, None))

    def _follow(self, client: HostClient) -> None:
        radio, seen = self._radio, 0
        while True:
            self._changed.clear()
            wish = self._wish
            try:
                if not (self._loaded.is_set() or self.dismissed):
                    self._load(client)
                poll = Poll(radio.address, radio.label, self._part, wish, self._returning, seen)
                news = client.ask(poll, News, LEASE)
                if news.state == "unknown" and not self.dismissed:
                    text = "restarted or lost this run, and is asked to rejoin"
                    self._warn("host_restarted", f"host {radio.served_by} {text}")
                    self._returning, seen = True, 0
                    self._loaded.clear()
                    continue
            except TestbedError as error:
                if isinstance(error, InputError) or not (self._returning or self._loaded.is_set()):
                    raise
                self._tell_of(error)
                if wish == "end":
                    return
            else:
                seen = news.seen
                for status in news.statuses:
                    self._pass_on(status)
                if news.statuses:
                    continue
                if news.failure:
                    raise client.named(news.failure.error())
                if news.state != "alive":
                    return
                if self._trouble:
                    self._trouble = ""
                    self._note(f"host {radio.served_by} is back")
            self._changed.wait(_POLL_EVERY / 4 if wish == "end" else _POLL_EVERY)

    def _load(self, client: HostClient) -> None:
        radio, size = self._radio, len(self._bundle)
        if (software := client.ask(Ask(), Facts).host.software) != release():
            self._warn(
                "host_version", f"host {radio.served_by} runs {software}, and this is {release()}"
            )
        for at in range(0, size, PIECE_BYTES):
            if self.dismissed:
                return
            data = self._bundle[at : at + PIECE_BYTES]
            order = Piece(radio.address, radio.label, self._holder, self._part, size, at, data)
            client.ask(order, Done)
        self._loaded.set()

    def _tell_of(self, error: TestbedError) -> None:
        text = str(error)
        if isinstance(error, Unanswered):
            text = (
                f"host {self._radio.served_by} has stopped answering. If it runs, it has powered "
                "its radio down; the node rejoins when the host is back"
            )
        if text != self._trouble:
            self._trouble = text
            self._warn("host_away", text)
            self._note(text)

    def _pass_on(self, status: Status) -> None:
        # A `Ready` status from a host is dropped, because the launcher would take the address in it
        # for the fusion center's.
        if not isinstance(status, Ready):
            self._inbox.put((self, status))

    def _warn(self, code: str, text: str) -> None:
        self._pass_on(Notice.warning(code, text, self._name))

    def _note(self, text: str) -> None:
        self._pass_on(Logged(time.time(), f"{self.label}: {text}"))


def process_for(
    backend: Backend, agent: int, role: str, label: str, inbox: Inbox, run: str, returning: bool
) -> Handle:
    """Start the process that plays `role` on the radio of this `agent`, on whichever machine has
    the radio. `role` is NODE or SELFTEST.

    `run` is the run's id. A process that is `returning` to its run waits for a host that is away.
    """
    if agent in backend.local_agents():
        return Child(role, label, inbox)
    return RemoteNode(backend.experiment, agent - 1, run, inbox, returning, role == SELFTEST)
