"""One radio of a host, with its node's process and the thread that makes all blocking calls to
it."""

import queue
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import zmq
from msgspec.structs import replace

from hil.backends.remote.bundle import needs_of
from hil.backends.remote.orders import (
    LEASE,
    Done,
    Hold,
    Holder,
    Measure,
    Off,
    Part,
    Piece,
    Release,
    TurnedOff,
    Visit,
    Visited,
)
from hil.lab.host.idle_guard import IdleGuard
from hil.lab.host.log import log
from hil.lab.host.permissions import Permissions
from hil.lab.host.task import Task
from hil.launch.handles import Child, Inbox, end_all
from hil.process.jobs import Failure
from hil.process.progress import Logged, Notice, Status
from testbed.errors import InputError, RadioBusyError, RadioError, RunError, TestbedError
from testbed.experiment import loads
from testbed.experiment.rules import require_capable
from testbed.link.access import private_address
from testbed.link.sockets import Socket
from testbed.radio.capabilities import Capabilities
from testbed.radio.driver import Driver, bounded_texts
from testbed.radio.uri import is_soapy
from testbed.recording.format import Event, EventKind

_TICK = 0.1  # the most seconds between two checks by a radio's thread
_STOPPED = "was stopped by `testbed off`"
_MOST_STOPPED = 16  # how many controllers a radio remembers as stopped by `testbed off`
_TEND_EVERY = 1.0  # s between checks that an idle radio is off
# A node gets this many seconds to power down before it is killed: at a normal end, and in an
# emergency.
_NORMAL_WAIT, _URGENT_WAIT = 3.5, 0.5
# A node whose process dies this many times within this many seconds is not restarted.
_MOST_DEATHS, _DEATHS_WITHIN = 5, 10.0


# `Work` is any order that may block on the radio, and is therefore carried out by the radio's own
# thread.
Work = Hold | Release | Visit | Off | Measure | Piece


