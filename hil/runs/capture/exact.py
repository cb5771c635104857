"""Puts a capture with its journal through the receiver and filter, in the live run's order."""

import zlib
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from fc.estimation.steps import FrameResult
from fc.pipeline import Pipeline
from fc.receiver.receiver import Continuity, Receiver, Reception
from fc.sums.adder import Adder
from fc.sums.outcome import UNFINISHED, Summed
from hil.runs.capture.journal import Journal
from hil.runs.capture.recording import Recording
from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.link.messages import READ_ONCE, Call, Hello, Message
from testbed.recording.format import Event, EventKind

Frames = Iterator[tuple[FrameResult | None, int]]  # a frame's result, and how many nodes locked


def replay_frames(
    recording: Recording,
    journal: Journal,
    experiment: Experiment,
    on_event: Callable[[Event], None],
) -> Frames:
    """Replay captured tracking. Yield each frame's result, and the number of locked nodes."""
    receiver = Receiver(experiment, on_event, recording.radio)
    pipeline = Pipeline(_as_reported(experiment, journal), receiver, on_event, live=False)
    for reception in received(recording, journal, receiver):
        yield pipeline.finish(pipeline.take(reception)), receiver.locked
        if pipeline.estimation.done:
            return


def replay_sums(
    recording: Recording,
    journal: Journal,
    experiment: Experiment,
    on_event: Callable[[Event], None],
) -> Iterator[Summed | None]:
    """Replay captured sums. Yield each call's outcome, or None for a frame that ends no call."""
    receiver = Receiver(experiment, on_event, recording.radio)
    adder = Adder(experiment, receiver.layout, receiver.last)
    unfinished: list[Summed] = []

    def note(node: int, message: Message) -> None:
        if isinstance(message, Call) and adder.call and adder.call.number != message.number:
            unfinished.append(adder.fail(adder.call, UNFINISHED))
        adder.note(node, message)

    for reception in received(recording, journal, receiver, note):
        yield from unfinished
        unfinished.clear()
        yield adder.take(reception)
    if adder.call:
        yield adder.fail(adder.call, UNFINISHED)


def received(
    recording: Recording,
    journal: Journal,
    receiver: Receiver,
    also_note: Callable[[int, Message], None] = lambda node, message: None,
    on_samples: Callable[[Complex, Continuity], None] = lambda samples, continuity: None,
) -> Iterator[Reception]:
    """Feed the capture's messages and samples to `receiver` in their original order, and yield the
    receiver's result for each frame.
    """
    length, position, whole = receiver.layout.length, 0, True
    for notes, continuity, checksum in journal:
        samples, problem = None, "the capture lacks these frames"
        if checksum is not None:
            if position + length > recording.length:
                receiver.warn("short_capture", "the data file ends before the journal does")
                return
            data = recording.raw(position, length)
            if zlib.crc32(data) == checksum:
                samples = recording.decode(data)
            elif position:
                problem = "the data file is damaged here"
            else:
                raise InputError(
                    f"{recording.path} does not start with the samples that {journal.path.name} "
                    "describes. Move the journal away to replay the samples alone"
                )
            position += length
        if whole and samples is None:
            receiver.event(EventKind.CAPTURE_GAP, None, f"{problem}: the filter only predicts")
        whole = samples is not None

        for note in notes:
            receiver.note(*note)
            also_note(*note)
        if samples is not None:
            on_samples(samples, continuity)
        yield receiver.take(samples, continuity)


def _as_reported(experiment: Experiment, journal: Journal) -> Experiment:
    """Give the experiment to replay with, which has no `sensor` keys if an earlier release made the
    capture.

    In those releases a sensor never missed a reading, so the nodes sent no reports of missing
    readings, and the replay must not wait for any.
    """
    if not any(node.sensor for node in experiment.nodes):
        return experiment
    hellos = (x for entry in journal for _, x in entry.notes if isinstance(x, Hello))
    if (hello := next(hellos, None)) and hello.settings == READ_ONCE:
        return experiment
    return replace(experiment, nodes=tuple(replace(x, sensor=None) for x in experiment.nodes))
