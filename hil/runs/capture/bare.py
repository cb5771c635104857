"""Replays a recording without a journal: finds the nodes' frames, and runs the filter on them."""

import math
from collections.abc import Callable
from itertools import product

from fc.bare.frames import BareReceiver
from fc.bare.steps import BareEstimator, Start, find_start
from hil.runs.capture.exact import Frames
from hil.runs.capture.recording import Recording
from testbed.errors import InputError
from testbed.experiment import Experiment, load
from testbed.recording.format import Event, EventKind

_RATE_TOLERANCE = 2e-4  # the relative error allowed in a recording's stated sample rate
# Only this many samples are searched for frames if the replay will be refused anyway.
_SHORT_SEARCH = 1 << 23
_MOST_TRIED = 8  # the most channels (antennas) of a recording that are searched for frames


def survey(
    recording: Recording, experiment: Experiment | None, interrupted: Callable[[], bool]
) -> Start:
    """Find the first frame with data in a recording that has no journal, or raise an InputError
    that says why there is nothing to replay.

    The recording is left tuned to the frames, and set to the first antenna at which they show.
    """
    sought, path = experiment or load(None), recording.path
    rate, wanted = recording.sample_rate, sought.air.sample_rate
    wrong_rate = ""
    if experiment and rate and not math.isclose(rate, wanted, rel_tol=_RATE_TOLERANCE):
        wrong_rate = f"its sample rate is {rate:.9g} Hz, but air.sample_rate is {wanted:.9g} Hz"
    # The frames are sought both with and without shifting the recording to the carrier, because its
    # core:frequency or the experiment's air.carrier may be wrong.
    recording.tune(sought.air.carrier, rate or wanted)
    carriers = [sought.air.carrier, None] if recording.is_shifted else [sought.air.carrier]
    has_frames = False
    for antenna, carrier in product(range(min(recording.antennas, _MOST_TRIED)), carriers):
        recording.antenna = antenna
        recording.tune(carrier, rate or wanted)
        receiver = BareReceiver(sought, recording, interrupted=interrupted)
        if wrong_rate or not experiment:
            receiver.end = min(receiver.end, _SHORT_SEARCH)
        start = find_start(receiver.frames(), receiver.layout)
        has_frames = has_frames or bool(receiver.found)
        if start is not None:
            break
    if interrupted():
        raise InputError(f"interrupted while looking for frames in {path}")
    if not experiment:
        found = (
            "" if has_frames else "holds none of our frames (as the built-in bench sends them) and "
        )
        raise InputError(
            f"{path} {found}has no journal. Name the experiment file that it was recorded with: "
            "--experiment FILE"
        )
    if not has_frames:
        raise InputError(_no_frames(recording, wrong_rate or _centre(recording, sought)))
    if wrong_rate:
        raise InputError(f"{path}: {wrong_rate}")
    if start is None:
        raise InputError(
            f"{path} holds our frames, but none with data that can be trusted. It may end before "
            "step 0, or the experiment file may list other nodes than were on the air"
        )
    if not start.is_step_0 and receiver.layout.step_rate < receiver.layout.most_step_rate:
        raise InputError(
            f"{path} starts after step 0. With air.step_rate set, only the start of the run shows "
            "which slots carry steps"
        )
    return start


def bare_frames(
    recording: Recording,
    experiment: Experiment,
    start: Start,
    on_event: Callable[[Event], None],
    interrupted: Callable[[], bool],
) -> Frames:
    """Run the receiver and the Kalman filter over a recording without a journal, from the frame
    `start` on.

    Yield each frame's result, and how many nodes were heard.
    """

    def tell(frame: int, kind: EventKind, text: str) -> None:
        if frame >= start.frame:
            on_event(Event.of(kind, text, time=(frame - start.frame) * receiver.layout.duration))

    receiver = BareReceiver(experiment, recording, tell, interrupted)
    estimator = BareEstimator(experiment, receiver.layout, start.frame)
    if centre := _centre(recording, experiment):
        done = "shifted to it" if recording.is_shifted else "taken as it is"
        tell(start.frame, EventKind.WARNING, f"{centre}; the recording was {done}")
    if start.is_step_0:
        tell(start.frame, EventKind.START, "the recording holds the start of the run: step 0")
    else:
        tell(
            start.frame,
            EventKind.WARNING,
            "the recording lacks the run's start, so theta is unknown",
        )
    for frame in receiver.frames():
        for result in estimator.steps(frame):
            yield result, estimator.heard
        if estimator.done:
            return


def _centre(recording: Recording, experiment: Experiment) -> str:
    """Give a message if the recording's centre frequency is not `air.carrier`, or else ""."""
    carrier = experiment.air.carrier
    others = recording.centres[(recording.centres > 0) & (abs(recording.centres - carrier) > 1)]
    if not len(others):
        return ""
    return f"core:frequency is {others[0] / 1e6:.9g} MHz, and air.carrier {carrier / 1e6:.9g} MHz"


def _no_frames(recording: Recording, cause: str) -> str:
    """Give the message for a recording in which no frames were found, with the `cause` if known."""
    reason = cause or (
        "check that the nodes and `air` in the experiment file are those of the recording, and "
        "that it was made by the fusion center's radio"
    )
    if (count := recording.antennas) > 1:
        tried = "each channel was" if count <= _MOST_TRIED else f"the first {_MOST_TRIED} were"
        reason += f". Its core:num_channels is {count}, and {tried} searched"
    return f"{recording.path} holds none of our frames in its {recording.length} samples: {reason}"
