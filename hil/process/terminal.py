"""The lines that a command prints while it works."""

import shutil
import sys
from contextlib import suppress


def tell(line: str, stays: bool = True) -> None:
    """Print a line on standard error. On a terminal the next replaces one that does not stay."""
    with suppress(OSError):  # A closed terminal must not end a run.
        if sys.stderr.isatty():
            text = f"{line}\n" if stays else line[: shutil.get_terminal_size().columns - 1]
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)
        elif line:
            print(line, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    """Such as "45 s", "12 min" or "3 h 5 min"."""
    if seconds < 120:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
