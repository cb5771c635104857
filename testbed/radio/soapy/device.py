"""One open SoapySDR device: calls that end in time, and errors in plain words."""

import os
import re
import socket
import subprocess
import sys
import threading
import weakref
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO, cast

from testbed import forks
from testbed.errors import RadioError, explained, printable
from testbed.radio.driver import warn
from testbed.radio.soapy import helper
from testbed.radio.soapy.helper import CLOSE_LIMIT, RX, TX
from testbed.radio.soapy.library import find_library, how_to_install
from testbed.radio.uri import device_arguments

TIMEOUT = 2.0  # s that a stream may stand still
OPEN_LIMIT = 7.0  # s that opening may take
LOAD_LIMIT = 40.0  # s that opening may take if a USRP may have to load its FPGA's image
_CALL_LIMIT = 5.0  # s that a setting may take; a USRP calibrates itself when it is tuned
_CONNECT_LIMIT = 2_500_000  # microseconds for a SoapyRemote server to answer; its own are 100,000
_MOST_WARNINGS = 5  # lines of SoapySDR's log that are passed on for one opening
_LOGGED = re.compile(r"\[(?:WARNING|ERROR|CRITICAL|FATAL)\] ([^\x1b\n]+)")
# These texts come from SoapyRemote's own sockets. In the log they are harmless, or are followed
# by a call that fails. In an error they mean that the server is gone, and not that it has refused.
_TRANSPORT = re.compile(r"StreamEndpoint|SoapyLogAcceptor|SoapyRPC|SoapyRemote(Device|::)")
# SoapyRemote gives this error if a server is there, but answers a call without the expected value.
_NO_VALUE = re.compile(r"SoapyRPCUnpacker( type check|::unpack)")


class Refusal(RadioError):
    """The radio has answered a call with an error, and may still take others."""


