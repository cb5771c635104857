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
    pilots: list[tuple[float, float]] = []  # the latest, over their rms size


class Sight(msgspec.Struct, frozen=True):
    time: float  # s of air
    spectrum: list[float]  # dBFS in each bin of `hil.lab.check.levels.FREQUENCIES`
    rms: float  # dBFS
    peak: float  # dBFS, of either part
    clipped: float  # the share of the samples' parts
    nodes: list[NodeSight]


def level_in_words(sight: Sight) -> str:
    verdict = "close to clipping" if sight.peak > _HEADROOM else "no clipping"
    if sight.clipped:
        verdict = f"CLIPPING in {100 * sight.clipped:.3g}%: lower fc.rx_gain or the nodes' tx_gain"
    return f"ADC rms {sight.rms:.0f} dBFS, peak {sight.peak:.0f} dBFS, {verdict}"


def node_in_words(node: NodeSight) -> str:
    parts = [] if node.snr is None else [f"pilot SNR {node.snr:.1f} dB"]
    parts += [] if node.offset is None else [f"offset {node.offset / 1e3:+.2f} kHz"]
    return printable(", ".join(filter(None, [*parts, node.reason])))


def lines(sight: Sight, mark: str) -> list[str]:
    """The form for a terminal."""
    width = max(len(node.name) for node in sight.nodes)
    rows = [f"  {x.name:<{width}}  {x.state:<7}  {node_in_words(x)}" for x in sight.nodes]
    when = f"{sight.time:.1f} s ({mark})" if mark else f"{sight.time:.1f} s"
    return [f"{when}  {level_in_words(sight)}", *rows]
