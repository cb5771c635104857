"""The threads that move samples between a client's stream and a simulated radio.

The simulator is always called with blocks of `air.block` samples, as it is for a Pluto, whatever
the size of the packets. An air that waits for its clients takes each such call as the sign that the
client has finished its work on the previous block. A client runs ahead of the server by its window,
so each direction must take care to call the simulator only when the client really is waiting.
"""

import contextlib
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from hil.sim.pacing import Unplugged
from hil.virtual.soapy.device import Device
from hil.virtual.soapy.packets import END_BURST, NOT_SUPPORTED, OVERFLOW, UNDERFLOW, Packets
from hil.virtual.soapy.wire import RemoteError

# Each of SoapySDR's formats has a type for I and Q, and a full scale.
FORMATS: dict[str, tuple[np.dtype, int]] = {
    "CS8": (np.dtype("i1"), 2**7),
    "CS16": (np.dtype("<i2"), 2**15),
    "CF32": (np.dtype("<f4"), 1),
    "CF64": (np.dtype("<f8"), 1),
}
_DAC_SCALE = 2**15  # the full scale of the samples that the simulator takes
_IDLE = 0.01  # s without a packet, after which a transmitter's last samples are sent on
_LEAST_BUFFERS = 2
_MOST_EMPTY = 32  # the most empty packets after each block that are sent to another program


class Stream(ABC):
    """One direction's stream. Its methods are called by the client's session."""

    def __init__(
        self,
        device: Device,
        direction: int,
        format: str,
        channels: list[int],
        arguments: Mapping[str, str],
    ) -> None:
        """Check what the client asks for, or raise RemoteError. `packets` is not connected yet."""
        if format not in device.formats:
            raise RemoteError(f"the formats are {', '.join(device.formats)}, not {format!r}")
        self._channels = [device.channel(direction, number) for number in channels or [0]]
        if len(set(channels)) < len(channels):
            raise RemoteError("a stream cannot have the same channel twice")
        self._device, self._bench, self._radio = device, device.bench, device.radio
        self._buffers = device.buffers(direction, arguments)
        self._block = self._bench.air.experiment.air.block
        self._queue_blocks = max(_LEAST_BUFFERS, round(self._buffers.queue / self._block))
        number, self._full_scale = FORMATS[format]
        self.packets = Packets(arguments, len(self._channels), number)
        self._lock = threading.Lock()  # is held while the simulator's stream is opened or closed
        self._flowing = False  # The simulator's stream is open.
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="soapy-stream", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def activate(self) -> None:  # noqa: B027
        """Do what `activateStream` does."""

    def deactivate(self) -> None:  # noqa: B027
        """Do what `deactivateStream` does."""

    def close(self) -> None:
        """End the stream at once. Samples that are still queued are lost."""
        self._closed = True
        self.packets.interrupt()
        self._stop_flow()
        self._thread.join()
        self.packets.close()

    def _run(self) -> None:
        # If the radio is unplugged, the sockets stay open and the client's calls time out.
        with contextlib.suppress(EOFError, OSError, Unplugged):
            self._move_samples()
        self._stop_flow()

    def _start_flow(self) -> None:
        with self._lock:
            if not (self._flowing or self._closed):
                # The simulator has one sample rate for both directions.
                self._device.configure(sample_rate=self._channels[0].rate)
                self._open_radio()
                self._flowing = True

    def _stop_flow(self) -> None:
        with self._lock, contextlib.suppress(Unplugged):
            if self._flowing:
                self._flowing = False
                self._close_radio()

    @abstractmethod
    def _open_radio(self) -> None: ...

    @abstractmethod
    def _close_radio(self) -> None: ...

    @abstractmethod
    def _move_samples(self) -> None: ...


