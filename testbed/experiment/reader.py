"""Read an experiment: parse, apply overrides, build, check. Nothing that it names is opened."""

from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from testbed.errors import InputError
from testbed.experiment.build import build, refusal
from testbed.experiment.keys import ROOT, Trail
from testbed.experiment.overrides import apply
from testbed.experiment.rules import breaches
from testbed.experiment.scalars import as_choice
from testbed.experiment.schema import POLICIES, Experiment
from testbed.experiment.tree import MOST_BYTES, Item, Origin, parse
from testbed.experiment.writer import dumps
from testbed.inputs.text import read_text


def template() -> str:
    """The built-in experiment, as the commented file that `testbed init` writes."""
    return Path(__file__).with_name("template.yaml").read_text(encoding="utf-8")


def load(path: Path | str | None, overrides: Sequence[str] = ()) -> Experiment:
    """Read a file, or with None the built-in experiment. Overrides are `KEY=VALUE` strings."""
    if path is None:
        return _read(template(), Origin("the built-in experiment", has_lines=False), overrides)
    path = Path(path)
    return loads(read_text(path, MOST_BYTES), str(path), path.parent, overrides)


def loads(
    text: str, name: str = "<text>", folder: Path | str | None = None, overrides: Sequence[str] = ()
) -> Experiment:
    """Read text. Its paths start from `folder`, else from the working directory."""
    return _read(text, Origin(name, None if folder is None else Path(folder)), overrides)


def override(experiment: Experiment, overrides: Sequence[str]) -> Experiment:
    """A changed copy, validated as a whole."""
    return _read(dumps(experiment), Origin("the experiment", has_lines=False), overrides)


def _read(text: str, origin: Origin, overrides: Sequence[str]) -> Experiment:
    root = parse(text, origin)
    for change in overrides:
        root = apply(root, change)
    if root.is_null:
        raise InputError(f"{origin.name}: is empty; `testbed init` writes a file to start from")
    experiment: Experiment = build(root, ROOT)
    if (kind := as_choice(experiment.policy.kind)) in POLICIES:
        experiment = replace(experiment, policy=replace(experiment.policy, kind=kind))
    for problem, *trails in breaches(experiment):
        raise refusal(_blamed(root, trails), trails[0], problem)
    return experiment


def _blamed(root: Item, trails: list[Trail]) -> Item:
    """Of the keys in a breach, one that was overridden, else one that is written."""
    found = [_find(root, trail) for trail in trails]
    written = [item for item, is_written in found if is_written]
    overridden = [item for item in written if item.origin.is_override]
    return (overridden or written or [found[0][0]])[0]


def _find(item: Item, trail: Trail) -> tuple[Item, bool]:
    """The key's item and True, or the nearest section that is written and False."""
    for step in trail:
        try:
            item = item.value[step]
        except (LookupError, TypeError):
            return item, False
    return item, True
