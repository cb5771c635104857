"""The one part of an experiment that is not in its file."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Location:
    """Where an experiment's file lies, so that the user's modules beside it can be found.

    It is not a key. It is never written to a file, so a stored run cannot point at code, and it is
    ignored when two experiments are compared.
    """

    folder: str | None = field(default=None, compare=False)
