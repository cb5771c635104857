"""Prints the scope's figures and messages, and never waits for the terminal."""

import os
import shutil
import threading

from hil.process.terminal import LineWriter


class Printer:
    """Prints the scope's figures and messages without blocking on the terminal. Any thread may call
    its methods."""

    def __init__(self, output: LineWriter, errors: LineWriter) -> None:
        self.output, self._errors = output, errors
        self.is_terminal = os.isatty(output.descriptor)
        self._replaceable = 0  # how many of the terminal's last lines are rows of figures
        self._told: set[str] = set()
        self._lock = threading.Lock()

    def say(self, line: str) -> None:
        """Print a line that stays on standard output."""
        with self._lock:
            self._replaceable = 0
            self.output.write(line)

    def tell(self, line: str) -> None:
        """Print a message on standard error, unless it has been printed before."""
        with self._lock:
            if line not in self._told:
                self._told.add(line)
                self._replaceable = 0
                self._errors.write(line)

    def rows(self, rows: list[str]) -> None:
        """Print rows of figures. On a terminal that has room for them, they replace the last."""
        columns, height = self._size()
        with self._lock:
            back, self._replaceable = self._replaceable, 0
            if self.is_terminal and len(rows) < height:
                rows = [row[: columns - 1] for row in rows]
                self._replaceable = len(rows)
            erase = f"\x1b[{back}F\x1b[J" if back else ""
            self.output.write(erase + "\n".join(rows))

    def _size(self) -> os.terminal_size:
        """The terminal's size. Standard output itself is a pipe by now, and cannot tell it."""
        try:
            columns, height = os.get_terminal_size(self.output.descriptor)
        except OSError:
            columns = height = 0
        return shutil.get_terminal_size((columns or 80, height or 24))
