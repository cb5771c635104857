"""What the nodes send in their data slots (`air.send`), and what follows from that."""

from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.frame import Layout

Part = Annotated[float, Meta(ge=-1e15, le=1e15)]  # real or imaginary; NaN fails every bound
Size = Annotated[float, Meta(ge=0, le=1e15)]


class Prediction(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The filter's state after a step. From it both ends predict theta, as r(n), at a later n."""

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


class Readings:
    """Each node sends its reading, times its gain."""

    is_wide = False  # A slot carries one number, on the IF.
    predicts = False  # Commands carry no Prediction, so the gains do not depend on the filter.

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        # Readings, recorded or live, may have gaps, and predictions may be late. Only a node's
        # report says what it really sent then, so a frame cannot be read without it.
        has_gaps = experiment.process.readings or any(node.sensor for node in experiment.nodes)
        self.needs_reports = self.predicts or self.is_wide or bool(has_gaps)

    def variance(self, prediction_error: float) -> float:
        """The variance of what a node sends, less its noise, when the fusion center's prediction
        of theta has an error of this variance.
        """
        return self._experiment.process.variance

    def precoded_amplitude(self, layout: Layout) -> float:
        """The constant that a precoded pilot multiplies the gain by, which must fit the DAC."""
        return layout.pilot_amplitude(self._experiment.process.variance)


class Innovations(Readings):
    """Each node subtracts the fusion center's prediction first, and so needs less power."""

    predicts = True

    def variance(self, prediction_error: float) -> float:
        return max(prediction_error, 1e-12)

    def precoded_amplitude(self, layout: Layout) -> float:
        # The gains are largest when the innovations are smallest, and the pilot must fit even then.
        process, nodes = self._experiment.process, self._experiment.nodes
        steps = max(1.0, layout.step_rate * layout.idle_delay / 2)
        least = process.variance * (1 - abs(process.alpha) ** (2 * steps))
        return layout.pilot_amplitude(least + min(node.noise_variance for node in nodes))


class Vectors(Readings):
    """Each node sends a program's vector, on the subcarriers of `testbed.subcarriers`."""

    is_wide = True


def require_tracking(experiment: Experiment) -> None:
    if payload_of(experiment).is_wide:
        raise InputError(
            "air.send: vectors is for `hil.open_bench`, which gets them from your program. To "
            "track, set air.send to reading"
        )


def payload_of(experiment: Experiment) -> Readings:
    kinds = {"reading": Readings, "innovation": Innovations, "vectors": Vectors}
    return kinds[experiment.air.send](experiment)
