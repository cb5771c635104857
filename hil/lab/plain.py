"""The experiment that the lab's tools run: the user's bench, with none of the user's code."""

from contextlib import suppress

from msgspec.structs import replace

from hil.backends import backend_for
from hil.backends.base import Backend
from hil.launch.run import prepared
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES, FilterSettings
from testbed.inputs.recorded import resolved

_NEVER = 1e6  # s: the lock timeout, since a node that does not lock is a finding


def streaming_backend(experiment: Experiment, lacking: str) -> Backend:
    """Give the backend on which the check or the scope streams with this experiment's bench.

    Bad input is found here, and no radio is touched. `lacking` names what `model` does not have.
    """
    backend = backend_for(experiment)
    backend.require_agents(lacking, "--backend radios, virtual or loopback")
    backend.experiment = replace(prepared(without_user_code(experiment)), steps=None)
    return backend


def without_user_code(experiment: Experiment) -> Experiment:
    """Give the same bench with no user code and no step limit, tracking a generated process."""
    policy, process = experiment.policy, experiment.process
    # The table of readings is needed only to learn whether theta is real. It may be on another
    # host, so a failure to read it is ignored.
    with suppress(InputError):
        process = resolved(experiment).process
    return replace(
        experiment,
        steps=None,
        process=replace(process, source=None, readings=None, column=None, by=None),
        filter=FilterSettings(),
        # Coherent access also measures all that is needed to judge orthogonal access.
        air=replace(experiment.air, access="coherent"),
        policy=policy if policy.kind in POLICIES else replace(policy, kind="sum-power", options={}),
        fc=replace(experiment.fc, lock_timeout=_NEVER),
        nodes=tuple(replace(node, sensor=None) for node in experiment.nodes),
    )
