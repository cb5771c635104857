"""The table of keys in docs/experiment.md. `python -m testbed.experiment.reference` prints it."""

from msgspec import NODEFAULT

from testbed.experiment.keys import Key, all_keys
from testbed.experiment.scalars import describe_range
from testbed.experiment.writer import format_value

_KINDS = {str: "text", int: "whole", float: "number", complex: "complex", bool: "true, false"}


def key_table() -> str:
    rows = [_row(name, key) for name, key in all_keys() if key.meaning]
    return "\n".join(["| Key | Unit | Default | Values | Meaning |", "|---" * 5 + "|", *rows])


def _row(name: str, key: Key) -> str:
    default = "required" if key.default is NODEFAULT else f"`{format_value(key.default, key)}`"
    kind = "path" if key.path else _KINDS.get(key.kind, "list" if key.kind is tuple else "section")
    values = ", ".join(key.choices) or ", ".join(filter(None, [kind, describe_range(key)]))
    meaning = key.meaning.replace("<", "&lt;").replace("*", r"\*").replace("|", r"\|")
    return f"| `{name}` | {key.unit} | {default} | {values} | {meaning} |"


if __name__ == "__main__":
    print(key_table())
