"""Makes a node's unbroken stream of silence, joining bursts and frames, with no radio or socket."""

import math
from collections import deque

import numpy as np

from sensor_node.modulator import Modulator
from sensor_node.safety import is_current
from sensor_node.sources import Source
from sensor_node.vectors import VectorModulator
from testbed import burst
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import FULL_SCALE, IF, Layout, oscillator
from testbed.link.messages import REPORT_EVERY, Burst, Emulate, Message, Report, Steer
from testbed.payload import Readings, Vectors, payload_of
from testbed.radio.capabilities import PLUTO, Capabilities
from testbed.seeds import stream

_MODULATORS = {Readings: Modulator, Vectors: VectorModulator}
_MOST_PENDING = 256  # the most commands that may wait for their frames
# An emulated channel moves from one given value to the next in this many steps, because
# interpolating at every sample would take as long as making the frame.
_STEPS_A_KNOT = 64
_LONGEST_HOLD = 16  # the most samples for which an emulated channel keeps one value


class Transmitter:
    """Makes a node's unbroken stream of samples: silence, bursts while it joins, and frames once it
    is locked."""

    def __init__(
        self, experiment: Experiment, node: int, source: Source, radio: Capabilities = PLUTO
    ) -> None:
        self.layout = Layout(experiment.air, len(experiment.nodes))
        self.emulation = Emulation()
        self._node = node
        payload = payload_of(experiment)
        self._modulator = payload.select(_MODULATORS)(experiment, node, self.layout, source, radio)
        self.take = self._modulator.take
        self._rng = stream(experiment.seed, "bursts", node)
        self._epoch = self._token = 0
        self._index = 0  # the index of the next sample to make
        self._unsent: Complex = np.zeros(0, np.complex64)  # samples made beyond the last block
        self._next_burst: int | None = None  # the next burst's sample; None unless searching
        # `_offset` is the frequency shift, in cycles a sample, that cancels the error of the node's
        # crystal.
        self._offset: float | None = None
        # `_commands` holds the command in force, followed by those for later frames.
        self._commands: deque[Steer] = deque()
        self._frame = 0  # the number of the next frame to make
        self._lead = 0
        self._asked: int | None = None
        self._reported: Report | None = None
        self._report_every = 1 if payload.needs_reports else REPORT_EVERY

    @property
    def locked(self) -> bool:
        return bool(self._commands)

    @property
    def active(self) -> bool:
        """Whether the node is transmitting: it is locked, or is sending bursts to join."""
        return bool(self._commands) or self._next_burst is not None

    def mute(self) -> None:
        """Give up any lock, and send zeros from the next block on."""
        if self.active:
            self._epoch += 1
            self._index -= len(self._unsent)
            self._unsent = self._unsent[:0]
            self._commands.clear()
            self._next_burst = None

    def search(self, asked: int | None = None) -> None:
        """Give up any lock, and send joining bursts until a command comes. `asked` is the fusion
        center's frame at which it asked for the search, if it did."""
        self._asked = asked
        if self._next_burst is None:
            self.mute()
            turn = self._node if self._offset is None else self._node // len(burst.LANES)
            self._next_burst = self._index + turn * burst.LENGTH

    def steer(self, command: Steer) -> bool:
        """Queue a command from the fusion center, unless it is out of date. Return whether it was
        taken."""
        if command.epoch != self._epoch or not is_current(command, self._index, self.layout):
            return False
        if self._commands:
            last = self._commands[-1]
            moved = abs(self._modulator.start_of(last, command.frame) - command.start)
            if command.basis <= last.basis or command.carrier != last.carrier:
                return False
            if moved > self.layout.length / 2 or len(self._commands) >= _MOST_PENDING:
                return False
        else:
            frames = (self._index - command.start) / command.ratio / self.layout.length
            self._frame = max(0, command.frame + math.ceil(frames))
            self._next_burst = self._reported = None
        self._lead = self._frame - command.basis
        self._offset = command.carrier - IF
        while len(self._commands) > 1 and self._commands[-1].frame >= command.frame:
            self._commands.pop()
        self._commands.append(command)
        return True

    def next_block(self) -> tuple[Complex, list[Message]]:
        """Give the next `air.block` samples, and the messages about them for the fusion center."""
        size = self.layout.air.block
        pieces, missing = [self._unsent], size - len(self._unsent)
        messages: list[Message] = []
        while missing > 0:
            piece = (
                self._frames(missing, messages)
                if self._commands
                else self._bursts(missing, messages)
            )
            pieces.append(piece)
            self._index += len(piece)
            missing -= len(piece)
        # The samples that reach past the block's end are kept for the next block, without a copy.
        # Only the last piece can have any.
        last, used = pieces[-1], len(pieces[-1]) + missing
        pieces[-1], self._unsent = last[:used], last[used:]
        return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces)), messages

    def _frames(self, missing: int, messages: list[Message]) -> Complex:
        commands = self._commands
        while len(commands) > 1 and commands[1].frame <= self._frame:
            commands.popleft()
        self._frame = max(self._frame, commands[0].frame)
        wait = round(self._modulator.start_of(commands[0], self._frame)) - self._index
        if wait > self.layout.air.guard:
            return np.zeros(min(wait, missing), np.complex64)
        samples, report = self._modulator.frame(commands[0], self._frame, self._index, self._lead)
        self._frame += 1
        # A frame that was sent exactly as commanded is reported only now and then, because without
        # a report the fusion center assumes that the command was obeyed.
        as_told = (report.frame, report.gain) == (commands[0].frame, commands[0].gain)
        last = self._reported
        if not (
            as_told
            and last
            and last.lead == report.lead
            and report.frame < last.frame + self._report_every
            and not self._modulator.ending
        ):
            messages.append(report)
            self._reported, self._modulator.energy = report, 0.0
        return self.emulation.on_frame(samples, self._frame * self.layout.length)

    def _bursts(self, missing: int, messages: list[Message]) -> Complex:
        if self._next_burst is None or self._next_burst > self._index:
            wait = missing if self._next_burst is None else self._next_burst - self._index
            return np.zeros(min(wait, missing), np.complex64)
        frequency = burst.FIRST_FREQUENCY
        if self._offset is not None:
            lane = burst.LANES[self._node % len(burst.LANES)]
            frequency = min(max(lane + self._offset, -0.44), 0.0)
        frequency += self._rng.uniform(-burst.DITHER, burst.DITHER)
        self._token += 1
        messages.append(Burst(self._epoch, self._token, self._index, frequency, self._asked))
        # The pause after a joining burst leaves time for the fusion center's answer, and for the
        # other nodes' bursts. Its length is random, so that two nodes do not collide again and
        # again.
        air = self.layout.air
        pause = max(
            (air.tx_buffers + 3) * air.block + self.layout.length, self.layout.nodes * burst.TONE
        )
        self._next_burst = self._index + burst.LENGTH + int(pause * self._rng.uniform(1, 1.5))
        carrier = oscillator(frequency, 0.0, burst.LENGTH) * np.float32(FULL_SCALE)
        return self.emulation.on_burst(burst.waveform(self._node, self._token) * carrier)