class RxStream(Stream):
    """Sends a radio's samples to the client while the stream is active."""

    def start(self) -> None:
        self._changed = threading.Event()  # The stream has been activated or closed.
        self.packets.report(NOT_SUPPORTED)  # Neither module has status reports for a receiver.
        super().start()

    def activate(self) -> None:
        self._start_flow()
        self._changed.set()

    def deactivate(self) -> None:
        self._stop_flow()

    def close(self) -> None:
        self._closed = True
        self._changed.set()
        super().close()

    def _open_radio(self) -> None:
        self._radio.rx.antennas = 1 + max(channel.number for channel in self._channels)
        self._bench.open_rx(self._radio, self._block, self._queue_blocks, self._buffers.transfer)
        self._bench.clear_flags(self._radio, underflow=False, overflow=True)

    def _close_radio(self) -> None:
        self._device.require_same_boot()
        self._bench.close_rx(self._radio)

    def _move_samples(self) -> None:
        while not self._closed:
            self._changed.wait()
            self._changed.clear()
            with contextlib.suppress(Unplugged):  # The simulator also raises this on `deactivate`.
                self._send_while_active()

    def _send_while_active(self) -> None:
        # An air that waits must know when the client is back. With a large window that takes many
        # empty packets for each block, which is worth it only for the testbed's own agents.
        is_followed = not self._bench.air.experiment.simulator.realtime and (
            self._bench.clocks is not None or self.packets.acknowledges_every() <= _MOST_EMPTY
        )
        packet = min(self._buffers.packet, self.packets.capacity)
        while self._flowing:
            if is_followed:
                self.packets.wait_for_reader()
            block = self._read_block()
            if self._bench.flags(self._radio)[1]:
                self._bench.clear_flags(self._radio, underflow=False, overflow=True)
                self.packets.send_code(OVERFLOW)
            for start in range(0, self._block, packet):
                self.packets.send(block[:, start : start + packet])

    def _read_block(self) -> np.ndarray:
        """Wait for the radio's next block, and give it as [channels, samples, 2] on the stream's
        scale."""
        iq = self._bench.read(self._radio, self._device.answer()).reshape(self._block, -1, 2)
        chosen = iq.transpose(1, 0, 2)[[channel.number for channel in self._channels]]
        adc_scale = 2 ** (self._radio.make.capabilities.adc_bits - 1)
        return chosen * np.float32(self._full_scale / adc_scale)


class TxStream(Stream):
    """Plays the client's samples. The transmitter is on from a burst's first sample to its last.

    As on a USRP, activating and deactivating do nothing.
    """

    def _open_radio(self) -> None:
        self._device.configure(tx_on=True)
        self._bench.open_tx(self._radio, self._queue_blocks)

    def _close_radio(self) -> None:
        self._device.configure(tx_on=False)
        self._bench.close_tx(self._radio)

    def _move_samples(self) -> None:
        """Play each block when the first packet of the next block has come.

        That packet shows that the client has computed its next block and is in the middle of
        writing it. The client is granted no further packet until the radio has room, and so stands
        still while the air advances.
        """
        self._held = np.empty((0, 2), np.int16)
        self._is_dry = True  # No samples have come yet, or the client knows that the queue is dry.
        granted = 0
        while True:
            if not granted:
                granted = math.ceil((self._block + 1 - len(self._held)) / self.packets.capacity)
                self.packets.grant(granted)
            if self._bench.clocks is None:
                self._attend_to_pause()
            samples, flags = self.packets.receive()
            granted -= 1
            self._held = np.concatenate([self._held, self._on_air(samples)])
            while len(self._held) > self._block:
                self._play(self._block)
            if flags & END_BURST:
                self._end_burst()

    def _on_air(self, samples: np.ndarray) -> np.ndarray:
        """Give the first transmitter's samples as int16 [samples, 2]. The second transmitter of a
        B210 is not on the air."""
        for channel, iq in zip(self._channels, samples, strict=True):
            if channel.number == 0 and self._full_scale == _DAC_SCALE:
                return iq
            if channel.number == 0:
                scaled = np.nan_to_num(iq.astype(float)).clip(-self._full_scale, self._full_scale)
                scaled *= _DAC_SCALE / self._full_scale
                return np.minimum(scaled.round(), _DAC_SCALE - 1).astype(np.int16)
        return np.zeros(samples.shape[1:], np.int16)

    def _attend_to_pause(self) -> None:
        """While the client sends nothing, play what is held, and then report the underflow."""
        while (len(self._held) or not self._is_dry) and not self.packets.arrives_within(_IDLE):
            if len(self._held):
                self._play(len(self._held))
            elif self._bench.flags(self._radio)[0]:
                self.packets.report(UNDERFLOW)
                self._is_dry = True

    def _play(self, count: int) -> None:
        """Queue `count` of the held samples, wait for room, and report if they came too late."""
        iq, self._held = self._held[:count], self._held[count:]
        asked = self._device.answer()
        self._start_flow()
        self._bench.write(self._radio, iq, asked)
        if self._bench.flags(self._radio)[0]:
            self._bench.clear_flags(self._radio, underflow=True, overflow=False)
            if not self._is_dry:
                self.packets.report(UNDERFLOW)
        self._is_dry = False

    def _end_burst(self) -> None:
        """Let the queue play out, turn the transmitter off, and acknowledge the burst."""
        if len(self._held):
            self._play(len(self._held))
        if self._flowing:
            # Zeros are written until the burst has played, because an air that waits for its
            # clients would not go on without them.
            end, zeros = self._radio.time(self._radio.tx.end), np.zeros((self._block, 2), np.int16)
            while self._bench.time() < end:
                self._bench.write(self._radio, zeros)
            self._stop_flow()
        self._is_dry = True
        self.packets.report(0, END_BURST)
