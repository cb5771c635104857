"""The first half of `bench.ask`: the nodes' programs make their vectors, and agree on a layout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hil.studies.sums.calls import ProgramOrder, Replies
from hil.studies.sums.inputs import require_length
from testbed.errors import InputError, MessageError, RunError, UserCodeError, short
from testbed.experiment import Experiment
from testbed.link import programs
from testbed.link.messages import Call
from testbed.link.programs import MOST_ORDER, Arrange, Done, Failed, Greet, Made, Make
from testbed.recording.format import Event
from testbed.vectors import as_arrays, shared_layout

_MOST_NAMED = 5  # different failures in one message


class ProgramError(UserCodeError, RunError):
    """A call has failed for want of a program's vector. The bench stays usable."""


class Prepared(NamedTuple):
    """A call of `ask` whose vectors the nodes' programs have made, and which is ready to be
    summed."""

    call: Call
    shape: tuple[int, ...] | None  # the shape of each program's array, or None for dicts
    # `warnings` are about the nodes that are left out. Each node and reason is warned of only once.
    warnings: list[Event]


class Programs:
    """The nodes' programs, as a bench sees them."""

    def __init__(self, experiment: Experiment) -> None:
        self._names = experiment.names
        self._nodes = [i for i, node in enumerate(experiment.nodes) if node.program]
        self._warned: set[tuple[int, str]] = set()

    def require_loaded(self, run: Callable[[ProgramOrder], Replies]) -> None:
        """Wait until the programs are loaded. Raises ProgramError if one cannot be."""
        failures: dict[int, str] = {}
        if self._nodes:
            _give(Greet(), Done, run, self._nodes, False, failures)
        if failures:
            raise ProgramError(self._listed(failures))

    def order(self, number: int, message: Any) -> bytes:
        """Give the order that carries the user's `message` in a call. Raises InputError."""
        if lacking := [name for i, name in enumerate(self._names) if i not in self._nodes]:
            raise InputError(
                f"`ask` needs a program on every node, and node {lacking[0]} has none. Set "
                "nodes.*.program to your MODULE:CLASS, or give the vectors to `sum`"
            )
        arrays = as_arrays("message", message)
        size = sum(array.nbytes for array in arrays.values())
        if size > MOST_ORDER or len(order := programs.encode(Make.of(number, arrays))) > MOST_ORDER:
            raise InputError(
                f"the message has {size / 2**20:,.0f} MiB, and must have under {MOST_ORDER >> 20}"
            )
        return order

    def prepare(
        self,
        run: Callable[[ProgramOrder], Replies],
        number: int,
        order: bytes,
        weights: np.ndarray,
        partial: bool,
    ) -> Prepared:
        """Have the programs make and arrange their vectors. Raises ProgramError."""
        failures: dict[int, str] = {}
        made = _give(order, Made, run, self._nodes, partial, failures)
        self._require_enough(failures, partial)
        nodes, sizes = list(made), np.zeros(len(self._names))
        try:
            names = [f"node {self._names[node]}'s result" for node in nodes]
            described = [made[node].entries for node in nodes]
            layout, sizes[nodes] = shared_layout(described, weights[nodes], names)
            length, is_complex = sum(x.length for x in layout), any(x.is_complex for x in layout)
            require_length(length, is_complex, len(self._names))
        except InputError as error:
            raise ProgramError(str(error)) from None
        sizes[sizes < 1e-12] = 0.0  # So small a vector is lost in the others' rounding.

        parts = [(x.real, x.imag) for x in weights.astype(complex).tolist()]
        _give(Arrange(number, layout, parts, sizes.tolist()), Done, run, nodes, partial, failures)
        self._require_enough(failures, partial)
        warnings = []
        for node, reason in failures.items():
            sizes[node] = 0.0
            if (node, reason) not in self._warned:
                self._warned.add((node, reason))
                text = f"call {number} leaves it out: {reason}"
                warnings.append(Event.warning("program_left_out", text, self._names[node]))
        is_plain = layout[0].key is None
        call = Call(
            number,
            2 * length if is_complex else length,
            tuple(sizes.tolist()),
            layout[0].rms if is_plain else 1.0,
            is_complex,
            absent=tuple(sorted(failures)),
            entries=() if is_plain else layout,
        )
        return Prepared(call, layout[0].shape if is_plain else None, warnings)

    def _require_enough(self, failures: dict[int, str], partial: bool) -> None:
        if len(failures) == len(self._nodes):
            raise ProgramError(self._listed(failures))
        if failures and not partial:
            remedy = "With partial=True, the sum leaves such a node out"
            raise ProgramError(f"{self._listed(failures)}\n{remedy}")

    def _listed(self, failures: dict[int, str]) -> str:
        """Give a line for each different reason, with the nodes that it holds for."""
        by_reason: dict[str, list[str]] = {}
        for node, reason in sorted(failures.items()):
            by_reason.setdefault(reason, []).append(self._names[node])
        lines = [
            f"{'nodes' if names[1:] else 'node'} {short(', '.join(names))}: {reason}"
            for reason, names in by_reason.items()
        ]
        if len(lines) > _MOST_NAMED:
            lines[_MOST_NAMED:] = [f"and {len(lines) - _MOST_NAMED} more failures"]
        return "\n".join(lines)


def _give(
    order: programs.Order | bytes,
    expected: type[Done | Made],
    run: Callable[[ProgramOrder], Replies],
    nodes: list[int],
    partial: bool,
    failures: dict[int, str],
) -> dict[int, Any]:
    """Give an order to the `nodes`. Returns the `expected` replies, and adds to `failures`."""
    replies = run(
        ProgramOrder(nodes, partial, order if isinstance(order, bytes) else programs.encode(order))
    )
    good = {}
    for node in nodes:
        try:
            reply = programs.decode(replies[node], expected | Failed)
        except MessageError as error:
            reply = Failed(f"it sent {error}")
        if isinstance(reply, Failed):
            failures[node] = short(reply.reason, 2000)  # A host may have sent any text.
        else:
            good[node] = reply
    return good
