"""Starts, watches and ends the process (`sensor_node/program.py`) that runs a user's node
program.
"""

import os
import re
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hil.launch.handles import child_environment
from sensor_node.program import CALL, WHERE, Setup, failed, receive_message, send_message
from testbed import forks
from testbed.experiment import Experiment, dumps
from testbed.link import programs
from testbed.link.programs import Done, Reply
from testbed.usercode import plugins
from testbed.usercode.objects import plain_name
from testbed.usercode.places import is_users_file

_TO_EXIT = 1.0  # s that an idle user's program gets to exit by itself before it is killed
_TO_WRITE_STACK = 1.0  # s that a program's process gets to write its stack trace
_FRAME = re.compile(r'File "(.*)", line (\d+) in')  # matches a line of a faulthandler stack trace
# `_REAPER` is a shell script that runs in the process group of the user's program, and kills the
# whole group when the node closes the script's input or dies. Neither a program that holds the GIL
# nor the processes that it started can then outlive the node.
_REAPER = "read _; kill -s KILL 0"


class ProgramProcess:
    """The process that runs the user's program for one node. The program starts to load at once,
    and only `close` blocks.

    A program that hangs or crashes is killed, and the next order starts a new one.
    """

    def __init__(self, experiment: Experiment, node: int) -> None:
        self._name, self._fc = experiment.nodes[node].program or "", experiment.fc
        search_path = [os.fsencode(Path(path).absolute()) for path in sys.path]
        user_code = plugins.pack(experiment, imported=self._name.startswith("__main__:"))
        self._setup = programs.encode(Setup(dumps(experiment), node, search_path, user_code))
        self._process: _Process | None = None
        self._vector = (0, memoryview(b""))  # the latest call's number, and its float32 vector
        self._is_dismissed = False
        # `_failed_to_load` is the reply to the first order, if the program could not be loaded.
        self._failed_to_load: bytes | None = None
        self._thread = ThreadPoolExecutor(1, "program")
        self._thread.submit(self._load_ahead)

    def submit(self, order: Sequence[bytes]) -> Future[bytes]:
        """Queue an encoded order for the user's program, given as a list of its pieces.

        The future's result is the encoded reply.
        """
        return self._thread.submit(self._carry_out, order)

    def vector(self, call: int) -> memoryview:
        """Give the float32 vector that the program made for the call numbered `call`, as bytes.

        They are empty if the program made none for that call.
        """
        made_for, data = self._vector
        return data if made_for == call else memoryview(b"")

    def dismiss(self) -> None:
        """Tell the user's program to end, without waiting for it."""
        self._is_dismissed = True
        if process := self._process:
            process.hang_up()

    def close(self, deadline: float) -> None:
        """After `dismiss`, wait until `deadline` for an idle program to exit, and then kill it."""
        self._thread.shutdown(cancel_futures=True)
        if self._process:
            self._process.end(deadline)

    def _load_ahead(self) -> None:
        """Load the program before its first order comes."""
        self._failed_to_load = self._load()

    def _load(self) -> bytes | None:
        """Start the process and load the user's program in it.

        Give None on success, or else the encoded reply that reports the failure.
        """
        try:
            self._process = _Process()
        except OSError as error:
            return self._failure(f"could not be started: {error.strerror}")
        reply = self._exchange([self._setup], "load", "connect_timeout")
        if programs.decode(reply, Reply) == Done():
            return None
        self._kill()
        return reply

    def _carry_out(self, order: Sequence[bytes]) -> bytes:
        """Send an order to the user's program, and give the encoded reply.

        A program that was killed is started again first.
        """
        failure, self._failed_to_load = self._failed_to_load, None
        if not (failure or self._process):
            failure = self._load()
        if failure:
            return failure
        self._vector = (0, memoryview(b""))
        return self._exchange(order, "return", "lock_timeout")

    def _exchange(self, order: Sequence[bytes], verb: str, key: str) -> bytes:
        """Send `order` to the program's process and give the encoded reply, which reports a failure
        if the process dies or takes too long.

        `key` names the timeout in the experiment's `fc` section, and `verb` says in the message
        what the program failed to do.
        """
        process, patience = self._process, getattr(self._fc, key)
        assert process
        if self._is_dismissed:
            return self._failure("was stopped")
        try:
            # The timeout is capped at what sockets take.
            process.connection.settimeout(min(patience, 1e6))
            send_message(process.connection, *order)
            reply, vector = (
                bytes(receive_message(process.connection)),
                receive_message(process.connection),
            )
        except TimeoutError:
            at = self._place_in(process.stack(ask=True))
            what = f"did not {verb} within {patience:g} s{at}, and was stopped"
            what += f". If it needs longer, raise fc.{key}"
        except (EOFError, OSError):
            if self._is_dismissed:
                self._kill()
                return self._failure("was stopped")
            process.end(time.monotonic() + _TO_EXIT)
            what = f"{process.cause_of_end()}{self._place_in(process.crash_trace)}"
        else:
            if vector:
                self._vector = (CALL.unpack_from(vector)[0], vector[CALL.size :])
            return reply
        self._kill()
        return self._failure(what if verb == "load" else f"{what}. The next call starts it afresh")

    def _kill(self) -> None:
        process, self._process = self._process, None
        if process:
            process.end(0.0)

    def _failure(self, what: str) -> bytes:
        return programs.encode(failed(f"program {plain_name(self._name)} {what}"))

    def _place_in(self, stacks: str) -> str:
        """Give the text ", at FILE, line N" for the innermost line of the user's own code in the
        stack traces `stacks`, or "" if there is none.
        """
        package = self._name.partition(":")[0].partition(".")[0]
        # Start with the main thread's stack, which is last.
        for stack in reversed(stacks.split("\n\n")):
            for file, line in _FRAME.findall(stack):
                if is_users_file(file) or package in Path(file.removesuffix(".py")).parts:
                    return f", at {file}, line {line}"
        return ""


