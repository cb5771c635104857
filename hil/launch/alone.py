"""Runs one agent in the command's own process, for `testbed fc` and `testbed node`.

On a simulated backend the fusion center also starts the simulated air, on the ports after its own.
"""

import queue
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.base import Backend
from hil.backends.radios import Radios
from hil.launch import node_role
from hil.launch.handles import AIR, Child, Inbox, end_all
from hil.process.jobs import Job, PipeMessage
from hil.process.progress import FUSION_CENTER, Interrupted, Listener, Notice, Notify, Ready, Status
from sensor_node.agent import log
from testbed.errors import InputError, RadioBusyError, RunError
from testbed.experiment import Experiment, dumps
from testbed.experiment.schema import DEFAULT_LISTEN
from testbed.experiment.sharing import nodes_label, transmitter_of
from testbed.inputs.recorded import resolved_with_truth
from testbed.link.access import host_and_port
from testbed.usercode import plugins

# The simulated air's TCP port is this far above the port of the fusion center's link. The port
# between them is the live feed's by default.
_AIR_PORT = 2


def run_fc(
    backend: Backend,
    radios: Radios,
    folder: Path,
    listener: Listener,
    interrupted: Interrupted,
    capture: bool,
) -> None:
    """Run the fusion center in this process, for `testbed fc`, and write the run into `folder`."""
    from hil.launch import fc_role

    def pass_on(message: PipeMessage) -> None:
        if isinstance(message, Status):
            listener(FUSION_CENTER, message)

    job = replace(_job(backend, None), folder=str(folder.absolute()), capture=capture)
    try:
        with serving_air(backend, job, interrupted):
            fc_role.run(job, pass_on, radios.or_stopped(interrupted), radios.stopped.is_set)
    finally:
        for event in radios.turn_off():
            listener(FUSION_CENTER, Notice(event))
    radios.require_not_stopped()


@contextmanager
def serving_air(backend: Backend, job: Job, interrupted: Interrupted) -> Iterator[None]:
    """Run the simulated air in a child process, if the backend needs it, for as long as the block
    lasts. The backend learns the URIs of its virtual radios."""
    if not backend.serves_air:
        yield
        return
    inbox: Inbox = queue.SimpleQueue()
    air, message = Child(AIR, "the air", inbox), None
    try:
        air.tell(job)
        while not isinstance(message, Ready):
            if interrupted():
                raise RunError("it was interrupted before the simulated air had started")
            with suppress(queue.Empty):
                if (message := inbox.get(timeout=0.1)[1]) is None:
                    raise air.error()
        backend.served = message.uris
        yield
    finally:
        end_all([air])


def run_node(
    experiment: Experiment, name: str, address: str | None, notify: Notify, interrupted: Interrupted
) -> None:
    """Run the node `name` in this process, with every other node that shares its radio."""
    backend = backend_for(experiment)
    backend.require_agents("agents", "`testbed run`, or another --backend")
    if name not in experiment.names:
        raise InputError(
            f"there is no node named {name!r}; the nodes are {', '.join(experiment.names)}"
        )
    backend.experiment = _with_its_steps(experiment)
    radio = transmitter_of(experiment, experiment.names.index(name))
    job = replace(_job(backend, address), nodes=[experiment.names[node] for node in radio.nodes])
    radios = Radios(backend_for(experiment, job.served).own_radios(radio.number))
    label, is_several = nodes_label(job.nodes), len(job.nodes) > 1
    try:
        # A virtual radio is reserved without being contacted, because it exists only once the
        # fusion center has started the simulated air, which may be later.
        with radios:
            radios.reserve(visit=not job.served)
            if is_several:
                log.info("%s share a radio, so this one command plays them all", label)
            log.info("%s: waiting for the fusion center at %s", label, job.address)
            try:
                node_role.run(job, notify, radios.or_stopped(interrupted))
            finally:
                if not job.served:
                    radios.turn_off()
    except RadioBusyError as error:
        hint = f"If a node {name} is running, its name is taken"
        if is_several:
            hint = (
                f"One `testbed node` plays all the nodes of a radio, so it may play {name} already"
            )
        raise RadioBusyError(f"{error}. {hint}") from None
    for text in [] if job.served else radios.closing_notes():
        log.info(text)
    radios.require_not_stopped()


def _with_its_steps(experiment: Experiment) -> Experiment:
    """Give the experiment with `steps` filled in from the length of its table or channel trace.

    The fusion center does the same, and refuses a node whose `steps` differs from its own. An
    experiment that sets `steps` is returned unchanged.
    """
    if experiment.steps:
        return experiment
    ends = []
    # The table or trace is skipped if it is not on this computer, since it may exist only on the
    # fusion center's.
    with suppress(InputError):
        ends.append(resolved_with_truth(experiment).steps)
    if experiment.simulator.channels.trace:
        from hil.channels.traces.trace import fit_to_trace

        ends.append(fit_to_trace(experiment).steps)
    return replace(experiment, steps=min(filter(None, ends), default=None))


def _job(backend: Backend, address: str | None) -> Job:
    experiment = backend.experiment
    # The user's code is packed and unpacked within this process, because that records the folder of
    # the user's modules.
    plugins.unpack(plugins.pack(experiment))
    address = address or experiment.fc.listen or DEFAULT_LISTEN
    port = host_and_port(address)[1] + _AIR_PORT
    job = Job(experiment=dumps(experiment), address=address, air_port=port, alone=True)
    served = backend.uris_from(port)
    return replace(job, served=served, returning=bool(served))
