"""Replays a recording into a new run directory."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from hil.process.progress import FUSION_CENTER, AgentIdentity, Interrupted, Notify, Timing
from hil.runs.capture import journal, settings
from hil.runs.capture.bare import bare_frames, survey
from hil.runs.capture.calls import ReplayedCalls
from hil.runs.capture.exact import replay_frames, replay_sums
from hil.runs.capture.failed import (
    copy_evidence,
    diagnose_start,
    evidence_in_words,
    is_failed_without_capture,
)
from hil.runs.capture.original import (
    LoggedReadings,
    LoggedTruth,
    copy_truth,
    infeasible_flags,
    original_of,
    outside_events,
)
from hil.runs.capture.recording import Recording
from hil.runs.failure import diagnosis, log_failure
from hil.runs.output import is_there, remove_run
from hil.runs.reading.run import Run
from hil.runs.scoring.finish import finish
from hil.runs.writing.code import copy_code
from hil.runs.writing.frames import FrameLog
from hil.runs.writing.log import Reference, RunLog, reference_of
from hil.runs.writing.recorder import Recorder
from hil.runs.writing.sums import SumLog
from testbed.errors import InputError, RunError, TestbedError
from testbed.experiment import Experiment
from testbed.experiment.schema import KALMAN
from testbed.frame import Layout
from testbed.inputs.recorded import resolved
from testbed.model import process_of
from testbed.payload import payload_of
from testbed.recording import format as fmt
from testbed.recording.provenance import read_provenance
from testbed.recording.writer import create_run
from testbed.usercode import plugins


class Replay:
    """Replays one recording. The constructor checks the input, so that bad input leaves no
    directory behind.

    None of the user's policies or sensors is imported. `own` is the user's experiment file, which a
    capture with its journal does not need.
    """

    def __init__(
        self,
        capture: Path,
        own: Experiment | None = None,
        overrides: Sequence[str] = (),
        interrupted: Interrupted = lambda: False,
    ) -> None:
        self._capture, self._interrupted = capture, interrupted
        self._original: Run | None = None
        self._journal: journal.Journal | None = None
        self._stored_filter: str | None = None
        # `_antennas_wanted` counts the recorded antennas, of which a replay without a journal uses
        # only one.
        self._antennas_wanted = 1
        self._opened = ExitStack()
        # A failed run with no capture has saved too few samples to filter, so its replay only gives
        # the diagnosis.
        self._only_diagnoses = is_failed_without_capture(capture)
        if self._only_diagnoses:
            self._original = Run(capture if capture.is_dir() else capture.parent)
            self.experiment = settings.for_capture(self._original.experiment, own, overrides)
            return
        self._recording = recording = self._opened.enter_context(closing(Recording(capture)))
        try:
            path = recording.beside(journal.SUFFIX)
            self._is_bare = not (path.exists() and recording.is_as_captured)
            if self._is_bare:
                self._plan_bare(own, overrides)
            else:
                self._plan_exact(journal.Journal(path), own, overrides)
        except BaseException:
            self.close()
            raise

    def run(self, out: Path | None, notify: Notify = lambda status: None, plot: bool = True) -> Run:
        """Replay the recording into a new run directory, and give that Run.

        If the captured run failed and left nothing to replay, raise a RunError that says why it
        failed.
        """
        existed = is_there(out)
        folder = create_run(self.experiment, out, self._capture.absolute())
        log = Recorder(folder, lambda who, status: notify(status))
        past = read_provenance(self._original.folder) if self._original else None
        # A replay lists the original run's radios as its own.
        for agent in past.agents if past else []:
            log(FUSION_CENTER, AgentIdentity(agent))
        try:
            # Only the user's estimator is copied into `code/`, because a replay runs none of the
            # user's other code.
            if (estimator := self.experiment.filter.kind) != KALMAN:
                copy_code(folder, [estimator.partition(":")[0]], plugins.folder_of(self.experiment))
            reason = self._replay_into(folder, log)
        except TestbedError as error:
            if Run(folder).is_empty:
                remove_run(folder, keep_folder=existed)
                raise
            log_failure(folder, error)
            with suppress(TestbedError):
                self._finish(folder, log.timings, plot)
            raise type(error)(f"{error}\nWhat was replayed up to there is in {folder}") from None
        if reason:
            log_failure(folder, RunError(reason))
            finish(folder, log.timings, plot)
            closing_line = f"`testbed report {folder}` shows the spectrum, and more"
            raise RunError("\n".join([reason, *evidence_in_words(folder), closing_line]))
        return self._finish(folder, log.timings, plot)

    def close(self) -> None:
        self._opened.close()

    def _replay_into(self, folder: Path, log: Recorder) -> str:
        """Replay the tracking or the sums into `folder`, and give "".

        If there is nothing to replay, give the reason why the captured run failed.
        """
        recorded = diagnosis(self._original) if self._original else ""
        adds = not payload_of(self.experiment).is_tracked
        if self._only_diagnoses:
            return self._diagnose(folder, recorded)
        with plugins.watching(log.event, self._interrupted):
            if adds:
                self._add(folder, log.event)
            else:
                log.timings[FUSION_CENTER] = self._filter(folder, partial(log, FUSION_CENTER))
        if not Run(folder).is_empty or self._interrupted():
            if recorded:
                log.event(fmt.Event.warning("run_failed", f"the captured run failed: {recorded}"))
            return ""
        if reason := self._diagnose(folder, recorded):
            return reason
        first = "its first sum" if adds else "step 0"
        raise InputError(f"{self._capture} ends before {first}: there is nothing to replay")

    def _diagnose(self, folder: Path, recorded: str) -> str:
        """Give the reason why the captured run left nothing to replay, and put the evidence into
        `folder`.

        `recorded` is the reason that the run stored. It is preferred, because the run knew things
        that a capture lacks, such as a radio's errors. The capture is examined only if no reason
        was stored or the receiver's settings have been changed.
        """
        original, notes = self._original, self._journal
        if original and recorded:
            copy_evidence(original, folder, with_events=self._only_diagnoses)
        if not notes or (recorded and notes.experiment.receiver == self.experiment.receiver):
            return recorded
        events = original.events() if original else []
        refusals = [event for event in events if event.kind == fmt.EventKind.REFUSED]
        found = diagnose_start(
            self._recording, notes, self.experiment, refusals, folder, self._interrupted
        )
        return found or recorded

    def _plan_exact(
        self, notes: journal.Journal, own: Experiment | None, overrides: Sequence[str]
    ) -> None:
        """Prepare the replay of a capture that has its journal."""
        self.experiment = settings.for_capture(notes.experiment, own, overrides)
        self._journal, self._stored_filter = notes, notes.experiment.filter.kind
        self._original = original_of(self._recording.path, self.experiment)
        self._reference = self._reference_for(self._original, own)
        self._frames = partial(replay_frames, self._recording, notes, self.experiment)
        self._sums = partial(replay_sums, self._recording, notes, self.experiment)

    def _plan_bare(self, own: Experiment | None, overrides: Sequence[str]) -> None:
        """Prepare the replay of a recording that has no usable journal.

        Only one antenna is replayed.
        """
        folder = self._recording.path.parent
        run = Run(folder) if not own and (folder / fmt.HEADER).is_file() else None
        base = settings.with_kalman_filter(run.experiment) if run else own and _resolved(own)
        stored = base
        with suppress(InputError):  # The recording need not lie in a run directory.
            stored = Run(folder).experiment
        experiment = base and stored and settings.keeping_options(base, stored, overrides)
        self._stored_filter = stored.filter.kind if stored and stored is not base else None
        if experiment and (reason := payload_of(experiment).needs_journal):
            raise InputError(f"{self._capture} has no journal. {reason}")
        if experiment:
            self._antennas_wanted = max(experiment.fc.antennas, self._recording.antennas)
            experiment = replace(experiment, fc=replace(experiment.fc, antennas=1))
        start = survey(self._recording, experiment, self._interrupted)
        assert experiment
        self.experiment = experiment
        run = run and original_of(self._recording.path, experiment)
        self._reference = self._reference_for(run, own) if start.is_step_0 else Reference()
        self._frames = partial(
            bare_frames, self._recording, experiment, start, interrupted=self._interrupted
        )

    def _reference_for(self, run: Run | None, own: Experiment | None) -> Reference:
        """Give the true theta and the readings against which the replay is scored.

        They come from the original `run` where possible. A table file is opened only if the user's
        `own` experiment names it.
        """
        process, reference = self.experiment.process, Reference()
        if any(node.sensor for node in self.experiment.nodes):
            if run and run.has_origins:
                return Reference(None, LoggedReadings(run), run.origin_records)
            return reference
        if not (process.source or process.readings):
            reference = Reference(process_of(self.experiment))
        elif own and not run and _has_its_table(own):
            reference = reference_of(
                replace(_without_missing_source(own), steps=self.experiment.steps)
            )
        if run and process.readings:
            truth = LoggedTruth(run, self.experiment, None) if process.source else None
            readings = LoggedReadings(run) if run.has_readings else None
            return Reference(truth, readings, run.origin_records if run.has_origins else None)
        return Reference(LoggedTruth(run, self.experiment, reference.theta)) if run else reference

    def _add(self, folder: Path, on_event: fmt.OnEvent) -> None:
        """Replay the sums into `folder`."""
        log, original = SumLog(folder, self.experiment, True), self._original
        calls = ReplayedCalls(log, original.sums if original else [])
        for summed in self._sums(on_event):
            if summed:
                calls.add(summed)
            if self._interrupted():
                return
        calls.finish()
        if calls.lacking:
            text = f"{calls.lacking} of the {calls.count} sums lack a frame in this replay"
            on_event(fmt.Event.warning("sums_left_out", f"{text}, and are logged as failed"))
        elif calls.count and (original is None or original.summary.get("complete")):
            on_event(fmt.Event.of(fmt.EventKind.CLOSED, "every call has been replayed"))

    def _filter(self, folder: Path, notify: Notify) -> Timing:
        """Replay a capture of tracking into `folder`, and give the air, wall and CPU time of the
        replay.
        """
        experiment, original = self.experiment, self._original
        flags = infeasible_flags(original) if original else iter(())
        events = outside_events(original) if original else iter(())
        event, count = next(events, None), 0
        wall, cpu = time.monotonic(), time.process_time()
        with (
            closing(RunLog(experiment, folder, notify, False, self._reference)) as log,
            closing(FrameLog(experiment, log)) as frames,
        ):
            sensors = any(node.sensor for node in experiment.nodes)
            if self._is_bare and (experiment.process.readings or sensors):
                log.warn(
                    "no_journal",
                    "with no journal, a missing reading cannot be seen, and counts as process.mean",
                )
            if self._antennas_wanted > 1:
                log.warn(
                    "no_journal",
                    f"only antenna {self._recording.antenna + 1} of {self._antennas_wanted} is "
                    "replayed, so the MSE is higher than a run's. Combining antennas needs all "
                    "their channels and the journal that `--capture` writes",
                )
            if self._stored_filter not in (None, KALMAN, experiment.filter.kind):
                log.warn(
                    "other_estimator",
                    f"the captured run had the estimator {self._stored_filter}, and this replay "
                    f"uses {experiment.filter.kind}. A replay imports only what its own command "
                    "names: add --set filter.kind=..., or give the file",
                )
            for result, locked in self._frames(frames.event):
                while event and result and (event.time or 0.0) <= result.time:
                    frames.event(event)
                    event = next(events, None)
                if result and len(result.slots) and next(flags, False):
                    result = result._replace(infeasible=True)
                if not count:  # The first frame loads compiled code, and is not timed.
                    wall, cpu = time.monotonic(), time.process_time()
                frames.add(result, locked)
                count += 1
                if self._interrupted():
                    break
        air = count * Layout(experiment.air, len(experiment.nodes)).duration
        return Timing(air, time.monotonic() - wall, time.process_time() - cpu)

    def _finish(self, folder: Path, timings: dict[str, Timing], plot: bool) -> Run:
        if self._original:
            copy_truth(self._original, folder)
        return finish(folder, timings, plot)


def _has_its_table(experiment: Experiment) -> bool:
    path = experiment.process.readings or experiment.process.source
    return path is not None and Path(path).exists()


def _without_missing_source(own: Experiment) -> Experiment:
    """Give the experiment without `process.source`, if that table is not on this computer."""
    if own.process.source and not Path(own.process.source).exists():
        return replace(own, process=replace(own.process, source=None))
    return own


def _resolved(own: Experiment) -> Experiment:
    """Give the experiment with the settings that come from its table of readings filled in, if that
    table is on this computer.
    """
    return resolved(own) if _has_its_table(own) else own