class Station:
    """One radio of a host, its node's process, and the thread that looks after both.

    The host's main thread reads `holder` and `task`, sets `heard`, and owns `link`.
    All other work reaches the station's thread through `submit`.
    """

    def __init__(self, driver: Driver, uri: str, permissions: Permissions) -> None:
        # A SoapySDR radio that cannot be a node's is refused now, because a host serves only nodes.
        if is_soapy(uri):
            require_capable(driver.known_capabilities(), f"--radio {uri}", {"tx_gain": 0.0})
        self.uri, self._permissions, self._guard = uri, permissions, IdleGuard(driver)
        self.link = Socket(zmq.ROUTER).for_own_user().bind(private_address(), None)
        self.holder: Holder | None = None
        self.heard = 0.0  # the monotonic time of the last message from the radio's controller
        self.task: Task | None = None
        self.last_stop = ""  # a random id of the latest emergency stop; empty if there was none
        self.stopped_part: Part | None = None  # the node that the last emergency stop ended
        self._stopped: deque[Holder] = deque(maxlen=_MOST_STOPPED)
        self.silenced = threading.Event()  # set after the first try at silencing the radio
        self._inbox: Inbox = queue.SimpleQueue()
        self._work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._child: Child | None = None
        # `_playing` is the task that the child process is running, or None while the child waits
        # for one.
        self._playing: Task | None = None
        self._next_tending, self._closing = 0.0, False
        self._thread = threading.Thread(target=self._serve, name=uri, daemon=True)
        self._thread.start()

    @property
    def capabilities(self) -> Capabilities:
        """What is known of the radio's capabilities. This never waits for the radio."""
        return self._guard.driver.known_capabilities()

    @property
    def held(self) -> bool:
        return self._guard.held

    def submit(self, work: Callable[[], None] = lambda: None) -> None:
        """Queue `work` for the radio's thread.

        After the work, that thread starts or ends the node if the controller has asked for it.
        """
        self._work.put(work)
        self._inbox.put((None, None))

    def note_stop(self) -> None:
        """Record an emergency stop.

        The controller that holds the radio loses it, and any other controller that is already
        running is refused it.
        """
        self.last_stop = uuid.uuid4().hex
        if holder := self.holder:
            self._stopped.append(holder)
        if task := self.task:
            self.stopped_part = task.part
        self.submit()

    def is_stopped_for(self, hold: Hold) -> bool:
        """Whether there has been an emergency stop since the controller that sent `hold` began."""
        is_older = bool(self.last_stop) and hold.last_stop not in (None, self.last_stop)
        return is_older or hold.holder in self._stopped

    def stop(self) -> None:
        """Ask the radio's thread to end its node and exit, because the host is shutting down."""
        self._closing = True
        self.submit()

    def join(self, deadline: float) -> None:
        self._thread.join(max(0.0, deadline - time.monotonic()))
        self.link.close(linger=False)

    def obey(self, order: Work, who: str | None) -> Done | Visited | TurnedOff:
        """Carry out a controller's order, in the radio's own thread, and give the answer.

        `who` names the controller that is using the host, if any.
        """
        driver = self._guard.driver
        driver.label = order.label
        try:
            if isinstance(order, Visit):
                return self._visit(order, who)
            if isinstance(order, Off):
                self._release(_URGENT_WAIT, _STOPPED)
                return TurnedOff(self._guard.stop())
            if isinstance(order, Measure):
                return self._measure(order)
            if isinstance(order, Hold):
                self._hold(order)
            elif isinstance(order, Piece):
                self._load(order)
            elif order.holder == self.holder:
                self._release(_NORMAL_WAIT, "is done")
            return Done()
        except RadioBusyError as error:
            if who:
                raise RadioBusyError(f"{error}. The host is in use by {who}") from None
            raise
        finally:
            driver.label = ""

    def _hold(self, order: Hold) -> None:
        if order.holder == self.holder and not self.held:
            try:
                self._guard.hold()
            except BaseException:
                self.holder = None
                raise
            log.info("%s: taken by %s", self.uri, order.holder.who)
        elif order.holder != self.holder:
            raise RadioError(f"{order.label}: the host gave its radio up meanwhile; try again")

    def _visit(self, order: Visit, who: str | None) -> Visited:
        driver = self._guard.driver
        if order.method == "identify":
            return Visited(info=driver.identify())
        if order.method == "look":
            return Visited(state=self._guard.look(who))
        if order.method == "attributes":
            return Visited(texts=bounded_texts(driver.attributes()))
        if order.method == "libraries":
            return Visited(texts=bounded_texts(driver.libraries()))
        if order.method == "require_idle":
            driver.require_idle()
            return Visited()
        # The node is ended before the radio is silenced, because it would turn the transmitter on
        # again, and it holds a USB radio's only connection.
        self._end_task(_URGENT_WAIT, Failure.of(RunError(f"{order.label} was told to power down")))
        return Visited(user=self._guard.silence(force=True) or None)

    def _measure(self, order: Measure) -> Visited:
        if not self.held or self._playing:
            raise RadioError(f"{order.label}: its transfers can be timed only before a check")
        experiment = loads(order.experiment, "the check's settings")
        self._permissions.require(needs := needs_of(experiment, 0), order.label, self.capabilities)
        times = self._guard.driver.transfer_times(experiment.air, needs.tx_gain, transmits=True)
        return Visited(times=times)

    def _load(self, piece: Piece) -> None:
        if piece.holder != self.holder or not self.held:
            raise RadioError(f"{piece.label}: the host does not hold its radio for this run yet")
        task = self.task
        if task and not task.ended and task.part != piece.part and task.part.run == piece.part.run:
            raise InputError(f"{task.label} and {piece.label} are one radio, {self.uri}")
        if task is None or task.part != piece.part or task.ended or task.wish == "end":
            self._end_task(_NORMAL_WAIT)
            task = self.task = Task(piece)
        try:
            task.take(piece, self.uri, self._permissions, self.link.address)
        except TestbedError:
            self.task = None
            raise

    def _serve(self) -> None:
        self._guarded(self._tend)
        self.silenced.set()
        self._guarded(self._start_spare)
        while not self._closing:
            self._guarded(self._turn)
        # When the host shuts down, it forgets the node's task without reporting an end, so that the
        # controller has the node rejoin once the host is back.
        self.task = None
        self._release(_NORMAL_WAIT, "loses it, as the host is ending")
        end_all([self._child] if self._child else [], 0.0)
        self._guard.close()

    def _guarded(self, work: Callable[[], None]) -> None:
        """Do `work` and log any error, since this thread must go on watching the radio."""
        try:
            work()
        except Exception as error:
            log.error("%s: %s: %s", self.uri, type(error).__name__, error)
            if self.task and not self._playing:
                self.task.end(Failure.of(RunError(str(error))))
            time.sleep(_TICK)

    def _turn(self) -> None:
        with suppress(queue.Empty):
            child, message = self._inbox.get(timeout=_TICK)
            if child is None:
                self._work.get()()
            elif self._child and child is self._child and message is None:
                self._child_ended(self._child)
        task = self.task
        # An emergency stop can also come from `testbed off` on the host's own machine.
        if self._guard.take_stop():
            self.note_stop()
        if self.holder in self._stopped:
            self._release(_URGENT_WAIT, _STOPPED)
        elif self.holder and time.monotonic() > self.heard + LEASE:
            self._release(_URGENT_WAIT, "has gone silent")
        elif task and not task.ended and task.wish == "end":
            self._end_task(_NORMAL_WAIT)
        elif task and not task.ended and task.wish == "run" and task.job and not self._playing:
            self._start_spare()
            assert self._child
            self._playing, self._child.label = task, task.label
            self._child.tell(replace(task.job, returning=task.returning))
        elif not self._playing and time.monotonic() >= self._next_tending and self._work.empty():
            self._tend()

    def _tend(self) -> None:
        try:
            self._guard.tend()
        finally:
            self._next_tending = time.monotonic() + _TEND_EVERY

    def _start_spare(self) -> None:
        if self._child and not self._child.running:
            self._child.dismiss()
            self._child = None
        if self._child is None and not self._closing:
            label = f"the node of {self.uri}"
            self._child = Child(
                "hil.lab.host.node", label, self._inbox, self._status, self._printed
            )

    def _status(self, status: Status) -> None:
        """Log a status of the node, and queue it for the controller. Any thread may call this."""
        if isinstance(status, Logged | Notice):
            log.info(status.text if isinstance(status, Logged) else status.event.text)
        if task := self._playing:
            task.add(status)

    def _printed(self, line: str) -> None:
        label = task.label if (task := self._playing) else self.uri
        self._status(Logged(time.time(), f"{label}: {line}"))

    def _child_ended(self, child: Child) -> None:
        task, now = self._playing, time.monotonic()
        # If the process that died was an idle one, started ahead of any run, it is not replaced
        # here. A process that cannot start would otherwise be retried endlessly.
        if task is None:
            child.dismiss()
            self._child = None
            return
        crashed, error = child.crashed, child.error()
        task.deaths = [*(t for t in task.deaths if t > now - _DEATHS_WITHIN), now]
        if not crashed or len(task.deaths) >= _MOST_DEATHS:
            self._end_task(0.0, Failure.of(error) if crashed else child.failure)
            return
        outcome = "may still be on" if self._end_child(0.0) else "was turned off"
        text = f"{error}; its radio {outcome}, and its host starts it again"
        log.info(text)
        assert task.job
        for name in task.job.nodes:
            task.add(Notice(Event.of(EventKind.KILLED, text, name)))
        task.returning = True

    def _end_child(self, patience: float) -> str:
        """End the running node's process, and turn its radio off. Gives the reason if the radio may
        still be on, and otherwise ""."""
        child, task = self._child, self._playing
        if not (child and task):
            return ""
        end_all([child], patience)
        self._child = self._playing = None
        if reason := self._guard.tend(surely=True):
            assert task.job
            text = f"its transmitter may still be on, and its host keeps trying: {reason}"
            task.add(Notice.warning("not_silenced", text, task.job.nodes[0]))
        return reason

    def _end_task(self, patience: float, failure: Failure | None = None) -> None:
        self._end_child(patience)
        if self.task:
            self.task.end(failure)
        self._start_spare()

    def _release(self, patience: float, why: str) -> None:
        # The node's task is forgotten before its process is ended, or the controller would be told
        # that the node had ended for good.
        self.task = None
        try:
            self._end_child(patience)
        finally:
            self._guard.release()
            holder, self.holder = self.holder, None
        if holder:
            log.info("%s: free, as %s %s", self.uri, holder.who, why)
        self._start_spare()
