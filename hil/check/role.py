"""The check's process, which the launcher starts in place of the fusion center's."""

import msgspec

from hil.check.findings import Findings
from hil.check.measure import measure
from hil.check.radios import survey
from hil.check.session import Session
from hil.check.usb import time_radios
from hil.launch import jobs
from hil.launch.fc_role import agent_for
from hil.launch.jobs import Interrupted, Job, Say
from testbed.experiment import loads


def run(job: Job, say: Say, interrupted: Interrupted) -> None:
    experiment = loads(job.experiment)
    radios, session = survey(experiment), Session(experiment)
    time_radios(experiment, radios)
    say(jobs.Findings({"findings": msgspec.to_builtins(Findings(radios=radios))}))
    with agent_for(session.center, experiment, job, say, interrupted) as agent:
        if agent:
            agent.run(lambda _: session.step(), lambda: session.done or interrupted())
    if not session.done:
        return

    findings, spectra = measure(session) if session.began else (Findings(), None)
    findings.radios = radios
    for radio, name in zip(radios, [None, *experiment.names], strict=True):
        radio.error = session.radio_errors.get(name, radio.error)
    for radio, member in zip(radios[1:], session.center.roster.members, strict=True):
        if member.first_heard is None and not radio.error:
            radio.error = (
                f"{radio.label} never connected. Check fc.listen and security.keys, "
                "or raise fc.connect_timeout"
            )
    say(jobs.Findings(msgspec.to_builtins({"findings": findings, "spectra": spectra})))
