"""Turns each frame that the receiver has taken into Kalman steps."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fc.estimation.filtering import Filter
from fc.estimation.measuring import Meter
from fc.kalman import Filtered, Measurement
from fc.receiver.lock import State
from fc.receiver.receiver import Receiver
from fc.receiver.tracker import crystal_ratio
from testbed.arrays import Complex, Ints
from testbed.compiled import Table, kernel, record
from testbed.experiment import Experiment
from testbed.prediction import Prediction

# In the paper's units, at the middle of the frame's data. The names are those of the run's log.
NODE_RESULT = record(
    channel=complex,
    channel_rate=float,  # rad/s
    gains=complex,  # as commanded
    gain_rate=float,  # rad/s
    sent_phase=float,  # rad
    offset=float,  # Hz; NaN with no lock
)


class FrameResult(NamedTuple):
    frame: int
    time: float  # s from step 0 to the middle of the data
    first_step: int
    slots: Ints  # [steps]
    measurement: Measurement
    filtered: Filtered
    erased: bool
    coherence: float  # estimated; NaN with no data, and with orthogonal access
    nodes: Table  # [nodes] of NODE_RESULT
    energy: list[float]  # [nodes]: reported since the last frame with steps; NaN if unknown
    sent_variance: float  # of what the nodes were to send, less their noise
    delay: float = math.nan  # s from the oldest pilots that steered this frame
    infeasible: bool = False


class Estimator:
    def __init__(self, experiment: Experiment, receiver: Receiver, live: bool = False) -> None:
        self._experiment, self._receiver, self._layout = experiment, receiver, receiver.layout
        budget = receiver.layout.duration if live else None
        self._filter = Filter(experiment, budget)
        self.kalman = self._filter.kalman
        self.steps = 0
        self._meter = Meter(experiment, receiver, self.kalman)
        self._frame = self._layout.pilot_lag, float(self._layout.air.carrier)
        none = np.empty(0, NODE_RESULT), np.empty(0, complex)
        _describe(receiver.locks.table[:0], 1.0, *self._frame, *none)  # compiles it

    @property
    def done(self) -> bool:
        return self.steps == self._experiment.steps

    def prediction(self) -> Prediction:
        kalman = self.kalman
        estimate, alpha = ((z.real, z.imag) for z in (kalman.estimate, kalman.alpha))
        return Prediction(self.steps - 1, estimate, kalman.mse, alpha, kalman.variance)

    def step(self) -> FrameResult | None:
        """Filter the receiver's last frame. None before step 0."""
        receiver, layout = self._receiver, self._layout
        if receiver.first_frame is None or receiver.frame < receiver.first_frame:
            return None
        first, slots = layout.steps_in(receiver.frame - receiver.first_frame)
        if self._experiment.steps is not None:
            slots = slots[: self._experiment.steps - first]
        self.steps = first + len(slots)

        nodes, arrivals = np.empty(layout.nodes, NODE_RESULT), np.empty(layout.nodes, complex)
        coherence, oldest, told = _describe(
            receiver.locks.table, receiver.scale, *self._frame, nodes, arrivals
        )
        frame = receiver.demodulated
        heard = self._meter(frame, first, slots, arrivals) if frame else None
        measurement = heard or self._meter.combiner.erased(len(slots))

        # The gains were solved for the prediction that came with them, the same for all nodes.
        sent_variance = self._experiment.process.variance
        if prediction := receiver.predictions.get(told):
            sent_variance = prediction.error_variance(first + len(slots) // 2)
        return FrameResult(
            receiver.frame,
            receiver.time_of(receiver.frame, layout.data_time),
            first,
            slots,
            measurement,
            self._filter(measurement, self._meter.persistence),
            heard is None,
            math.nan if layout.orthogonal else coherence,
            nodes,
            receiver.energy.take() if len(slots) else [],
            sent_variance,
            layout.delay(receiver.frame - oldest) if oldest >= 0 else math.nan,
        )


@kernel
def _describe(
    locks: Table, scale: float, pilot_lag: float, carrier: float, nodes: Table, arrivals: Complex
) -> tuple[float, int, int]:
    """Fills in `nodes`, and `arrivals` with each node's h g. Gives their coherence, the oldest
    frame whose pilots steered any of them, and the basis of a command for this frame (or -1).
    """
    total, most, oldest, basis = 0j, 0.0, -1, -1
    for i, lock in enumerate(locks):
        node, told, sent, tracker = nodes[i], lock.told, lock.sent, lock.tracker
        node.channel = node.gains = arrivals[i] = 0j
        node.channel_rate = node.gain_rate = node.sent_phase = 0.0
        node.offset = np.nan
        if told.known:
            node.gains, node.gain_rate = told.gain * cmath.rect(1.0, told.phase), told.rate
            basis = told.basis if basis < 0 else basis
        if sent.known:
            oldest = sent.basis if oldest < 0 else min(oldest, sent.basis)
        if not (sent.known and lock.state >= State.FOLLOWING):
            continue
        # The data lies between the last frame's pilots and this one's.
        rate, share = tracker.phase.rate, pilot_lag / tracker.dt
        early = lock.before * cmath.rect(share, rate * (tracker.dt - pilot_lag))
        late = tracker.channel * cmath.rect(1 - share, -rate * pilot_lag)
        size = share * abs(lock.before) + (1 - share) * tracker.size.value
        node.channel, node.channel_rate = cmath.rect(size * scale, cmath.phase(early + late)), rate
        node.sent_phase = sent.phase + cmath.phase(sent.gain)
        node.offset = (crystal_ratio(tracker) - 1) * carrier
        arrivals[i] = node.channel * sent.gain * cmath.rect(1.0, sent.phase)
        total, most = total + arrivals[i], most + abs(arrivals[i])
    return abs(total) ** 2 / most**2 if most else np.nan, oldest, basis
