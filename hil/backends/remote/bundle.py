"""Packs the settings and readings that a host gets for a run, with no file paths and no code."""

import os
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from hil.backends.remote.orders import MOST_TABLE_BYTES, Needs
from testbed.errors import InputError
from testbed.experiment import Experiment, dumps
from testbed.experiment.keys import keys_of
from testbed.experiment.schema import FilterSettings, PolicySettings, Section
from testbed.experiment.sharing import nodes_label, transmitter_of
from testbed.inputs.recorded import table_of

_TYPES = {b"r": np.dtype("<f8"), b"c": np.dtype("<c16")}

S = TypeVar("S", bound=Section)


class Bundle(msgspec.Struct, frozen=True):
    """The settings and readings that a host is sent for the nodes of one radio."""

    experiment: str  # the experiment, as YAML
    # `table` holds the nodes' readings: b"r" (real) or b"c" (complex), and then each step's value
    # for each node. It is empty if the run has no table.
    table: bytes
    selftest: bool = False  # whether to test the radio, instead of running its nodes


def bundle_for(experiment: Experiment, index: int, selftest: bool = False) -> bytes:
    """Encode the Bundle (settings and readings) that a host gets for the radio of node `index`.

    The experiment must have been through `hil.launch.run.prepared`.
    """
    indices, data = list(transmitter_of(experiment, index).nodes), b""
    nodes = [experiment.nodes[i] for i in indices]
    if not all(node.sensor for node in nodes) and (table := table_of(experiment)):
        values = table.values if table.values.ndim == 1 else table.values[:, indices]
        letter = b"c" if np.iscomplexobj(values) else b"r"
        if len(values) > (most := MOST_TABLE_BYTES // _TYPES[letter].itemsize // values[0].size):
            raise InputError(
                f"{nodes_label([node.name for node in nodes])}: a host takes a table of at most "
                f"{most} rows, and this run has {len(values)} steps. Set `steps` to that or fewer"
            )
        data = letter + values.astype(_TYPES[letter]).tobytes()
    return msgspec.msgpack.encode(Bundle(dumps(confined(experiment)), data, selftest))


def values_of(table: bytes, experiment: Experiment, index: int) -> np.ndarray:
    """Decode the table that a host was sent for the radio of node `index`. Give readings
    [steps, nodes], or a source [steps].

    Only that radio's nodes have real columns. The other nodes' columns repeat the first, and are
    never read.
    """
    nodes = transmitter_of(experiment, index).nodes
    columns = len(nodes) if experiment.process.readings else 1
    kind = _TYPES.get(table[:1])
    if (
        kind is None
        or not 1 < len(table) <= MOST_TABLE_BYTES + 1
        or len(table) % (columns * kind.itemsize) != 1
    ):
        raise InputError("the table that was sent is malformed")
    values = np.frombuffer(table[1:], kind)
    if not experiment.process.readings:
        return values
    if columns == 1:
        return np.broadcast_to(values[:, None], (len(values), len(experiment.nodes)))
    picks = [nodes.index(i) if i in nodes else 0 for i in range(len(experiment.nodes))]
    return values.reshape(-1, columns)[:, picks]


def needs_of(experiment: Experiment, index: int) -> Needs:
    """Give what node `index` asks of its host, for the host to check against its limits."""
    node, air = experiment.nodes[index], experiment.air
    return Needs(node.tx_gain, air.carrier, air.sample_rate, node.sensor, node.program)


def confined(experiment: Experiment) -> Experiment:
    """Give the experiment as a host may have it, without any file path, policy or estimator.

    A table's path becomes the null device, because its numbers are sent separately.
    """
    bare, process = _without_paths(experiment), experiment.process
    tables = {key: os.devnull for key in ("source", "readings") if getattr(process, key)}
    return replace(
        bare,
        process=replace(bare.process, **tables),
        policy=PolicySettings(),
        filter=FilterSettings(),
    )


def _without_paths(section: S) -> S:
    changes: dict[str, Any] = {}
    for name, key in keys_of(type(section)).items():
        value = getattr(section, name)
        if key.path:
            changes[name] = None
        elif isinstance(value, Section):
            changes[name] = _without_paths(value)
        elif key.kind is tuple and key.item.is_section:
            changes[name] = tuple(map(_without_paths, value))
    return replace(section, **changes)
