"""Examines the samples of a failed run: why its nodes never locked, and what the ADC received."""

import math
import shutil
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fc.admission.roster import Roster
from fc.admission.startup import StartupWatch
from fc.receiver.receiver import Receiver
from hil.runs.capture.archive import DATA, META
from hil.runs.capture.exact import received
from hil.runs.capture.journal import Journal
from hil.runs.capture.last_second import LastSecond, what_was_heard
from hil.runs.capture.recording import Recording
from hil.runs.failure import HEARD, LAST_SECOND, diagnosis, read_heard
from hil.runs.inventory import RADIOS
from hil.runs.reading.records import Records
from hil.runs.views.spectrum import BINS, clipped_share, dbfs, spectrogram
from hil.runs.writing.recorder import Recorder
from testbed.arrays import Real
from testbed.errors import InputError, RunError, printable
from testbed.experiment import Experiment
from testbed.link.messages import Burst, Hello, Message, Trouble
from testbed.recording.format import CAPTURE, Event, EventKind
from testbed.recording.writer import writing

_MOST_SAMPLES = 1 << 23  # the most samples of a failed run's last second that are measured
_PIECE = 1 << 17  # the samples that are read and measured at a time
_MOST_LISTED = 30  # the most nodes that a failed run's message lists
_TROUBLES = {"radio": EventKind.RADIO, "leaving": EventKind.LOST}


class Levels(NamedTuple):
    """The signal levels and the spectrum at one antenna's ADC, in the last second of a failed
    run.
    """

    seconds: float
    rms: float  # dBFS
    peak: float  # dBFS, of I or Q
    clipped: float  # the share of the I and Q values that were at the ADC's limit
    mean: Real  # [BINS]: the mean spectrum in dBFS
    highest: Real  # [BINS]: each bin's highest level in dBFS, which shows the joining bursts
    place: str  # words that name the antenna, such as " at antenna 2"; empty with one antenna

    def __str__(self) -> str:
        clipping = f"{self.clipped:.2%} clipped" if self.clipped else "no clipping"
        levels = f"rms {self.rms:.0f} dBFS, peak {self.peak:.0f} dBFS"
        return f"The last {self.seconds:.2f} s of samples{self.place}: {levels}, {clipping}"


def is_failed_without_capture(path: Path) -> bool:
    """Whether `path` is the folder of a failed run that has no capture, or is a file of the last
    second of samples that a failed run saved.
    """
    if path.is_dir() and not (path / (CAPTURE + META)).exists():
        folder = path
    elif path.name in (LAST_SECOND, LAST_SECOND + META, LAST_SECOND + DATA):
        folder = path.parent
    else:
        return False
    with suppress(InputError):  # A folder that is not a run directory gives False.
        return bool(diagnosis(Records(folder)))
    return False


def last_levels(folder: Path) -> list[Levels]:
    """Measure the signal levels at each antenna in the last second of samples that a failed run
    saved.

    The list is empty if that recording is absent or damaged.
    """
    with suppress(InputError, OSError), closing(Recording(folder / (LAST_SECOND + META))) as kept:
        count = min(kept.length, _MOST_SAMPLES // kept.antennas)
        if count >= BINS and kept.sample_rate:
            seconds = count / kept.sample_rate
            return [_levels(kept, a, count, seconds) for a in range(kept.antennas)]
    return []


def _levels(kept: Recording, antenna: int, count: int, seconds: float) -> Levels:
    """Measure the levels and the spectrum of one antenna's first `count` samples, which last
    `seconds`."""
    kept.antenna, radio = antenna, kept.radio
    power = peak = clipped = 0.0
    mean, highest = np.zeros((2, BINS))
    with np.errstate(all="ignore"):  # A damaged file may hold NaN or huge values.
        for first in range(0, count, _PIECE):
            samples = kept.read(first, min(_PIECE, count - first)).astype(np.complex64)
            share, spectra = len(samples) / count, spectrogram(samples, radio)
            power += share * float(np.mean(abs(samples) ** 2))
            peak = max(peak, float(abs(samples.view(np.float32)).max()))
            clipped += share * clipped_share(samples, radio)
            mean += share * spectra.mean(axis=0)
            highest = np.maximum(highest, spectra.max(axis=0))
        levels = radio.dbfs(math.sqrt(power)), radio.dbfs(peak), clipped
        place = f" at antenna {antenna + 1}" if kept.antennas > 1 else ""
        return Levels(seconds, *levels, dbfs(mean, radio), dbfs(highest, radio), place)


def evidence_in_words(folder: Path) -> list[str]:
    """Give the lines that are printed about a failed run: the signal levels in its last second, and
    each node's state.
    """
    lines = [str(levels) for levels in last_levels(folder)]
    heard = read_heard(folder)
    # The nodes that are not locked are listed first, so that they are still shown if the list is
    # cut.
    nodes = sorted(heard.nodes if heard else [], key=lambda node: node.state == "locked")
    for node in nodes[:_MOST_LISTED]:
        state = ", ".join(filter(None, [node.state, node.figures]))
        lines.append(printable(f"  node {node.name}: {state}"))
    return lines


def copy_evidence(failed: Records, folder: Path, with_events: bool) -> None:
    """Copy a failed run's evidence (heard.json, radios.json and its last second of samples) into
    its replay's `folder`.

    `with_events` copies the run's events too, except the one that records the failure.
    """
    with writing(folder):
        for name in (HEARD, RADIOS, LAST_SECOND + META, LAST_SECOND + DATA):
            if (failed.folder / name).is_file():
                shutil.copyfile(failed.folder / name, folder / name)
    if with_events:
        log = Recorder(folder, lambda who, status: None)
        for event in failed.events():
            if event.kind != EventKind.FAILED:
                log.event(event)


def diagnose_start(
    recording: Recording,
    journal: Journal,
    experiment: Experiment,
    refusals: Iterable[Event],
    folder: Path,
    interrupted: Callable[[], bool],
) -> str:
    """Find out from a capture why the nodes did not all lock, by the live fusion center's own
    checks. Give the diagnosis, or "" if every node locked.

    `refusals` are the events of nodes that were turned away, which a journal lacks. The last second
    of samples and heard.json are saved in `folder`.
    """
    startup = StartupWatch(experiment)
    receiver = Receiver(experiment, startup.note, recording.radio)
    duration, last_second = receiver.layout.duration, LastSecond(experiment, recording.radio)
    roster, reason = Roster(experiment, duration), ""
    for event in refusals:
        startup.note(event)

    def note(node: int, message: Message) -> None:
        """Update the record of a node's connection for one message from the journal, as the live
        fusion center did.
        """
        member = roster.members[node]
        member.lost = isinstance(message, Trouble) and message.part == "leaving"
        if isinstance(message, Hello) and member.first_heard is None:
            member.first_heard = (receiver.frame + 1) * duration
        elif isinstance(message, Burst) and message.asked is not None:
            member.round_trip = (receiver.frame - message.asked) * duration
        elif isinstance(message, Trouble) and message.reason and message.part in _TROUBLES:
            receiver.event(_TROUBLES[message.part], node, message.reason)

    for _ in received(recording, journal, receiver, note, last_second.take):
        if interrupted() or receiver.ledger.first_frame is not None:
            return ""
        try:
            startup.check((receiver.frame + 1) * duration, roster, receiver)
        except RunError as error:
            reason = str(error)
            break
    if receiver.frame < 0:
        return ""
    heard = what_was_heard(experiment.names, roster, receiver, startup)
    heard.save(folder)
    last_second.save(folder)
    return reason or heard.unfinished_start()
