"""What the scope sees in a moment, and the same in words."""

from typing import Literal

import msgspec

from hil.lab.check.antennas import snrs_in_words
from testbed.errors import printable

_HEADROOM = -3.0  # dBFS; a higher peak is close to clipping


class NodeSnapshot(msgspec.Struct, frozen=True):
    """One node's state, and its latest figures."""

    name: str
    state: Literal["locked", "joining", "missing"]
    reason: str = ""  # why the node is not locked
    snr: float | None = None  # dB: the SNR of the node's pilots
    offset: float | None = None  # Hz: the node's carrier minus the fusion center's
    pilots: list[tuple[float, float]] = []  # the latest pilots' I and Q, divided by their rms
    # With several antennas, `antenna_snrs` has the node's pilot SNR in dB at each, or None where it
    # is not heard. `snr` is then that of all the antennas together.
    antenna_snrs: list[float | None] = []


class AntennaSnapshot(msgspec.Struct, frozen=True):
    """One antenna's levels, which mean what those of `Snapshot` mean."""

    spectrum: list[float]
    rms: float
    peak: float
    clipped: float
    trouble: str = ""  # what is wrong with the antenna, as words that can follow "antenna 2"
    remedy: str = ""


class Snapshot(msgspec.Struct, frozen=True):
    """What the scope shows at one time. Its levels are of the antenna with the highest peak."""

    time: float  # s of air
    spectrum: list[float]  # dBFS in each bin of `hil.runs.views.spectrum.FREQUENCIES`
    rms: float  # dBFS
    peak: float  # dBFS, of I or Q
    clipped: float  # the share of the I and Q values that are at the ADC's limit
    nodes: list[NodeSnapshot]
    taken: float  # when this was measured, by `time.monotonic`, which all processes share
    antennas: list[AntennaSnapshot] = []  # empty with only one antenna


def state_in_words(node: NodeSnapshot, is_past: bool) -> str:
    """Give the node's state, such as "locked", or "was locked" if the view `is_past`."""
    return f"was {node.state}" if is_past else node.state


def level_in_words(snapshot: Snapshot | AntennaSnapshot) -> str:
    """Give the ADC's levels, and whether it clips."""
    verdict = "close to clipping" if snapshot.peak > _HEADROOM else "no clipping"
    if snapshot.clipped:
        verdict = (
            f"CLIPPING in {100 * snapshot.clipped:.3g}%: lower fc.rx_gain or the nodes' tx_gain"
        )
    return f"ADC rms {snapshot.rms:.0f} dBFS, peak {snapshot.peak:.0f} dBFS, {verdict}"


def node_in_words(node: NodeSnapshot) -> str:
    """Give a node's SNR and carrier offset as far as they are known, and why it is not locked."""
    each = snrs_in_words(node.antenna_snrs)
    parts = [] if node.snr is None else [f"pilot SNR {node.snr:.1f} dB{each}"]
    parts += [] if node.offset is None else [f"offset {node.offset / 1e3:+.2f} kHz"]
    return printable(", ".join(filter(None, [*parts, node.reason])))


def lines(snapshot: Snapshot, mark: str, is_stale: bool = False) -> list[str]:
    """The snapshot as lines for a terminal. `mark` is a note such as "simulated", or is empty."""
    width = max(len(node.name) for node in snapshot.nodes)
    rows = [
        f"  {node.name:<{width}}  {state_in_words(node, is_stale):<7}  {node_in_words(node)}"
        for node in snapshot.nodes
    ]
    when = f"{snapshot.time:.1f} s ({mark})" if mark else f"{snapshot.time:.1f} s"
    heading = f"{when}  {level_in_words(snapshot)}"
    antennas = []
    for number, antenna in enumerate(snapshot.antennas, start=1):
        antennas.append(f"  antenna {number}: {level_in_words(antenna)}")
        if antenna.trouble:
            antennas += [f"    It {antenna.trouble}.", f"    {antenna.remedy}."]
    return [f"STALE: {heading}" if is_stale else heading, *antennas, *rows]
