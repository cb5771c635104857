"""What the nodes send in their data slots (`air.send`), and what follows from that."""

from collections.abc import Mapping
from typing import Annotated, TypeVar

import msgspec
import numpy as np
from msgspec import Meta

from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.frame import Layout

# A real or imaginary part in a message. The bounds also refuse NaN.
Part = Annotated[float, Meta(ge=-1e15, le=1e15)]
Magnitude = Annotated[float, Meta(ge=0, le=1e15)]
Entry = TypeVar("Entry")


class Prediction(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The Kalman filter's state after `step`. The fusion center and the nodes both compute from it
    r(n), the prediction of theta at a later step n."""

    step: Annotated[int, Meta(ge=-1, le=2**53)]
    estimate: tuple[Part, Part]
    mse: Magnitude
    alpha: tuple[Part, Part]
    variance: Magnitude

    def __post_init__(self) -> None:
        if abs(complex(*self.alpha)) > 1:
            raise ValueError("alpha is above 1 in size")

    def values(self, first: int, count: int) -> Complex:
        """[count]: the predictions of theta from step `first` on."""
        ahead = np.arange(count) + max(first - self.step, 0)
        return complex(*self.estimate) * complex(*self.alpha) ** ahead

    def error_variance(self, step: int) -> float:
        """The variance of the error in the prediction of theta at `step`, P(n|n-k)."""
        kept = abs(complex(*self.alpha)) ** (2 * max(step - self.step, 0))
        return kept * self.mse + (1 - kept) * self.variance


class Payload:
    """The base of the kinds of thing that nodes send (`air.send`). Other modules read its
    properties or call `select`, and never test which kind they have."""

    is_tracked = True  # whether the Kalman filter takes this payload, as in a tracking run
    predicts = False  # whether commands carry a Prediction, so that gains depend on the filter
    uses_subcarriers = False  # whether a slot carries many subcarriers, and not one number
    needs_journal = ""  # why a capture cannot be read without its journal; empty if it can

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    @property
    def needs_reports(self) -> bool:
        """Whether a frame cannot be read until each node has reported what it really sent."""
        return True

    def agreed_settings(self) -> dict[str, str]:
        """This payload's own keys on which a node and the fusion center must agree."""
        return {}

    def variance(self, prediction_error: float) -> float:
        """The variance of the signal that a node sends, without its sensor's noise and before its
        gain. `prediction_error` is the error variance of the fusion center's prediction of
        theta."""
        return self._experiment.process.variance

    def precoded_amplitude(self, layout: Layout) -> float:
        """The amplitude of a precoded pilot before the node's gain. Their product must fit the
        DAC."""
        return layout.pilot_amplitude(self._experiment.process.variance)

    def select(self, table: Mapping[type["Payload"], Entry]) -> Entry:
        """Pick this payload's entry from `table`, which is keyed by payload classes. If its own
        class has no entry, that of its nearest base class is used."""
        return next(table[kind] for kind in type(self).__mro__ if kind in table)


class Readings(Payload):
    """Each node sends its reading, times its gain."""

    @property
    def needs_reports(self) -> bool:
        # Readings, recorded or live, may have gaps, which only the node knows of.
        nodes = self._experiment.nodes
        return bool(self._experiment.process.readings or any(node.sensor for node in nodes))


class Innovations(Readings):
    """Each node subtracts the fusion center's prediction first, and so needs less power."""

    predicts = True
    # A prediction may reach a node late, so the node must report which one it subtracted.
    needs_reports = True
    needs_journal = (
        "With air.send: innovation the samples cannot be read without it, as it holds the "
        "predictions that the nodes subtracted"
    )

    def variance(self, prediction_error: float) -> float:
        return max(prediction_error, 1e-12)

    def precoded_amplitude(self, layout: Layout) -> float:
        # The gains are largest when the innovations are smallest, and the pilot must fit even then.
        process, nodes = self._experiment.process, self._experiment.nodes
        steps = max(1.0, layout.step_rate * layout.idle_delay / 2)
        least = process.variance * (1 - abs(process.alpha) ** (2 * steps))
        return layout.pilot_amplitude(least + min(node.noise_variance for node in nodes))


class Vectors(Payload):
    """Each node sends a program's vector, and the air adds the vectors up."""

    is_tracked = False
    uses_subcarriers = True
    needs_journal = "Its sums cannot be read without it"

    def agreed_settings(self) -> dict[str, str]:
        # The second entry turns away the nodes of releases before 0.4.0, which cannot read a Batch.
        return {
            "sums.packing": self._experiment.sums.packing,
            "the form of a sum's messages": "0.4",
        }


PAYLOADS = {"reading": Readings, "innovation": Innovations, "vectors": Vectors}


def payload_of(experiment: Experiment) -> Payload:
    return PAYLOADS[experiment.air.send](experiment)


def require_tracking(experiment: Experiment) -> None:
    """Raise InputError if `air.send` is a payload that the Kalman filter cannot track."""
    if not payload_of(experiment).is_tracked:
        raise InputError(
            f"air.send: {experiment.air.send} is for `hil.open_bench`, which gets them from your "
            "program. To track, set air.send to reading"
        )