class _Process:
    """A program's operating-system process, with its socket and the pipe for its stack traces."""

    def __init__(self) -> None:
        self.crash_trace = ""  # the stack trace that the process wrote if it crashed
        with ExitStack() as own, ExitStack() as its:
            self._reaper = own.enter_context(
                subprocess.Popen(["/bin/sh", "-c", _REAPER], stdin=subprocess.PIPE, process_group=0)
            )
            self.connection, its_end = socket.socketpair()
            own.enter_context(self.connection)
            its.enter_context(its_end)
            self._stacks, its_stacks = os.pipe()
            own.callback(os.close, self._stacks)
            its.callback(os.close, its_stacks)
            self._program = subprocess.Popen(
                [sys.executable, "-P", "-u", "-m", "sensor_node.program", str(its_stacks)],
                stdin=its_end.fileno(),
                pass_fds=[its_stacks],
                env=child_environment(),
                process_group=self._reaper.pid,
            )
            self._files = own.pop_all()
        assert self._reaper.stdin
        forks.withhold(self._reaper.stdin)
        forks.withhold(self.connection)

    def hang_up(self) -> None:
        """Shut down the socket to the program's process.

        An idle process then exits, and a thread that waits for a reply wakes up.
        """
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)

    def stack(self, ask: bool) -> str:
        """Give the stack traces that the program's process has written.

        With `ask`, first signal it to write them.
        """
        if ask:
            self._program.send_signal(WHERE)
        text, patience = b"", _TO_WRITE_STACK if ask else 0.0
        waiting = select.poll()
        waiting.register(self._stacks, select.POLLIN)
        while waiting.poll(1000 * patience) and (more := os.read(self._stacks, 1 << 16)):
            text, patience = text + more, 0.1
        return text.decode(errors="replace")

    def end(self, deadline: float) -> None:
        """Wait until `deadline` for the program's process to exit, and then kill its whole process
        group.
        """
        if self._reaper.returncode is not None:
            return
        with suppress(subprocess.TimeoutExpired):
            self._program.wait(max(deadline - time.monotonic(), 0.0))
        with suppress(OSError):
            os.killpg(self._reaper.pid, signal.SIGKILL)
        self._program.kill()  # The program is also killed directly, in case it left its group.
        self._program.wait()
        self.crash_trace = self.stack(ask=False)
        self._files.close()

    def cause_of_end(self) -> str:
        """Say in words how the process ended: by which signal, or with which status."""
        status = self._program.returncode
        if status < 0:
            return f"was killed by signal {-status} ({signal.strsignal(-status)})"
        return f"ended its process with status {status}"


@contextmanager
def running_programs(
    experiment: Experiment, nodes: Iterable[int]
) -> Iterator[dict[int, ProgramProcess]]:
    """Start the programs of those `nodes` that have one, and give them by the nodes' indices."""
    started: dict[int, ProgramProcess] = {}
    try:
        for node in nodes:
            if experiment.nodes[node].program:
                started[node] = ProgramProcess(experiment, node)
        yield started
    finally:
        for program in started.values():
            program.dismiss()
        deadline = time.monotonic() + _TO_EXIT
        for program in started.values():
            program.close(deadline)
