"""The process that runs one radio's nodes on a host.

It is started before any run needs it, because imports are slow on a small computer.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

from hil.backends.remote.bundle import values_of
from hil.launch import node_role
from hil.process.jobs import Impair, Job
from hil.process.progress import Interrupted, Notify
from testbed.experiment import loads
from testbed.inputs.recorded import hand_over
from testbed.release import release


def prepare() -> None:
    """Import the radio's libraries, which is slow, before the process is given a job."""
    release()
    with suppress(ImportError, OSError, AttributeError):  # A missing libiio is reported later.
        import_module("testbed.radio.pluto.library").load_adi()


def run(
    job: Job, notify: Notify, interrupted: Interrupted, impairment: Callable[[int], Impair | None]
) -> None:
    """Do a host's job: run the nodes of one radio, or test that radio."""
    if job.selftest:
        from hil.lab.selftest import role

        role.run(job, notify, interrupted)
        return
    if job.table:
        experiment = loads(job.experiment)
        hand_over(values_of(job.table, experiment, experiment.names.index(job.nodes[0])))
    node_role.run(job, notify, interrupted, impairment)
