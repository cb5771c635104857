"""Starts, feeds and ends the processes that draw the scope, and never waits for a drawing."""

import math
import os
import queue
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec
import zmq

from hil.lab.scope import drawing_role
from hil.lab.scope.drawing_role import Scene
from hil.lab.scope.printer import Printer
from hil.launch.handles import Child, Inbox
from hil.process.jobs import Job
from hil.runs.watch.screen import NO_DISPLAY, has_display, lines_instead
from testbed.errors import RunError, TestbedError
from testbed.experiment import Experiment, dumps
from testbed.link.access import private_address
from testbed.link.sockets import Socket

_LAST_PICTURE_WITHIN = 5.0  # s that the scope's last PNG may take to be written
_STARTS_WITHIN = 30.0  # s that a drawing process may take to start; matplotlib may index fonts


class _Drawer:
    """One process of `drawing_role`."""

    def __init__(self, label: str, job: Job, on_line: Callable[[str], None]) -> None:
        self.ready_at = math.inf  # the monotonic time at which the window or figure was ready
        self._end: Inbox = queue.SimpleQueue()
        self.child = Child(drawing_role.__name__, label, self._end, self._note_ready, on_line)
        self.child.tell(job)

    @property
    def was_ready(self) -> bool:
        return self.ready_at < math.inf

    @property
    def has_ended(self) -> bool:
        return not self._end.empty()

    @property
    def error(self) -> TestbedError | None:
        has_failed = self.has_ended and (self.child.failure or self.child.crashed)
        return self.child.error() if has_failed else None

    def abandon(self) -> None:
        """Kill the process. `Child.kill` would wait, and a dead disk can delay even a kill."""
        if self.child.running:
            with suppress(ProcessLookupError):
                os.kill(self.child.pid, signal.SIGKILL)
        self.child.dismiss()

    def _note_ready(self, _: object) -> None:
        self.ready_at = time.monotonic()


class Drawing:
    """The window and the PNG. Each has a process, so that a stall of one spares the other."""

    def __init__(
        self, experiment: Experiment, out: Path | None, plain: bool, printer: Printer
    ) -> None:
        self._out, self._printer = out, printer
        self._socket = Socket(zmq.PUB, queue=2).for_own_user().bind(private_address(), None)
        job = Job(experiment=dumps(experiment), address=self._socket.address)
        self._window = self._file = None
        if not plain and has_display():
            self._window = _Drawer("the scope's window", job, printer.tell)
        elif not plain:
            printer.say(lines_instead(NO_DISPLAY, out))
        if out:
            job = msgspec.structs.replace(job, folder=str(out))
            self._file = _Drawer("the scope's picture", job, printer.tell)

    @property
    def has_window(self) -> bool:
        return self._window is not None and self._window.was_ready

    @property
    def is_over(self) -> bool:
        """Whether the window was closed or lost, or the PNG failed. Any thread may ask."""
        window, file = self._window, self._file
        return bool((window and window.was_ready and window.has_ended) or (file and file.has_ended))

    def update(self, scene: Scene | None) -> None:
        """Offer the newest scene. Call this often, since a process may have only just started."""
        if scene and (self._window or self._file):
            self._socket.send(b"", msgspec.msgpack.encode(scene))
        if self._window and self._window.has_ended and not self._window.was_ready:
            self._printer.say(lines_instead(str(self._window.child.error()), self._out))
            self._window.abandon()
            self._window = None

    def close(self, last: Scene | None) -> TestbedError | None:
        """Close the window, and draw `last` into the PNG. Gives the error if either has failed."""
        window_error = file_error = None
        if self._window:
            if self._window.was_ready and self._window.error:
                window_error = RunError(f"the window was lost: {self._window.error}")
            self._window.abandon()
            self._window = None
        if self._file:
            file_error = self._finish(self._file, last) if last else self._file.error
            self._file.abandon()
        self._socket.close(linger=False)
        return file_error or window_error

    def _finish(self, file: _Drawer, last: Scene) -> TestbedError | None:
        began = time.monotonic()
        while not file.has_ended:
            since = min(max(began, file.ready_at), began + _STARTS_WITHIN)
            if time.monotonic() > since + _LAST_PICTURE_WITHIN:
                return RunError(
                    f"cannot write {self._out}: the last picture was not written within "
                    f"{_LAST_PICTURE_WITHIN:g} s. Check its disk"
                )
            self.update(last)
            time.sleep(0.05)
        return file.error
