"""Runs a whole bench from this host, and leaves no process and no transmitter behind."""

import os
import queue
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from hil.backends.base import Backend
from hil.backends.inventory import take_inventory
from hil.backends.radios import Radios
from hil.launch.handles import AIR, FC, NODE, Child, Handle, Inbox, end_all
from hil.launch.node_groups import node_groups
from hil.launch.remote_node import process_for
from hil.process.interruption import CtrlZ, stopped, tidying
from hil.process.jobs import TRACKING, Failure, Impair, Job, Lifecycle, Stopped
from hil.process.progress import (
    FUSION_CENTER,
    LAUNCHER,
    AgentIdentity,
    Interrupted,
    Listener,
    Notice,
    Progress,
    Ready,
    Status,
)
from testbed.errors import RunError
from testbed.experiment import dumps
from testbed.experiment.sharing import nodes_label
from testbed.link.access import private_address
from testbed.recording.format import Event, EventKind
from testbed.usercode import plugins

_REJOINING = 0.5  # s that nodes get to reopen their radios after Ctrl-Z and `fg`
_HEAD_START = 0.5  # s that the fusion center gets to end before the nodes are ended
_POWERING_DOWN = 2.0  # s that a node gets to power down before it is killed
_MOMENT = 0.1  # s of sleep that lets the launcher's other threads run


