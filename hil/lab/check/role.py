"""The check's process, which the launcher starts in place of the fusion center's."""

import msgspec

from hil.backends import backend_for
from hil.lab.check.findings import Findings
from hil.lab.check.measure import measure
from hil.lab.check.radios import timed
from hil.lab.check.sequence import CheckSequence
from hil.launch.fc_role import agent_for
from hil.process.jobs import Job
from hil.process.progress import Interrupted, Notify, Result
from testbed.compiled import start_numba
from testbed.experiment import loads

prepare = start_numba


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    experiment = loads(job.experiment)
    sequence, radios = CheckSequence(experiment), timed(backend_for(experiment, job.served))
    notify(Result({"findings": msgspec.to_builtins(Findings(radios=radios))}))
    with agent_for(sequence.center, experiment, job, notify, interrupted, real_paths=True) as agent:
        if agent:
            agent.run(lambda _: sequence.step(), lambda: sequence.done or interrupted())
    if not sequence.done:
        return

    findings, spectra = measure(sequence) if sequence.began else (Findings(), None)
    findings.radios = radios
    for radio, name in zip(radios, [None, *experiment.names], strict=True):
        radio.error = sequence.radio_errors.get(name, radio.error)
    for radio, member in zip(radios[1:], sequence.center.roster.members, strict=True):
        if member.first_heard is None and not radio.error:
            radio.error = (
                f"{radio.label} never connected. Check fc.listen and security.keys, "
                "or raise fc.connect_timeout"
            )
    notify(Result(msgspec.to_builtins({"findings": findings, "spectra": spectra})))
