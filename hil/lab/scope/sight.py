"""What the scope sees in a moment, and the same in words."""

from typing import Literal

import msgspec

from testbed.errors import printable

_HEADROOM = -3.0  # dBFS; a higher peak is close to clipping


class NodeSight(msgspec.Struct, frozen=True):
    name: str
    state: Literal["locked", "joining", "missing"]
    reason: str = ""  # why it is not locked
    snr: float | None = None  # dB, of its pilots
    offset: float | None = None  # Hz, of its carrier from the fusion center's
    pilots: list[tuple[float, float]] = []  # the latest, divided by their rms


class Sight(msgspec.Struct, frozen=True):
    time: float  # s of air
    spectrum: list[float]  # dBFS in each bin of `hil.runs.views.spectrum.FREQUENCIES`
    rms: float  # dBFS
    peak: float  # dBFS, of either part
    clipped: float  # the share of the samples' parts
    nodes: list[NodeSight]
    taken: float  # by `time.monotonic`, which all the processes of a machine share


def state_in_words(node: NodeSight, is_past: bool) -> str:
    """The node's state, which must not pass for the present one if the sight `is_past`."""
    return f"was {node.state}" if is_past else node.state


def level_in_words(sight: Sight) -> str:
    verdict = "close to clipping" if sight.peak > _HEADROOM else "no clipping"
    if sight.clipped:
        verdict = f"CLIPPING in {100 * sight.clipped:.3g}%: lower fc.rx_gain or the nodes' tx_gain"
    return f"ADC rms {sight.rms:.0f} dBFS, peak {sight.peak:.0f} dBFS, {verdict}"


def node_in_words(node: NodeSight) -> str:
    parts = [] if node.snr is None else [f"pilot SNR {node.snr:.1f} dB"]
    parts += [] if node.offset is None else [f"offset {node.offset / 1e3:+.2f} kHz"]
    return printable(", ".join(filter(None, [*parts, node.reason])))


def lines(sight: Sight, mark: str, is_stale: bool = False) -> list[str]:
    """The sight as lines for a terminal. `mark` is a note such as "simulated", or is empty."""
    width = max(len(node.name) for node in sight.nodes)
    rows = [
        f"  {node.name:<{width}}  {state_in_words(node, is_stale):<7}  {node_in_words(node)}"
        for node in sight.nodes
    ]
    when = f"{sight.time:.1f} s ({mark})" if mark else f"{sight.time:.1f} s"
    heading = f"{when}  {level_in_words(sight)}"
    return [f"STALE: {heading}" if is_stale else heading, *rows]
