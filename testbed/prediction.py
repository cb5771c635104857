"""The fusion center's prediction, which nodes subtract under `air.send: innovation`."""

from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout

Part = Annotated[float, Meta(ge=-1e15, le=1e15)]  # real or imaginary; NaN fails every bound
Size = Annotated[float, Meta(ge=0, le=1e15)]


class Prediction(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The filter's state after a step. From it both ends work out r(n) for any later step n."""

    step: Annotated[int, Meta(ge=-1, le=2**53)]
    estimate: tuple[Part, Part]
    mse: Size
    alpha: tuple[Part, Part]
    variance: Size

    def __post_init__(self) -> None:
        if abs(complex(*self.alpha)) > 1:
            raise ValueError("alpha is above 1 in size")

    def values(self, first: int, count: int) -> Complex:
        """[count]: r(n) from step `first` on."""
        ahead = np.arange(count) + max(first - self.step, 0)
        return complex(*self.estimate) * complex(*self.alpha) ** ahead

    def error_variance(self, step: int) -> float:
        """P(n|n-k): the variance of theta less its prediction."""
        kept = abs(complex(*self.alpha)) ** (2 * max(step - self.step, 0))
        return kept * self.mse + (1 - kept) * self.variance


def precoded_amplitude(experiment: Experiment, layout: Layout) -> float:
    """The constant that a precoded pilot multiplies the gain by. It must fit the DAC as data does.

    Innovations are small and their gains large, so it then follows the least that they can be.
    """
    power = experiment.process.variance
    if experiment.air.send == "innovation":
        steps = max(1.0, layout.step_rate * layout.idle_delay / 2)
        power *= 1 - abs(experiment.process.alpha) ** (2 * steps)
        power += min(node.noise_variance for node in experiment.nodes)
    return layout.pilot_amplitude(power)
