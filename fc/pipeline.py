"""Takes one frame from the receiver to its Kalman steps, in a live run and in a replay alike."""

from collections.abc import Callable

from fc.estimation.steps import Estimation, FrameResult
from fc.receiver.combiner import Combiner
from fc.receiver.receiver import Receiver, Reception
from testbed.experiment import Experiment
from testbed.recording.erasure import Erasure
from testbed.recording.format import Event, EventKind


class Pipeline:
    """Turns each received frame into Kalman steps, in a live run and in a replay alike."""

    def __init__(
        self,
        experiment: Experiment,
        receiver: Receiver,
        on_event: Callable[[Event], None],
        live: bool,
    ) -> None:
        """Set up the estimation. In a `live` run, a user's estimator gets a warning if it takes
        longer than a frame."""
        self.receiver = receiver
        # `heard` is the last received frame, after any antennas were combined into one.
        self._combiner, self.heard = None, receiver.last
        if receiver.antennas:
            self._combiner = Combiner(experiment, receiver.layout, receiver.last)
            self.heard = self._combiner.idle
        self.estimation = Estimation(experiment, receiver.layout, self.heard, live)
        self._on_event = on_event

    def take(self, reception: Reception) -> FrameResult | None:
        """Run the Kalman filter over a received frame's steps, and give the result.

        Gives None before step 0.
        """
        receiver, ledger = self.receiver, self.receiver.ledger
        self.heard = heard = self._combiner.for_snr(reception) if self._combiner else reception
        if ledger.first_frame is None or not receiver.begun:
            return None
        if reception.frame == ledger.first_frame:
            self._on_event(Event.of(EventKind.START, "all nodes are locked: step 0", time=0.0))
        time = receiver.time_of(receiver.layout.data_time)
        slots = self.estimation.slots_of(reception.frame - ledger.first_frame)
        energy = ledger.take_energy() if len(slots) else []
        result = self.estimation.step(heard, slots, time, energy, ledger.predictions)
        if result.erasure is Erasure.PILOTS_DISAGREE:
            receiver.count_corrupted()
        if self._combiner:
            return result._replace(antennas=self._combiner.record(reception))
        return result

    def finish(self, result: FrameResult | None) -> FrameResult | None:
        """Give `result` with the estimates of the user's own estimator in place of the Kalman
        filter's, if there is such an estimator.

        It may be slow, so call this after the commands are sent.
        """
        if result is None or not self.estimation.filter.has_estimator:
            return result
        filtered = self.estimation.filter.overlay(result.measurement, result.filtered)
        return result._replace(filtered=filtered)
