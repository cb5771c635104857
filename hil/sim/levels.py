"""The link budget that makes a node's channel come out as 1 / distance at the default gains."""

import math

import numpy as np

from hil.sim.radio import DAC_FULL_SCALE
from hil.sim.settings import usual_fir_gain
from testbed.experiment import Experiment
from testbed.experiment.makes import make_of
from testbed.frame import FULL_SCALE, Layout
from testbed.radio.interface import ADC_FULL_SCALE

ROUNDING_NOISE = 1 / 6  # counts^2, I and Q together
_PILOT_LEVEL = 500.0  # counts rms that the pilots may reach from distance 2


class Levels:
    """The simulated receiver's thermal noise, and each node's path gain, in ADC counts."""

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        receiver = make_of(experiment, 0)
        self._adc_noise = receiver.adc_noise
        self._rounding_noise = ROUNDING_NOISE * receiver.adc_step**2
        full = np.array([layout.full_scale(node.power_limit) for node in experiment.nodes])
        self._slot_noise = experiment.fc.noise_variance / np.sum(layout.window**2)
        # A large `power_limit` means a strong signal. A lab would then put an attenuator before the
        # receiving radio, so the noise is lowered in the same way to keep the pilots in range.
        pilots_over_noise = np.sqrt(np.sum((full / 2) ** 2) / self._slot_noise)
        noise = float(np.clip(_PILOT_LEVEL / pilots_over_noise, *receiver.noise))
        self.thermal_noise = noise**2 - self._adc_noise - self._rounding_noise  # counts^2
        if (level := experiment.simulator.noise_level) is not None:
            self.thermal_noise = ADC_FULL_SCALE**2 * 10 ** (level / 10)
        self.fir_gain = usual_fir_gain(experiment.air.sample_rate)
        # [nodes]: ADC counts per DAC count, through a channel of 1, before the FIR's loss
        self.paths = self.counts_per_unit(1.0) * full / (FULL_SCALE * DAC_FULL_SCALE)
        self.paths /= self.fir_gain

    def counts_per_unit(self, rx_amplitude: float) -> float:
        """The ADC counts that the fusion center will scale to 1, at this receive gain."""
        noise = self.thermal_noise * rx_amplitude**2 + self._adc_noise + self._rounding_noise
        return math.sqrt(noise / self._slot_noise)