class Emulation:
    """Emulates a channel (`air.emulate`) by multiplying a node's samples by complex factors that
    the fusion center sends.

    The samples pass unchanged until the first factors have come.
    """

    def __init__(self) -> None:
        self._knots = np.zeros(0)  # the time of each channel factor, in the fusion center's samples
        self._factors: Complex = np.zeros(0, complex)
        self._held = 1  # how many consecutive samples get the same factor

    def take(self, message: Emulate) -> None:
        """Store the channel factors of an Emulate message. Each is limited to a magnitude of 1, so
        no message can raise the node's power."""
        factors = np.frombuffer(message.factors, "<c8", len(message.factors) // 8).astype(complex)
        if len(factors) and np.isfinite(factors).all():
            self._factors = factors / np.maximum(abs(factors), 1)
            self._knots = message.start + message.spacing * np.arange(len(factors))
            self._held = int(min(max(message.spacing / _STEPS_A_KNOT, 1), _LONGEST_HOLD))

    def on_frame(self, samples: Complex, end: int) -> Complex:
        """Apply the emulated channel to a frame's `samples`, which will arrive just before the
        fusion center's sample `end`."""
        if not len(self._factors):
            return samples
        middles = np.arange(end - len(samples), end, self._held) + (self._held - 1) / 2
        factors = np.interp(middles, self._knots, self._factors).astype(np.complex64)
        return samples * factors.repeat(self._held)[: len(samples)]

    def on_burst(self, samples: Complex) -> Complex:
        """Apply the emulated channel to a joining burst. A node with no lock does not know the
        fusion center's time, so the first factor is used throughout."""
        return samples * np.complex64(self._factors[0]) if len(self._factors) else samples
