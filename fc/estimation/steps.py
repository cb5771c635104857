"""Turns each frame that the receiver has taken into Kalman steps."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fc.estimation.filtering import Filter
from fc.estimation.measuring import Meter
from fc.kalman import Filtered, Measurement
from fc.receiver.locks import State
from fc.receiver.receiver import Reception
from fc.receiver.tracker import crystal_ratio
from testbed.arrays import Complex, Ints
from testbed.compiled import Table, kernel, record
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.payload import Prediction
from testbed.recording.erasure import Erasure

Predictions = dict[int, Prediction]

# NODE_RESULT is the record that describes one node at the middle of a frame's data, in the paper's
# units. The run's log has the same fields, except for `cut`.
NODE_RESULT = record(
    channel=complex,
    channel_rate=float,  # the rate of the channel's phase, in rad/s
    gains=complex,  # the gain that the node was commanded
    gain_rate=float,  # the rate of the commanded gain's phase, in rad/s
    sent_phase=float,  # the phase that the node applied to its data, in rad
    offset=float,  # Hz: the node's carrier offset; NaN with no lock
    cut=float,  # the share by which the node lowered the commanded gain; NaN if it sent no data
)


class FrameResult(NamedTuple):
    """One frame's Kalman steps, with everything else that the run's log stores about the frame."""

    frame: int
    time: float  # seconds from step 0 to the middle of the data
    first_step: int
    slots: Ints  # [steps]: the slot that carried each step
    measurement: Measurement
    filtered: Filtered
    erasure: Erasure  # why the steps have no measurement, if they have none
    coherence: float  # the estimated coherence; NaN with no data or orthogonal access
    nodes: Table  # each node's channel, gain and frequency offset, as [nodes] of NODE_RESULT
    sent_variance: float  # the variance of what the nodes were to send, without sensor noise
    energy: list[float]  # [nodes]: transmit energy reported since the last step; NaN if unknown
    # `delay` is the feedback delay in s, from the oldest pilots behind this frame's gains.
    delay: float = math.nan
    infeasible: bool = False  # The power limits did not allow the target MSE.
    antennas: Complex | None = None  # each antenna's channels and combiners, if there are several

    @property
    def erased(self) -> bool:
        return self.erasure is not Erasure.NONE


class Estimation:
    """Turns each received frame into measurements, and runs the Kalman filter on them."""

    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception, live: bool) -> None:
        """Prepare the Kalman filter and its measurements.

        `idle` is a Reception with no nodes in it, on which the kernels are compiled.
        """
        self._experiment, self._layout = experiment, layout
        self.filter = Filter(experiment, layout.duration if live else None)
        self.steps = 0  # the number of steps that have been taken
        self._last_erasure = (-1, Erasure.NONE)  # the last erased frame, and why it was erased
        self._meter = Meter(experiment, layout, idle)
        self._frame = layout.pilot_lag, float(layout.air.carrier)
        _describe(idle.locks[:0], 1.0, *self._frame, np.empty(0, NODE_RESULT), np.empty(0, complex))

    @property
    def done(self) -> bool:
        return self.steps == self._experiment.steps

    def prediction(self) -> Prediction:
        """Give the Kalman filter's state after the last step, from which theta can be predicted."""
        kalman = self.filter.kalman
        x, alpha = kalman.estimate, kalman.alpha
        parts = (x.real, x.imag), kalman.mse, (alpha.real, alpha.imag), kalman.variance
        return Prediction(self.steps - 1, *parts)

    def slots_of(self, since: int) -> Ints:
        """Give the indices of the slots that carry steps, in the frame that is `since` frames after
        the frame of step 0.
        """
        (first, slots), last = self._layout.steps_in(since), self._experiment.steps
        return slots if last is None else slots[: last - first]

    def step(
        self, heard: Reception, slots: Ints, time: float, energy: list[float], sent: Predictions
    ) -> FrameResult:
        """Measure and filter the next steps, which the frame's `slots` carry, and give the frame's
        result.

        `sent` are the predictions that recent commands carried, keyed by the frame from whose
        pilots each command was computed.
        """
        layout, kalman, first = self._layout, self.filter.kalman, self.steps
        nodes, arrivals = np.empty(layout.nodes, NODE_RESULT), np.empty(layout.nodes, complex)
        coherence, oldest, basis = _describe(
            heard.locks, heard.scale, *self._frame, nodes, arrivals
        )
        measurement, persistence, erasure = self._meter(heard, kalman, first, slots, arrivals)
        self.steps = first + len(slots)
        # Commands that were computed during an erased frame give the nodes no power, which erases a
        # later frame. The later erasure is counted under the cause of the earlier one.
        if erasure is Erasure.NO_POWER and 0 <= oldest <= self._last_erasure[0]:
            erasure = self._last_erasure[1]
        elif erasure not in (Erasure.NONE, Erasure.NO_POWER):
            self._last_erasure = (heard.frame, erasure)

        # If the commands carried a prediction for the nodes to subtract, the gains were chosen for
        # the variance of that prediction's error.
        sent_variance = self._experiment.process.variance
        if prediction := sent.get(basis):
            sent_variance = prediction.error_variance(first + len(slots) // 2)
        return FrameResult(
            heard.frame,
            time,
            first,
            slots,
            measurement,
            kalman.take(measurement, persistence),
            erasure,
            coherence if layout.access.adds_in_air else math.nan,
            nodes,
            sent_variance,
            energy,
            layout.delay(heard.frame - oldest) if oldest >= 0 else math.nan,
        )


@kernel
def _describe(
    locks: Table, scale: float, pilot_lag: float, carrier: float, nodes: Table, arrivals: Complex
) -> tuple[float, int, int]:
    """Fill in `nodes` (NODE_RESULT records) from the locks, and `arrivals` with each node's channel
    times its gain.

    Gives the coherence of the arrivals, the oldest frame from whose pilots any node's applied
    command was computed, and the frame from whose pilots this frame's commands were computed. The
    last two are -1 where there is none.
    """
    total, most, oldest, basis = 0j, 0.0, -1, -1
    for i, lock in enumerate(locks):
        node, told, sent, tracker = nodes[i], lock.told, lock.sent, lock.tracker
        node.channel = node.gains = arrivals[i] = 0j
        node.channel_rate = node.gain_rate = node.sent_phase = 0.0
        node.offset, node.cut, turn, turning = np.nan, np.nan, 0.0, 0.0
        if lock.state >= State.FOLLOWING:
            turning = tracker.reference_rate
            turn = tracker.reference - turning * pilot_lag
        if told.known:
            node.gains = told.gain * cmath.rect(1.0, told.phase + turn)
            node.gain_rate = told.rate + turning
            basis = told.basis if basis < 0 else basis
        if sent.known:
            oldest = sent.basis if oldest < 0 else min(oldest, sent.basis)
        if not (sent.known and lock.state >= State.FOLLOWING):
            continue
        if told.known and sent.basis == told.basis and told.gain != 0 and sent.gain != 0:
            node.cut = 1 - abs(sent.gain) / abs(told.gain)
        # The channel at the time of the data is interpolated between the last frame's pilots and
        # this frame's.
        rate, share = tracker.phase.rate, pilot_lag / tracker.dt
        early = lock.before * cmath.rect(share, rate * (tracker.dt - pilot_lag))
        late = tracker.channel * cmath.rect(1 - share, -rate * pilot_lag)
        magnitude = share * abs(lock.before) + (1 - share) * tracker.magnitude.value
        node.channel = cmath.rect(magnitude * scale, cmath.phase(early + late) - turn)
        node.channel_rate = rate - turning
        node.sent_phase = sent.phase + cmath.phase(sent.gain) + turn
        node.offset = (crystal_ratio(tracker) - 1) * carrier
        arrivals[i] = node.channel * sent.gain * cmath.rect(1.0, sent.phase + turn)
        total, most = total + arrivals[i], most + abs(arrivals[i])
    return abs(total) ** 2 / most**2 if most else np.nan, oldest, basis
