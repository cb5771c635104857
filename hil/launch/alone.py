"""One agent in this very process, for a bench of several hosts.

On a simulated backend the fusion center also brings up the air, on the ports after its own.
"""

import queue
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from msgspec.structs import replace

from hil.launch.jobs import Job
from hil.launch.process import AIR, Child, Inbox, end_all
from hil.progress import FUSION_CENTER, Interrupted, Listener, Notify, Ready
from testbed.errors import InputError, RadioBusyError
from testbed.experiment import Experiment, dumps, loads
from testbed.experiment.lab import on_radios
from testbed.experiment.schema import DEFAULT_LISTEN
from testbed.link.access import host_and_port
from testbed.usercode import plugins

_AIR_PORT = 2  # after the link's; the one between is the feed's by default


def run_fc(
    experiment: Experiment,
    folder: Path,
    listener: Listener,
    interrupted: Interrupted,
    capture: bool,
) -> None:
    from hil.launch import fc_role

    job = replace(_job(experiment, None), folder=str(folder.absolute()), capture=capture)
    inbox: Inbox = queue.SimpleQueue()
    air = [Child(AIR, "the air", inbox)] if experiment.backend != "pluto" else []
    try:
        for child in air:
            child.tell(replace(job, experiment=dumps(experiment)))
            if not isinstance(inbox.get()[1], Ready):
                raise child.error()
        fc_role.run(job, lambda status: listener(FUSION_CENTER, status), interrupted)
    finally:
        end_all(air)


def run_node(
    experiment: Experiment, name: str, address: str | None, notify: Notify, interrupted: Interrupted
) -> None:
    from hil.launch import node_role
    from sensor_node.agent import log

    if name not in experiment.names:
        raise InputError(
            f"there is no node named {name!r}; the nodes are {', '.join(experiment.names)}"
        )
    job = replace(
        _job(experiment, address), nodes=[name], returning=experiment.backend == "virtual"
    )
    try:
        with _reserved(job, experiment):
            log.info("node %s: waiting for the fusion center at %s", name, job.address)
            node_role.run(job, notify, interrupted)
    except RadioBusyError as error:
        raise RadioBusyError(f"{error}. If a node {name} is running, its name is taken") from None
    if experiment.backend == "pluto":
        from testbed.radio.pluto import HOW_TO_WAKE

        log.info(HOW_TO_WAKE)


def _reserved(job: Job, experiment: Experiment) -> AbstractContextManager[None]:
    if experiment.backend == "loopback":
        return nullcontext()
    from testbed.radio.pluto import reserved

    node = loads(job.experiment).nodes[experiment.names.index(job.nodes[0])]
    # A virtual radio comes up with the fusion center, which may start later.
    return reserved({f"node {node.name}": node.radio or ""}, visit=experiment.backend == "pluto")


def require_agents(experiment: Experiment) -> None:
    if experiment.backend == "model":
        raise InputError("`model` has no agents: use `testbed run`, or another --backend")


def _job(experiment: Experiment, address: str | None) -> Job:
    plugins.unpack(plugins.pack(experiment))  # the job's text does not say where the file was
    address = address or experiment.fc.listen or DEFAULT_LISTEN
    port = host_and_port(address)[1] + _AIR_PORT
    if experiment.backend == "virtual":
        uris = [f"ip:127.0.0.1:{port + i}" for i in range(len(experiment.nodes) + 1)]
        experiment = on_radios(experiment, uris)
    return Job(experiment=dumps(experiment), address=address, air_port=port, alone=True)
