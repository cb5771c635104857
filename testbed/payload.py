"""What the nodes send in their data slots (`air.send`), and what follows from that."""

from collections.abc import Mapping
from typing import Annotated, TypeVar

import msgspec
import numpy as np
from msgspec import Meta

from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import Air
from testbed.frame import Layout

# `Part` is the type of a complex number's real or imaginary part in a message. Its bounds also
# refuse NaN.
Part = Annotated[float, Meta(ge=-1e15, le=1e15)]
Magnitude = Annotated[float, Meta(ge=0, le=1e15)]
Entry = TypeVar("Entry")


class Prediction(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The Kalman filter's state after `step`, as sent in a command.

    The fusion center and the nodes both compute from that state the same prediction of theta at any
    later step.
    """

    step: Annotated[int, Meta(ge=-1, le=2**53)]
    estimate: tuple[Part, Part]
    mse: Magnitude
    alpha: tuple[Part, Part]
    variance: Magnitude

    def __post_init__(self) -> None:
        if abs(complex(*self.alpha)) > 1:
            raise ValueError("alpha is above 1 in size")

    def values(self, first: int, count: int) -> Complex:
        """Give the predictions [count] of theta from step `first` on."""
        ahead = np.arange(count) + max(first - self.step, 0)
        return complex(*self.estimate) * complex(*self.alpha) ** ahead

    def error_variance(self, step: int) -> float:
        """The variance of the error in the prediction of theta at `step`, P(n|n-k)."""
        kept = abs(complex(*self.alpha)) ** (2 * max(step - self.step, 0))
        return kept * self.mse + (1 - kept) * self.variance


class Payload:
    """The base class of what nodes can send in their data slots (`air.send`): readings, innovations
    or vectors.

    Other modules read its properties or call `select`, and never test which subclass they have.
    """

    is_tracked = True  # whether the Kalman filter takes this payload, as in a tracking run
    predicts = False  # whether commands carry a prediction of theta for the nodes to subtract
    uses_subcarriers = False  # whether a slot carries many subcarriers, and not one number
    # `tuning_tolerance` is the share by which a radio's sample rate or carrier may be set wrongly.
    tuning_tolerance = 30e-6
    needs_journal = ""  # why a capture of this payload needs its message journal; "" if it does not

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment

    @property
    def needs_reports(self) -> bool:
        """Whether a frame cannot be read until each node has reported what it really sent."""
        return True

    def agreed_settings(self) -> dict[str, str]:
        """Give the settings of this payload on which a node and the fusion center must agree, by
        their keys in the experiment file.
        """
        return {}

    def variance(self, prediction_error: float) -> float:
        """The variance of the signal that a node sends, without its sensor's noise and before its
        gain. `prediction_error` is the error variance of the fusion center's prediction of
        theta."""
        return self._experiment.process.variance

    def precoded_amplitude(self, layout: Layout) -> float:
        """Give the amplitude of a precoded pilot before the node's gain is applied.

        It is chosen so that the pilot times the gain fits the DAC.
        """
        return layout.pilot_amplitude(self._experiment.process.variance)

    def select(self, table: Mapping[type["Payload"], Entry]) -> Entry:
        """Pick this payload's entry from `table`, which is keyed by payload classes. If its own
        class has no entry, that of its nearest base class is used."""
        return next(table[kind] for kind in type(self).__mro__ if kind in table)


class Readings(Payload):
    """The payload with which each node sends its reading, times its gain."""

    @property
    def needs_reports(self) -> bool:
        # Recorded or live readings need the nodes' reports, because such readings may have gaps
        # that only the node knows of.
        nodes = self._experiment.nodes
        return bool(self._experiment.process.readings or any(node.sensor for node in nodes))


class Innovations(Readings):
    """The payload with which each node sends its reading minus the fusion center's prediction of
    theta, which takes less power than the reading.
    """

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
        # The pilot's amplitude is set from the smallest variance that the innovations can have,
        # because the gains are then largest and the pilot must still fit the DAC.
        process, nodes = self._experiment.process, self._experiment.nodes
        steps = max(1.0, layout.step_rate * layout.idle_delay / 2)
        least = process.variance * (1 - abs(process.alpha) ** (2 * steps))
        return layout.pilot_amplitude(least + min(node.noise_variance for node in nodes))


class Vectors(Payload):
    """The payload with which each node sends a vector from the user's program, and the air adds the
    vectors up.
    """

    is_tracked = False
    uses_subcarriers = True
    # A sum's timing is inferred from the carrier. At 4 ppm its error is 6 dB above the stated one.
    tuning_tolerance = 1e-6
    needs_journal = "Its sums cannot be read without it"

    def agreed_settings(self) -> dict[str, str]:
        # The form of the messages counts as a setting, so that a node of a release before 0.4.0 is
        # turned away. Such a node cannot read several messages from one packet.
        return {
            "sums.packing": self._experiment.sums.packing,
            "the form of a sum's messages": "0.4",
        }


PAYLOADS = {"reading": Readings, "innovation": Innovations, "vectors": Vectors}


def payload_of(experiment: Experiment) -> Payload:
    return PAYLOADS[experiment.air.send](experiment)


def tuning_tolerance(air: Air) -> float:
    """Give the share by which a radio may miss its sample rate or carrier, for what it carries."""
    return PAYLOADS[air.send].tuning_tolerance


def require_tracking(experiment: Experiment) -> None:
    """Raise InputError if `air.send` is a payload that the Kalman filter cannot track."""
    if not payload_of(experiment).is_tracked:
        raise InputError(
            f"air.send: {experiment.air.send} is for `hil.open_bench`, which gets them from your "
            "program. To track, set air.send to reading"
        )
