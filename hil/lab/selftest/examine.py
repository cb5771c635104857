"""Tests each radio of a bench in turn, in a process of its own, and leaves them all off."""

import os
import queue
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from hil.backends.base import Backend
from hil.backends.inventory import take_inventory
from hil.backends.radios import Radios
from hil.lab.selftest.measured import Measured
from hil.launch.alone import serving_air
from hil.launch.handles import SELFTEST, Handle, Inbox, end_all
from hil.launch.remote_node import process_for
from hil.process.interruption import tidying
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notice, Result
from testbed.errors import DAMAGE, InputError, RunError, TestbedError
from testbed.experiment import dumps
from testbed.radio.driver import Driver, Info
from testbed.recording.format import Event, EventKind
from testbed.usercode import plugins

_PATIENCE = 120.0  # s that one measurement of the selftest may take; it usually takes a few
_POWERING_DOWN = 4.0  # s that a test gets to end and to restore its radio
# An event with one of these codes means that a remote host, or the test's process on it, has gone.
_HOST_LOST = ("host_away", "host_restarted", EventKind.KILLED)


class Tested(Struct):
    """One radio's identity, and what the selftest measured on it."""

    label: str
    agent: int  # the number of the radio's first agent, where 0 is the fusion center
    info: Info | None
    measured: Measured


class Examined(Struct):
    """The results of a selftest on all the radios, with its warnings."""

    radios: list[Tested] = []
    warnings: list[Event] = []
    notes: list[str] = []  # the command's last lines, on the state of the transmitters
    is_left_on: bool = False  # A radio could not be turned off.


def examine(
    backend: Backend, folder: Path, interrupted: Interrupted, starting: Callable[[str], None]
) -> Examined:
    """Test every radio, and write radios.json into `folder`.

    `starting` is given each radio's label before its test, while all the transmitters are off.
    """
    examined = Examined()
    # The simulated air is started as for agents that run by hand (`alone`), so that it does not
    # wait long for a stream that pauses. Only then can a pause set a radio's flags.
    job = Job(experiment=dumps(backend.experiment), folder=str(folder), alone=True)
    with serving_air(backend, job, interrupted), Radios(backend.radios()) as radios:
        answers, should_end = radios.identify(), radios.or_stopped(interrupted)
        radios.reserve()
        try:
            radios.silence()  # A Pluto boots with its carrier on, which the others might hear.
            for driver, answer in zip(radios.drivers, answers, strict=True):
                if should_end():
                    break
                if isinstance(answer, TestbedError):
                    info, measured = None, Measured(error=str(answer))
                else:
                    starting(driver.label)
                    info, measured = answer, _test(backend, driver, examined.warnings, should_end)
                    # The test's process may have been killed with the transmitter on.
                    radios.silence([driver], force=True)
                examined.radios.append(Tested(driver.label, driver.agents[0], info, measured))
        finally:
            examined.is_left_on = bool(radios.turn_off())
        radios.require_not_stopped()
        if interrupted():
            raise RunError("the selftest was interrupted")
        take_inventory(radios).save(folder)
    examined.warnings = list(dict.fromkeys([*radios.warnings, *examined.warnings]))
    if examined.is_left_on or not backend.serves_air:
        examined.notes = radios.closing_notes()
    return examined


def _test(
    backend: Backend, radio: Driver, warnings: list[Event], should_end: Interrupted
) -> Measured:
    """Have one radio tested, here or on its host. Its driver's warnings are added to `warnings`."""
    inbox: Inbox = queue.SimpleQueue()
    process, measured = _started(backend, radio, inbox), Measured()
    error, deadline = "", time.monotonic() + _PATIENCE
    try:
        while not (measured.is_complete or error or should_end()):
            try:
                _, message = inbox.get(timeout=0.1)
            except queue.Empty:
                if time.monotonic() > deadline:
                    error = f"its test has stood still for {_PATIENCE:g} s. Replug the radio"
                continue
            if message is None:
                if isinstance(process.error(), InputError):  # The host has refused the settings.
                    raise process.error()
                error = str(process.error())
            elif isinstance(message, Result):
                try:
                    measured, deadline = message.read(Measured), time.monotonic() + _PATIENCE
                except DAMAGE:
                    error = "its results are malformed. Install the same release on its host"
            elif isinstance(message, Notice) and message.event.code in _HOST_LOST:
                error = f"its test was lost on the host {radio.served_by}. Look at that host's log"
            elif isinstance(message, Notice) and message.event.is_warning:
                warnings.append(message.event)
    finally:
        with tidying():
            end_all([process], _POWERING_DOWN)
    return replace(measured, error=error) if error else measured


def _started(backend: Backend, radio: Driver, inbox: Inbox) -> Handle:
    """Start the process that tests `radio`, here or on its host. It reports to `inbox`."""
    experiment, agent = backend.experiment, radio.agents[0]
    label = f"the test of {radio.label}"
    process = process_for(backend, agent, SELFTEST, label, inbox, uuid.uuid4().hex, returning=False)
    job = Job(
        experiment=dumps(experiment),
        nodes=[experiment.names[agent - 1]] if agent else [],
        served=list(backend.served),
        search_path=[str(Path(path).absolute()) for path in sys.path],
        user_code=plugins.pack(experiment),
        launcher=os.getpid(),
    )
    process.tell(job)
    return process
