"""Read an experiment: parse, apply overrides, build, check. Nothing that it names is opened."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from testbed.errors import InputError
from testbed.experiment.build import build, refusal
from testbed.experiment.keys import ROOT, KeyPath
from testbed.experiment.makes import MAKES
from testbed.experiment.overrides import apply, is_written
from testbed.experiment.random_nodes import draw_nodes, has_drawn_nodes
from testbed.experiment.rules import breaches, range_breaches
from testbed.experiment.scalars import as_choice
from testbed.experiment.schema import DEFAULT_RX_GAIN, KALMAN, POLICIES, Experiment, Location
from testbed.experiment.tree import MOST_BYTES, Item, Origin, parse
from testbed.experiment.writer import dumps
from testbed.inputs.text import read_text
from testbed.radio.uri import is_soapy, named_make


def template() -> str:
    """The built-in experiment, as the commented file that `testbed init` writes."""
    return Path(__file__).with_name("template.yaml").read_text(encoding="utf-8")


def load(path: Path | str | None, overrides: Sequence[str] = ()) -> Experiment:
    """Read a file, or with None the built-in experiment. Overrides are `KEY=VALUE` strings."""
    if path is None:
        return _read(template(), Origin("the built-in experiment", has_lines=False), overrides)
    path = Path(path)
    experiment = loads(read_text(path, MOST_BYTES), str(path), path.parent, overrides)
    return replace(experiment, location=Location(str(path.absolute().parent)))


def loads(
    text: str, name: str = "<text>", folder: Path | str | None = None, overrides: Sequence[str] = ()
) -> Experiment:
    """Read an experiment from text. Its paths start from `folder`, or the working directory."""
    return _read(text, Origin(name, None if folder is None else Path(folder)), overrides)


def override(experiment: Experiment, overrides: Sequence[str]) -> Experiment:
    """A copy of the experiment with KEY=VALUE overrides applied, and validated as a whole."""
    changed = _read(dumps(experiment), Origin("the experiment", has_lines=False), overrides)
    return replace(changed, location=experiment.location)


def _read(text: str, origin: Origin, overrides: Sequence[str]) -> Experiment:
    root = written = parse(text, origin)
    for change in overrides:
        root = apply(root, change)
    if root.is_null:
        raise InputError(f"{origin.name}: is empty; `testbed init` writes a file to start from")
    is_random = is_written(root, "random_nodes")
    experiment: Experiment = _with_drawn_nodes(root, written) if is_random else build(root, ROOT)
    experiment = replace(experiment, nodes=experiment.nodes[: experiment.node_count])
    if as_choice(experiment.filter.kind) == KALMAN:
        experiment = replace(experiment, filter=replace(experiment.filter, kind=KALMAN))
    if (kind := as_choice(experiment.policy.kind)) in POLICIES:
        experiment = replace(experiment, policy=replace(experiment.policy, kind=kind))
    experiment = _with_default_gain(experiment, root)
    for problem, *paths in breaches(experiment):
        raise refusal(_blamed(root, paths), paths[0], problem)
    return experiment


def _with_default_gain(experiment: Experiment, root: Item) -> Experiment:
    """Give the fusion center the default `rx_gain` of its make, if the gain was left out.

    A saved experiment states even the keys that were left out. Its gain of 50 dB therefore also
    counts as left out, when an override changes the make.
    """
    gain, is_stated = _find(root, ("fc", "rx_gain"))
    make, _ = _find(root, ("fc", "simulate_as" if experiment.uses_simulator else "radio"))
    is_meant = is_stated and (gain.origin.is_override or not make.origin.is_override)
    if is_meant or experiment.fc.rx_gain != DEFAULT_RX_GAIN:
        return experiment
    name: str = experiment.fc.simulate_as if experiment.uses_simulator else ""
    if not experiment.uses_simulator and is_soapy(uri := experiment.fc.radio or ""):
        with suppress(InputError):  # The rules refuse a bad URI, and give its place in the file.
            name = named_make(uri)
    default = MAKES[name].default_rx_gain if name in MAKES else DEFAULT_RX_GAIN
    return replace(experiment, fc=replace(experiment.fc, rx_gain=default))


def _with_drawn_nodes(root: Item, written: Item) -> Experiment:
    """Build an experiment that has `random_nodes`, and draw its nodes.

    `written` is the file before any override. It may have `nodes` as well, as a stored run does,
    but only if they are exactly those that `random_nodes` draws.
    """
    nodes, before = (_find(tree, ("nodes",)) for tree in (root, written))
    clash = is_written(root, "nodes") and nodes != before
    if is_written(written, "nodes") and is_written(written, "random_nodes"):
        names = ("seed", "nodes", "node_count", "random_nodes")
        part = written._replace(value={k: v for k, v in written.value.items() if k in names})
        stored = build(part, ROOT)
        clash = clash or any(range_breaches(stored)) or not has_drawn_nodes(stored)
    if clash:
        problem = "takes the place of `nodes`; give only one of the two"
        raise refusal(root.value["random_nodes"], ("random_nodes",), problem)
    experiment = build(root._replace(value=root.value | {"nodes": Item([], root.origin)}), ROOT)
    for problem, *paths in range_breaches(experiment):
        raise refusal(_blamed(root, paths), paths[0], problem)
    return replace(experiment, nodes=draw_nodes(experiment))


def _blamed(root: Item, paths: list[KeyPath]) -> Item:
    """Choose the YAML item whose place an error about the keys `paths` names.

    A key set by an override comes first, and then one that is written in the file.
    """
    found = [_find(root, path) for path in paths]
    written = [item for item, is_there in found if is_there]
    overridden = [item for item in written if item.origin.is_override]
    return (overridden or written or [found[0][0]])[0]


def _find(item: Item, path: KeyPath) -> tuple[Item, bool]:
    """Look up `path` in the YAML tree. Gives (its item, True), or if the key is not written, (the
    nearest written section above it, False)."""
    for step in path:
        try:
            item = item.value[step]
        except (LookupError, TypeError):
            return item, False
    return item, True
