"""Makes the samples of one frame from a command and the observations."""

import math

import numpy as np

from sensor_node.safety import limited
from sensor_node.sources import Source
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import FULL_SCALE, Layout, oscillator
from testbed.link.messages import Report, Steer


class Modulator:
    def __init__(self, experiment: Experiment, node: int, layout: Layout, source: Source) -> None:
        self._layout, self._source = layout, source
        self._power_limit = experiment.nodes[node].power_limit
        self._to_dac = FULL_SCALE / layout.full_scale(self._power_limit)
        self._precoded = layout.pilot_amplitude(experiment.process.variance)
        self._pilots = np.zeros(layout.slots, complex)
        self._pilots[layout.pilots] = layout.code_book[node] * layout.pilot_amplitude(
            self._power_limit
        )
        self._edges = np.arange(layout.slots + 1.0) * layout.air.slot

    def start_of(self, command: Steer, frame: int) -> float:
        """The index at which a frame starts, by a command's timing."""
        return command.start + (frame - command.frame) * self._layout.length * command.ratio

    def frame(self, command: Steer, frame: int, index: int, lead: int) -> tuple[Complex, Report]:
        """The samples from `index` to the end of `frame`, and the report of what they hold."""
        layout, rate = self._layout, command.rate / self._layout.air.sample_rate
        symbols, gain = self._symbols(command, frame)
        start = self.start_of(command, frame)
        # Timing trims move the edges by a sample now and then, and never the carrier's phase.
        edges = np.rint(self._edges * command.ratio + (start - index)).astype(np.intp)
        edges[0] = 0
        np.maximum(edges, 0, out=edges)
        samples = symbols.repeat(edges[1:] - edges[:-1])

        phase = math.remainder(
            command.phase + rate * (frame - command.frame) * layout.length, math.tau
        )
        steering = phase + rate * ((index - start) / command.ratio - layout.data_time)
        cycles = command.carrier + rate / command.ratio / math.tau
        samples *= oscillator(cycles, command.carrier * index + steering / math.tau, len(samples))
        parts = (gain.real, gain.imag)
        return samples, Report(
            command.epoch, frame, start, command.ratio, phase, command.rate, parts, lead
        )

    def _symbols(self, command: Steer, frame: int) -> tuple[Complex, complex]:
        """[slots] over the DAC's full scale, and the gain in them."""
        layout, symbols, gain = self._layout, self._pilots.copy(), 0j
        if command.first_frame is not None and frame >= command.first_frame:
            first_step, slots = layout.steps_in(frame - command.first_frame)
            observations = self._source.take(first_step, len(slots))
            # With no observation the precoded pilots stay off too, or zero would pass for one.
            if observations is not None:
                gain = limited(complex(*command.gain), self._power_limit, self._source.power)
                symbols[slots] = gain * observations
                symbols[layout.precoded] = gain * self._precoded
        symbols *= self._to_dac
        symbols *= FULL_SCALE / np.maximum(abs(symbols), FULL_SCALE)  # clip, keeping the phase
        return symbols.astype(np.complex64) * layout.scramble(frame), gain
