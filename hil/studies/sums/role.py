"""The process that the launcher starts in place of the tracking fusion center's."""

from contextlib import ExitStack, closing
from pathlib import Path

from fc.sums.center import SumCenter
from fc.sums.outcome import Summed
from hil.launch.fc_role import Attendant, agent_for
from hil.process.jobs import Job
from hil.process.progress import Compiling, Interrupted, Notice, Notify, Seated
from hil.studies.sums.desk import Desk
from testbed.compiled import on_compiling, start_numba
from testbed.experiment import loads
from testbed.experiment.lab import as_in_a_lab
from testbed.recording.format import Event
from testbed.recording.writer import EventLog

prepare = start_numba


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    experiment, folder = loads(job.experiment), Path(job.folder)
    with ExitStack() as stack:
        desk = stack.enter_context(closing(Desk()))
        log = stack.enter_context(closing(EventLog(folder)))

        def on_event(event: Event) -> None:
            log.add(event)
            notify(Notice(event))

        tap = None
        if job.capture:
            from hil.runs.capture.writer import Capture

            tap = stack.enter_context(closing(Capture(experiment, folder, on_event)))
        with on_compiling(lambda kept: notify(Compiling(kept))):
            center = SumCenter(as_in_a_lab(experiment), on_event, tap)
        attendant = Attendant(center, experiment, notify, lambda agent: notify(Seated(agent)))

        def on_frame(summed: Summed | None) -> None:
            attendant.after_frame(center.receiver.begun)
            if summed:
                desk.answer(summed)
            if center.is_free:
                desk.announce(job.folder, notify)
                # An air in lockstep waits for the next call. Real radios must be kept locked.
                waits = experiment.in_lockstep
                if request := desk.next_request(interrupted if waits else lambda: True):
                    center.begin(request.call, request.partial, request.courier)

        if agent := stack.enter_context(agent_for(center, experiment, job, notify, interrupted)):
            agent.run(on_frame, interrupted)
        attendant.report_timing()
