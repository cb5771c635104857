"""The link budget that makes a node's channel come out as 1 / distance at the default gains."""

import math

import numpy as np

from hil.sim.settings import DAC_FULL_SCALE, usual_fir_gain
from testbed.experiment import Experiment
from testbed.experiment.makes import make_of
from testbed.frame import FULL_SCALE, Layout
from testbed.radio.interface import ADC_FULL_SCALE

ROUNDING_NOISE = 1 / 6  # the variance of an ADC's rounding in steps^2, I and Q together
_PILOT_LEVEL = 500.0  # ADC counts rms aimed at for all pilots together, if each `distance` is 2


class Levels:
    """The simulated receiver's thermal noise, and each node's path gain, in ADC counts."""

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        receiver = make_of(experiment, 0)
        self._adc_noise = receiver.adc_noise
        self._rounding_noise = ROUNDING_NOISE * receiver.adc_step**2
        full = np.array([layout.full_scale(node.power_limit) for node in experiment.nodes])
        self._slot_noise = experiment.fc.noise_variance / np.sum(layout.window**2)
        # The noise in ADC counts is set lower when large power limits make the signal strong, so
        # that the pilots stay within the ADC's range. A lab would do the same with an attenuator
        # before the receiver.
        pilots_over_noise = np.sqrt(np.sum((full / 2) ** 2) / self._slot_noise)
        noise = float(np.clip(_PILOT_LEVEL / pilots_over_noise, *receiver.noise))
        # `thermal_noise` is a variance in ADC counts squared, at the default RX gain.
        self.thermal_noise = noise**2 - self._adc_noise - self._rounding_noise
        if (level := experiment.simulator.noise_level) is not None:
            self.thermal_noise = ADC_FULL_SCALE**2 * 10 ** (level / 10)
        self.fir_gain = usual_fir_gain(experiment.air.sample_rate)
        # `paths` [nodes] is the gain in ADC counts per DAC count through a channel of 1, without
        # the loss in the TX FIR.
        self.paths = self.counts_per_unit(1.0) * full / (FULL_SCALE * DAC_FULL_SCALE)
        self.paths /= self.fir_gain

    def counts_per_unit(self, rx_amplitude: float) -> float:
        """Give the amplitude in ADC counts that the fusion center takes as 1 in the paper's units.

        `rx_amplitude` is the receive gain as a factor, which is 1 at the default.
        """
        noise = self.thermal_noise * rx_amplitude**2 + self._adc_noise + self._rounding_noise
        return math.sqrt(noise / self._slot_noise)
