"""A recording with no journal: checks that it holds our frames, then filters them."""

import math
from collections.abc import Callable
from pathlib import Path

from fc.bare.frames import BareReceiver
from fc.bare.steps import BareEstimator, Start, find_start
from hil.runs.capture.exact import Frames
from hil.runs.capture.recording import Recording
from testbed.errors import InputError
from testbed.experiment import Experiment, load
from testbed.recording.format import Event, EventKind

_RATE_TOLERANCE = 2e-4  # a tool may write down the rate that its radio really had
_GLANCE = 1 << 23  # samples that are searched when the replay is to be refused anyway


def survey(
    recording: Recording, experiment: Experiment | None, interrupted: Callable[[], bool]
) -> Start:
    """Where the data starts; or an InputError that says why the recording cannot be replayed."""
    sought, path = experiment or load(None), recording.path
    rate, wanted = recording.sample_rate, sought.air.sample_rate
    wrong_rate = ""
    if experiment and rate and not math.isclose(rate, wanted, rel_tol=_RATE_TOLERANCE):
        wrong_rate = f"its sample rate is {rate:.9g} Hz, but air.sample_rate is {wanted:.9g} Hz"
    # The frames may lie at the centre after all: core:frequency, or air.carrier, can be wrong.
    for carrier in (sought.air.carrier, None):
        recording.tune(carrier, rate or wanted)
        receiver = BareReceiver(sought, recording, interrupted=interrupted)
        if wrong_rate or not experiment:
            receiver.end = min(receiver.end, _GLANCE)
        start = find_start(receiver.frames(), receiver.layout)
        if start is not None or not recording.is_shifted:
            break
    if interrupted():
        raise InputError(f"interrupted while looking for frames in {path}")
    if not experiment:
        found = (
            ""
            if receiver.found
            else "holds none of our frames (as the built-in bench sends them) and "
        )
        raise InputError(
            f"{path} {found}has no journal. Name the experiment file that it was recorded with: "
            "--experiment FILE"
        )
    if not receiver.found:
        raise InputError(
            _no_frames(path, recording.length, wrong_rate or _centre(recording, sought))
        )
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
    """Words for a centre frequency that is not the carrier; else empty."""
    carrier = experiment.air.carrier
    others = recording.centres[(recording.centres > 0) & (abs(recording.centres - carrier) > 1)]
    if not len(others):
        return ""
    return f"core:frequency is {others[0] / 1e6:.9g} MHz, and air.carrier {carrier / 1e6:.9g} MHz"


def _no_frames(path: Path, length: int, cause: str) -> str:
    reason = cause or (
        "check that the nodes and `air` in the experiment file are those of the recording, and "
        "that it was made by the fusion center's radio"
    )
    return f"{path} holds none of our frames in its {length} samples: {reason}"
