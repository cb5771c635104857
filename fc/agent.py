"""The fusion center's loop: read a frame, receive and filter it, command the nodes, and log."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic

import numpy as np

from fc.admission.watchdog import Watchdog
from fc.hub import Hub, Result
from fc.receiver.receiver import Continuity
from testbed.arrays import Complex
from testbed.errors import RadioError, UserCodeError
from testbed.link.messages import Stop, Wait
from testbed.link.sockets import Link
from testbed.radio.interface import RxRadio
from testbed.recording.format import EventKind

_REOPEN_EVERY = 0.2  # seconds between attempts to open a radio that has failed


class FcAgent(Generic[Result]):
    """The fusion center's main loop.

    It passes frames from the radio and packets from the link to a Hub (the signal processing), and
    sends the Hub's commands to the nodes.
    """

    def __init__(
        self,
        center: Hub[Result],
        open_radio: Callable[[], RxRadio],
        link: Link,
        sleep: Callable[[float], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """Set up the loop. `sleep` and `clock` count real seconds, which pass even while the radio
        gives no samples."""
        self._center, self._open_radio, self._link, self._sleep = center, open_radio, link, sleep
        self._radio: RxRadio | None = None
        antennas, block = center.experiment.fc.antennas, center.experiment.air.block
        # `_shape` is the shape that each block of samples from the radio must have.
        self._shape = (antennas, block) if antennas > 1 else (block,)
        self._watchdog = Watchdog(center.experiment.fc.connect_timeout, clock)

    def run(
        self,
        on_frame: Callable[[Result | None], None],
        interrupted: Callable[[], bool],
        on_samples: Callable[[Complex, Continuity], None] = lambda samples, continuity: None,
    ) -> None:
        """Receive frames and command the nodes until the last step, or until `interrupted()`.

        `on_samples` is given each frame as it comes from the radio, and `on_frame` its result.
        """
        center, link = self._center, self._link
        self._radio = self._open_radio()
        try:
            while not (center.done or interrupted()):
                frame = self._next_frame(interrupted)
                if frame is None:
                    break
                on_samples(*frame)
                for packet in link.receive():
                    center.hear(*packet)
                for samples, continuity in center.due(frame):
                    for packet in center.command(samples, continuity):
                        link.send(*packet)
                    on_frame(center.estimate())
        finally:
            # The nodes are told to stop if the run is complete. If it was cut short, they are told
            # to wait for another fusion center. Without a radio there have been no commands, and a
            # message would only wake the transmitters that have powered down.
            if self._radio:
                for packet in center.to_all(Stop() if center.done else Wait()):
                    link.send(*packet)
                self._radio.close()

    def _next_frame(self, interrupted: Callable[[], bool]) -> tuple[Complex, Continuity] | None:
        """Read one frame's samples from the radio, and say whether they continue the stream without
        a gap.

        A radio that fails is opened again. Gives None if interrupted meanwhile.
        """
        receiver, restarted = self._center.receiver, False
        while self._radio:
            try:
                count = receiver.layout.length // receiver.layout.air.block
                blocks = [self._checked(self._radio.read()) for _ in range(count)]
                flagged = self._radio.overflowed() and receiver.frame >= 0
            except RadioError as error:
                restarted = True
                self._reopen(error, interrupted)
            else:
                self._watchdog.frame(receiver.layout.duration)
                continuity = Continuity.FLAGGED if flagged else Continuity.UNBROKEN
                continuity = Continuity.RESTARTED if restarted else continuity
                return blocks[0] if count == 1 else np.concatenate(blocks, axis=-1), continuity
        return None

    def _checked(self, block: object) -> Complex:
        """Give a driver's block as complex64 in C order. Raises UserCodeError for a wrong shape."""
        if not isinstance(block, np.ndarray):
            given = f"a {type(block).__name__}"
        elif block.shape != self._shape or block.dtype.kind != "c":
            given = f"{block.dtype} of shape {list(block.shape)}"
        else:
            return np.ascontiguousarray(block, np.complex64)
        axes = "fc.antennas, air.block" if len(self._shape) > 1 else "air.block"
        raise UserCodeError(
            f"fusion center: its radio's read() gave {given}. With fc.antennas "
            f"{self._center.experiment.fc.antennas}, it must give a complex array of shape "
            f"[{axes}], which is {list(self._shape)}"
        )

    def _reopen(self, error: RadioError, interrupted: Callable[[], bool]) -> None:
        """Close the failed radio and try to open it again.

        Raises once `fc.connect_timeout` has passed with no stream.
        """
        assert self._radio
        if self._watchdog.failure():
            text = f"{error}. It is tried again until fc.connect_timeout has passed"
            self._center.receiver.event(EventKind.RADIO, None, text)
        self._radio.close()
        self._radio = None
        while self._radio is None and not interrupted():
            self._watchdog.require_time_left(error, _REOPEN_EVERY)
            self._sleep(_REOPEN_EVERY)
            with suppress(RadioError):
                self._radio = self._open_radio()
