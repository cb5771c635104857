"""The one part of an experiment that is not in its file."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Location:
    """Where an experiment's file lies, so that the user's modules beside it can be found.

    This is no key: it is never written, so a stored run cannot point at code, and never compared.
    """

    folder: str | None = field(default=None, compare=False)
