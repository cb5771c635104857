"""Where a bench's radios are. A radio may come back elsewhere, and its campaign must go on."""

from collections.abc import Iterable

from msgspec.structs import replace

from testbed.experiment import Experiment, dumps


def wherever(experiment: Experiment) -> str:
    """As YAML, without the keys that only say where the radios are and how long to wait."""
    fc = replace(experiment.fc, radio=None, listen=None, feed=None, connect_timeout=1.0)
    nodes = tuple(replace(node, radio=None, host=None) for node in experiment.nodes)
    return dumps(replace(experiment, fc=fc, nodes=nodes))


def places(experiments: Iterable[Experiment]) -> dict[str, str]:
    """The address of each radio, by its key. A key that is varied has several."""
    found: dict[str, set[str]] = {}
    for experiment in (x for x in experiments if not x.uses_simulator):
        found.setdefault("fc.radio", set()).add(str(experiment.fc.radio))
        for node in experiment.nodes:
            place = f"{node.radio}" + f" on {node.host}" * bool(node.host)
            found.setdefault(f"nodes.{node.name}.radio", set()).add(place)
    return {key: " or ".join(sorted(each)) for key, each in found.items()}


def moves(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """A warning for each of the `places` that has changed."""
    return [
        f"{key} was {before[key]} for the earlier runs, and then {place}. If that is another "
        "radio, the results mix the two"
        for key, place in now.items()
        if before.get(key, place) != place
    ]
