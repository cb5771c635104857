"""Books the energy that the nodes say they have sent."""

import math

from testbed.link.messages import Report

_MOST_AHEAD = 1024  # frames


class EnergyBook:
    """Reports come ahead of their frames, so each counts only once its frame has been received."""

    def __init__(self, nodes: int) -> None:
        self._due: dict[int, list[tuple[int, float]]] = {}  # by frame: node and energy
        self._sums = [0.0] * nodes

    def add(self, node: int, report: Report, frame: int) -> None:
        """`frame` is the last one received. A report of version 1 leaves the energy unknown."""
        energy = math.nan if report.energy is None else report.energy
        if report.frame <= frame:
            self._sums[node] += energy
        elif report.frame < frame + _MOST_AHEAD:
            self._due.setdefault(report.frame, []).append((node, energy))

    def advance(self, frame: int) -> None:
        for node, energy in self._due.pop(frame, ()):
            self._sums[node] += energy

    def take(self) -> list[float]:
        """[nodes]: what has been sent since the last call."""
        sums, self._sums = self._sums, [0.0] * len(self._sums)
        return sums
