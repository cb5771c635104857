"""The scope's process, which the launcher starts in place of the fusion center's."""

import time

import msgspec

from hil.lab.scope.center import ScopeCenter
from hil.launch.fc_role import agent_for
from hil.process.jobs import Job
from hil.process.progress import Compiling, Interrupted, Notice, Notify, Result, Seated
from testbed.compiled import on_compiling, start_numba
from testbed.experiment import loads
from testbed.experiment.lab import as_in_a_lab
from testbed.recording.provenance import Agent

_SEND_EVERY = 0.25  # s
_JOINING = 0.2  # s of air before the first sight, so that a sound node is not shown as missing

prepare = start_numba


def run(job: Job, notify: Notify, interrupted: Interrupted) -> None:
    experiment = loads(job.experiment)
    with on_compiling(lambda kept: notify(Compiling(kept))):
        center = ScopeCenter(as_in_a_lab(experiment), lambda text: notify(Notice.warning(text)))
    may_outrun = experiment.uses_simulator and not experiment.simulator.realtime
    began, due = time.monotonic(), 0.0

    def on_frame(_: None) -> None:
        nonlocal due
        now = time.monotonic()
        if may_outrun:
            time.sleep(max(0.0, began + center.now - now))
        while center.roster.new_origins:
            node, origin = center.roster.new_origins.popitem()
            notify(Seated(Agent(experiment.names[node], origin.host, origin.radio)))
        if now >= due and center.now >= _JOINING:
            due = now + _SEND_EVERY
            notify(Result(msgspec.to_builtins(center.sight())))

    with agent_for(center, experiment, job, notify, interrupted, real_paths=True) as agent:
        if agent:
            agent.run(on_frame, interrupted)
