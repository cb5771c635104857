"""All that a node on a host is given for a run: settings and numbers, and no path or code."""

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
from testbed.inputs.recorded import table_of

_TYPES = {b"r": np.dtype("<f8"), b"c": np.dtype("<c16")}

S = TypeVar("S", bound=Section)


class Parcel(msgspec.Struct, frozen=True):
    experiment: str  # YAML
    table: bytes  # a letter for the type, and the node's value for each step; or nothing


def parcel_for(experiment: Experiment, index: int) -> bytes:
    """The settings and readings of the node with that index, from a `prepared` experiment."""
    node, data = experiment.nodes[index], b""
    if not node.sensor and (table := table_of(experiment)):
        values = table.values if table.values.ndim == 1 else table.values[:, index]
        letter = b"c" if np.iscomplexobj(values) else b"r"
        if len(values) > (most := MOST_TABLE_BYTES // _TYPES[letter].itemsize):
            raise InputError(
                f"node {node.name}: a host takes a table of at most {most} rows, and this run has "
                f"{len(values)} steps. Set `steps` to that or fewer"
            )
        data = letter + values.astype(_TYPES[letter]).tobytes()
    return msgspec.msgpack.encode(Parcel(dumps(confined(experiment)), data))


def values_of(table: bytes) -> np.ndarray:
    """The node's value for each step, from the bytes of a parcel's table."""
    kind = _TYPES.get(table[:1])
    if (
        kind is None
        or not 1 < len(table) <= MOST_TABLE_BYTES + 1
        or len(table) % kind.itemsize != 1
    ):
        raise InputError("the table that was sent is malformed")
    return np.frombuffer(table[1:], kind)


def needs_of(experiment: Experiment, index: int) -> Needs:
    node, air = experiment.nodes[index], experiment.air
    return Needs(node.tx_gain, air.carrier, air.sample_rate, node.sensor)


def confined(experiment: Experiment) -> Experiment:
    """The experiment without any path, policy or estimator, as a host may be given it.

    The null device stands for the table, whose numbers come in the parcel.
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
