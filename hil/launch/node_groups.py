"""Divides the nodes among processes.

The nodes of one radio are always in one process. In lockstep several radios share a process too,
each running while the others wait for the simulated air. Nothing is ever late in lockstep, so the
sharing changes no result. It saves the switches between processes, which cost a node three times
its own work, and it saves memory and imports.
"""

import os
from itertools import chain

from testbed.experiment import Experiment
from testbed.experiment.sharing import transmitters

_MOST_NODES = 64  # the most nodes in a process, so that `select` can watch all their sockets


def cores() -> int:
    """Give the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def node_groups(experiment: Experiment) -> list[list[str]]:
    """Divide the nodes among processes, and give the nodes' names for each process."""
    names = experiment.names
    radios = [[names[node] for node in radio.nodes] for radio in transmitters(experiment)]
    may_die = any(fault.kind in ("node-dies", "any") for fault in experiment.simulator.faults)
    if not experiment.in_lockstep or may_die or any(node.sensor for node in experiment.nodes):
        return radios
    count = max(min(cores() - 2, len(names) // 4), -(-len(names) // _MOST_NODES))
    return [list(chain(*radios[i::count])) for i in range(min(count, len(radios)))]