class Device:
    """A SoapySDR device, which a helper process has open. `name` names it in messages.

    One thread at a time is served for each direction. The helper inherits the radio's `lock`, so
    that the lock lasts until the device is free, even if this process is killed.
    """

    def __init__(
        self, name: str, arguments: dict[str, str], lock: socket.socket, limit: float
    ) -> None:
        """Open the device within `limit` seconds. `arguments` must come from `soapy_arguments`."""
        self.name, self._arguments = name, arguments
        self.is_remote = arguments["driver"] == "remote"
        self._failure = ""  # why no more calls can be made
        self._warnings: set[str] = set()
        self._turns = {TX: threading.Lock(), RX: threading.Lock()}
        with explained(RadioError, name, caught=RadioError):
            library = find_library(arguments["driver"])
        with (
            explained(RadioError, f"{name}: cannot start the process that drives it"),
            ExitStack() as opened,
        ):
            self._start(library.name, lock, opened)
            self._close = weakref.finalize(self, opened.pop_all().close)
        if self.is_remote:
            arguments = {"remote:timeout": str(_CONNECT_LIMIT)} | arguments
        try:
            self.ask("open it", "make", arguments, limit=limit)
        except BaseException:
            self.close()
            raise

    def _start(self, library: str, lock: socket.socket, opened: ExitStack) -> None:
        """Start the helper process, and leave on `opened` what ends it."""
        with ExitStack() as passed_on:
            pairs = [socket.socketpair() for _ in (TX, RX)]
            self._sockets = [opened.enter_context(ours) for ours, _ in pairs]
            self._files = [cast(BinaryIO, ours.makefile("rwb")) for ours in self._sockets]
            theirs = [passed_on.enter_context(end).fileno() for _, end in pairs]
            # What the modules print goes into a pipe that drops its excess.
            log, printed = os.pipe()
            self._log = opened.enter_context(os.fdopen(log, "rb", buffering=0))
            passed_on.callback(os.close, printed)
            os.set_blocking(log, False)
            os.set_blocking(printed, False)
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", helper.__file__, library, *map(str, theirs)],
                stdin=subprocess.PIPE,
                stdout=printed,
                stderr=printed,
                pass_fds=[*theirs, lock.fileno()],
                start_new_session=True,  # Ctrl-C and Ctrl-Z are for this process to handle.
            )
        opened.callback(_end, self._process, self._files)
        forks.withhold(cast(BinaryIO, self._process.stdin))

    def ask(
        self, doing: str, method: str, *arguments: object, side: int = TX, limit: float = 0.0
    ) -> Any:
        """Call a method of the helper's `Binding`, for `limit` seconds at most, on the socket of
        the direction `side`. Any failure becomes a RadioError that says what we were `doing`."""
        with self._turns[side]:
            if self._failure:
                raise RadioError(f"{self.name}: cannot {doing}: {self._failure}")
            try:
                self._sockets[side].settimeout(limit or _CALL_LIMIT)
                helper.send(self._files[side], (method, arguments))
                error, result = helper.receive(self._files[side])
                printed = (self._log.read(1 << 16) or b"").decode(errors="replace")
            except (OSError, EOFError, ValueError) as cause:
                self._process.kill()
                why = (
                    "the radio timed out" if isinstance(cause, TimeoutError) else "its module died"
                )
                self._failure = self._failure or f"{why}. {self._remedy()}"
                raise RadioError(f"{self.name}: cannot {doing}: {self._failure}") from None
            except BaseException:
                # The answer to an interrupted call would be taken for that of the next.
                self._failure = "an earlier call was interrupted. Open the radio again"
                raise
        if error is None:
            self._pass_on(printed)
            return result
        if _NO_VALUE.match(error):
            raise Refusal(f"{self.name}: cannot {doing}: its server's answer lacks the value")
        if _TRANSPORT.search(error) and not error.startswith("RemoteError"):
            why = "the connection was refused" if "refused" in error else "it does not answer"
            self._failure = f"{why}. {self._remedy()}"
            raise RadioError(f"{self.name}: cannot {doing}: {self._failure}")
        why = _one_line(error)
        if method == "make":
            why = self._why_not_open(error, printed)
        elif method in ("read", "write"):
            why += f". {self._remedy()}"
        raise Refusal(f"{self.name}: cannot {doing}: {why}")

    def call(self, doing: str, function: str, *arguments: object) -> Any:
        """Call SoapySDRDevice_`function`."""
        return self.ask(doing, "call", function, *arguments)

    def optional(self, method: str, *arguments: object) -> Any:
        """Call a method of the helper's `Binding`, or give None if the radio lacks what it asks."""
        with suppress(Refusal):
            return self.ask("read or change a setting", method, *arguments)
        return None

    def warn(self, text: str, code: str = "driver") -> None:
        warn(f"{self.name}: {text}", code)

    def close(self) -> None:
        """Power down and release the radio, within CLOSE_LIMIT even if it hangs. Never raises."""
        self._failure = self._failure or "the radio is closed"
        self._close()

    def _pass_on(self, printed: str) -> None:
        """Report the first few warnings and errors of SoapySDR's log."""
        for line in map(_one_line, _LOGGED.findall(printed)):
            if not _TRANSPORT.search(line) and len(self._warnings) < _MOST_WARNINGS:
                self._warnings.add(line)
                self.warn(f"SoapySDR says: {line}")

    def _remedy(self) -> str:
        if self.is_remote:
            return "Check that its SoapyRemote server is running there, and still has the radio"
        return "Check its cable and power, and replug it if that does not help"

    def _why_not_open(self, error: str, printed: str) -> str:
        """Explain the `error` of an opening, in which the modules have `printed` some text."""
        on_server = error.startswith("RemoteError")
        if "make() no match" in error and not on_server:
            return f"its module is missing: {how_to_install(self._arguments['driver'])}"
        if "make() no match" in error:
            module = device_arguments(self._arguments).get("driver")
            remedy = f"There, {how_to_install(module)}" if module else "Add remote:driver="
            return f"its server has no such radio. {remedy}"
        if "usb_claim_interface" in printed:
            return "another program has it, or the kernel's driver dvb_usb_rtl28xxu. End that first"
        return (
            f"{_one_line(error)}. Check that it is plugged in, that no other program has it open, "
            "and that its udev rules let this user open it"
        )


def _one_line(text: str) -> str:
    return printable(" ".join(text.removeprefix("RemoteError:").split())[:300].rstrip(".:!"))


def _end(process: "subprocess.Popen[bytes]", files: list[BinaryIO]) -> None:
    """Tell the helper to close the device by ending its input, and wait for it to exit."""
    cast(BinaryIO, process.stdin).close()
    try:
        process.wait(CLOSE_LIMIT)
    except subprocess.TimeoutExpired:
        process.kill()
        with suppress(subprocess.TimeoutExpired):  # A process that is stuck in the kernel stays.
            process.wait(0.5)
    for file in files:
        with suppress(OSError):
            file.close()