class Launcher:
    """Starts and supervises one run's processes (the fusion center, the nodes and any simulated
    air), and turns the transmitters off at the end."""

    def __init__(
        self,
        backend: Backend,
        radios: Radios,
        folder: Path,
        listener: Listener,
        interrupted: Interrupted,
        patient: bool = False,
    ) -> None:
        """Prepare a run on `radios`, which the caller has reserved. If the launcher is `patient`,
        each node waits for a radio or a host that is not there yet."""
        experiment, self._backend = backend.experiment, backend
        self._radios, self._listener, self._interrupted = radios, listener, interrupted
        self._inbox: Inbox = queue.SimpleQueue()
        self._statuses: queue.SimpleQueue[tuple[str, Status] | None] = queue.SimpleQueue()
        self._abandoned = threading.Event()  # set once no more statuses go to the listener
        self._air: Child | None = None
        self._groups = node_groups(experiment)
        numbers = {name: number for number, name in enumerate(experiment.names, start=1)}
        # `_firsts` holds the number of the first node in each process of nodes.
        self._firsts = [numbers[names[0]] for names in self._groups]
        self._group_of = {numbers[x]: i for i, names in enumerate(self._groups) for x in names}
        self._nodes: list[Handle] = []  # a process for each group of nodes in `_groups`
        self._begun = False  # whether the nodes have been given their jobs
        self._tracking = False
        self._wants_inventory = False
        self._given_up: Callable[[], object] = lambda: False
        search_path = [str(Path(path).absolute()) for path in sys.path]
        self._job = Job(
            experiment=dumps(experiment),
            user_code=plugins.pack(experiment),
            folder=str(folder.absolute()),
            address=experiment.fc.listen or private_address(),
            search_path=search_path,
            run=uuid.uuid4().hex,
            lockstep=experiment.in_lockstep,
            returning=patient,
            launcher=os.getpid(),
        )

    def run(
        self,
        capture: bool = False,
        session: str = TRACKING,
        feed: bool = True,
        inventory: bool = False,
        given_up: Callable[[], object] = lambda: False,
    ) -> None:
        """Run the bench until the fusion center has finished, or the run is interrupted.

        `session` names the fusion center's `Session`, as `module:Class`. The run directory gets
        radios.json if the run fails, and with `inventory` in any case. An interrupted run counts as
        failed if `given_up()` gives a true value.
        """
        self._wants_inventory, self._given_up = inventory, given_up
        self._job = replace(self._job, capture=capture, session=session, feed=feed)
        # The processes are supervised from another thread, and this one only passes their statuses
        # to the listener. A terminal, a display or the user's own code can block the listener for
        # any time.
        outcome: Future[None] = Future()
        on_warning, self._radios.on_warning = self._radios.on_warning, self._report_once
        with tidying(), CtrlZ() as ctrl_z:
            supervisor = threading.Thread(target=self._work, args=(ctrl_z, outcome), daemon=True)
            supervisor.start()
            try:
                self._pass_statuses_on()
            finally:
                self._abandoned.set()
                supervisor.join()
                self._radios.on_warning = on_warning
        ctrl_z.suspend()
        self._radios.require_not_stopped()
        outcome.result()

    def _pass_statuses_on(self) -> None:
        while True:
            with suppress(queue.Empty):  # The wait is short, so that signals are handled soon.
                if not (item := self._statuses.get(timeout=0.1)):
                    return
                self._listener(*item)

    def _should_end(self) -> bool:
        return self._interrupted() or self._radios.stopped.is_set() or self._abandoned.is_set()

    def _work(self, ctrl_z: CtrlZ, outcome: Future[None]) -> None:
        try:
            self._start_and_end(ctrl_z)
            outcome.set_result(None)
        except BaseException as error:
            outcome.set_exception(error)
        self._statuses.put(None)

    def _start_and_end(self, ctrl_z: CtrlZ) -> None:
        # All of a run's processes are started at once, so that their imports overlap. Each then
        # waits for its job.
        fc, failed = Child(FC, FUSION_CENTER, self._inbox), True
        try:
            self._air = Child(AIR, "the air", self._inbox) if self._backend.serves_air else None
            for index in range(len(self._groups)):
                self._nodes.append(self._new_node(index))
            # Every host must accept the run before any process gets its job, so that a refusal
            # comes before anything transmits.
            for node in [] if self._job.returning else self._nodes:
                node.wait_until_ready(self._should_end)
            (self._air or fc).tell(self._job)
            self._supervise(fc, ctrl_z)
            failed = self._radios.stopped.is_set() or bool(self._given_up())
        finally:
            self._end(fc, failed)
        if self._has_failed(fc):
            raise fc.error()

    def _has_failed(self, fc: Child) -> bool:
        return bool(fc.failure) or (fc.crashed and not self._should_end())

    def _new_node(self, index: int) -> Handle:
        """Start the process for the group of nodes number `index`, on this computer or on its host,
        and give its handle.

        The process waits until it is given a job.
        """
        label, returning = nodes_label(self._groups[index]), self._begun or self._job.returning
        first = self._firsts[index]
        return process_for(self._backend, first, NODE, label, self._inbox, self._job.run, returning)

    def _supervise(self, fc: Child, ctrl_z: CtrlZ) -> None:
        while not self._should_end():
            if ctrl_z.pressed:
                self._suspend(fc, ctrl_z)
            try:
                child, message = self._inbox.get(timeout=0.1)
            except queue.Empty:
                continue
            if child is fc and (message is None or isinstance(message, Stopped)):
                return
            if message is None:
                self._ended(child)
            elif isinstance(message, Ready) and child is self._air:
                self._backend.served = message.uris
                self._job = replace(self._job, air_port=message.air_port, served=message.uris)
                fc.tell(self._job)
            elif isinstance(message, Ready):
                self._job, self._begun = replace(self._job, address=message.address), True
                for node, names in zip(self._nodes, self._groups, strict=True):
                    node.tell(replace(self._job, nodes=names))
            elif isinstance(message, Lifecycle):
                self._inject(message)
            elif isinstance(message, Impair):
                self._nodes[self._group_of[message.radio]].tell(message)
            elif isinstance(message, Notice) and message.error and not self._tracking:
                raise Failure(message.error, message.event.text).error()
            elif isinstance(message, Status):
                self._tracking |= isinstance(message, Progress) and message.steps > 0
                if (
                    isinstance(message, AgentIdentity)
                    and message.agent.radio
                    and message.agent.node
                ):
                    self._radios.note_present(message.agent.node)
                self._statuses.put((child.label, message))

    def _suspend(self, fc: Child, ctrl_z: CtrlZ) -> None:
        """Handle Ctrl-Z: turn the transmitters off, and pause the run until `fg`."""
        if not self._backend.radios():  # With no radios to turn off, all processes are just paused.
            children = [self._air, fc, *self._nodes]
            with stopped([x.pid for x in children if x and x.running and x.pid]):
                ctrl_z.suspend()
            return
        # A suspended node would keep transmitting its carrier and keep its USB claim, so each node
        # is ended, and a new process rejoins after `fg`.
        nodes = enumerate(self._nodes if self._begun else [])
        active = [i for i, node in nodes if node.running and not node.dismissed]
        self._end_nodes(active)
        with stopped([fc.pid] if fc.running else []):
            for index in active:
                self._nodes[index] = self._new_node(index)
            self._pass_on_notices()
            text = "Ctrl-Z suspended the run. Its nodes power down, and rejoin after `fg`"
            self._report(Event.warning("suspended", text))
            time.sleep(_MOMENT)
            ctrl_z.suspend()
            time.sleep(_MOMENT)  # Hear any `testbed off` that came during the pause.
            if active and not self._should_end():
                for index in active:
                    job = replace(self._job, nodes=self._groups[index], returning=True)
                    self._nodes[index].tell(job)
                time.sleep(_REJOINING)

    def _pass_on_notices(self) -> None:
        """Show the user the notices that the nodes sent as they ended. All other messages stay in
        the inbox, in order."""
        for child, message in [self._inbox.get() for _ in range(self._inbox.qsize())]:
            if isinstance(message, Notice):
                self._statuses.put((child.label, message))
            else:
                self._inbox.put((child, message))

    def _ended(self, child: Handle) -> None:
        """Handle a child's unexpected end. It fails the run, unless the child is a node and
        tracking has begun, in which case the run goes on without the node."""
        if child.dismissed or not (child.failure or child.crashed or child is self._air):
            return
        if child is self._air or not self._tracking:
            raise child.error()
        index = self._nodes.index(child)
        child.dismiss()
        outcome = "was turned off" if self._silence(self._firsts[index]) else "may still be on"
        text = f"{child.error()}; its radio {outcome}"
        for name in self._groups[index]:
            self._report(Event.of(EventKind.KILLED, text, name))

    def _inject(self, message: Lifecycle) -> None:
        index = self._group_of[message.radio]
        self._nodes[index].kill()
        if message.action == "kill":
            self._silence(self._firsts[index])
        else:
            self._nodes[index] = self._new_node(index)
            self._nodes[index].tell(replace(self._job, nodes=self._groups[index], returning=True))

    def _end(self, fc: Child, failed: bool) -> None:
        # The fusion center is ended before the nodes, or it would log their leaving as faults. With
        # radios it is given only a short time, since a user's policy may be holding it up while the
        # nodes still transmit.
        fc.dismiss(failed)
        if self._backend.radios():
            fc.wait(_HEAD_START)
        else:
            end_all([fc])
        self._end_nodes([i for i, node in enumerate(self._nodes) if not node.dismissed])
        end_all([*self._nodes, fc])
        if fc.crashed:
            self._silence(0)
        # Virtual radios exist only while the simulated air's process runs.
        has_radios = self._air is None or self._air.running
        drivers = self._backend.radios() if has_radios else []
        left_on = self._radios.turn_off(drivers)
        if self._wants_inventory or failed or fc.keeps_evidence or self._has_failed(fc):
            with suppress(RunError):  # A full disk must not hide why the run failed.
                take_inventory(self._radios, drivers).save(Path(self._job.folder))
        end_all([self._air] if self._air else [])
        while not self._inbox.empty():
            child, message = self._inbox.get()
            if isinstance(message, Status):
                self._statuses.put((child.label, message))
        for event in left_on:
            self._report(event)

    def _end_nodes(self, indices: list[int]) -> None:
        end_all([self._nodes[index] for index in indices], _POWERING_DOWN)
        for index in indices:
            if self._nodes[index].crashed:
                self._silence(self._firsts[index])

    def _silence(self, radio: int) -> bool:
        """Turn off the radio of an agent that has died. Gives whether that succeeded."""
        results = self._radios.silence(self._backend.radios(radio), force=True)
        failures = [result for result in results if result.error]
        for failure in failures:
            self._report(failure.warning("not_silenced"))
        return not failures

    def _report(self, event: Event) -> None:
        self._statuses.put((LAUNCHER, Notice(event)))

    def _report_once(self, warning: Event) -> None:
        """Report a driver's warning, which the radio's agent may have reported already."""
        self._statuses.put((LAUNCHER, Notice(warning, once=True)))
