"""Compares the fusion center's antennas with each other, for the check and the scope."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from hil.lab.check.findings import AntennaFindings

_NOISIER = 4.8  # dB. A run warns of an antenna with so much more noise than another.
# An antenna that hears every node this many dB worse than another antenna is called weak.
_WEAK = 10.0
# An antenna that hears every node this many dB worse than another counts as disconnected.
_DEAF = 20.0
# Antennas are compared only if one of them hears some node with this pilot SNR in dB.
_CLEAR = 9.0
LEAST_SNR = -10.0  # dB. A pilot that is weaker at an antenna counts as not heard there.


class Trouble(NamedTuple):
    """What is wrong with one antenna."""

    kind: Literal["dead", "deaf", "weak", "noisy"]
    found: str  # the finding, in words that can follow "antenna 2"
    remedy: str

    @property
    def is_useless(self) -> bool:
        return self.kind in ("dead", "deaf")


def troubles(
    noises: Sequence[float | None], snrs: Sequence[Sequence[float | None]]
) -> list[Trouble | None]:
    """Give each antenna's trouble, or None for one that is in order.

    `noises` [antennas] are in dB on any common scale, and None for an antenna that gives not even
    noise. `snrs` [antennas, nodes] are the pilots' SNRs in dB, and None where a node is not heard.
    """
    deficits = _snr_deficits(snrs)
    # An input with no antenna on it has less noise than a connected one. Such deaf inputs are left
    # out when the lowest noise is sought, or every connected antenna would seem noisy.
    hearing = [
        x for x, less in zip(noises, deficits, strict=True) if x is not None and less < _DEAF
    ]
    quietest = min(hearing, default=math.inf)
    return [
        _trouble(None if noise is None else noise - quietest, deficit)
        for noise, deficit in zip(noises, deficits, strict=True)
    ]


def _snr_deficits(snrs: Sequence[Sequence[float | None]]) -> list[float]:
    """Give, for each antenna, the least dB by which it hears a node worse than the best one does.

    That is infinite if the antenna hears no node at all, and 0 if no antenna hears one clearly.
    """
    table = np.nan_to_num(np.array(snrs, float), nan=-math.inf, neginf=-math.inf)
    best = table.max(axis=0)  # each node's SNR at its best antenna
    if not (best > _CLEAR).any():
        return [0.0] * len(table)
    heard = np.isfinite(best)
    return (best[heard] - table[:, heard]).min(axis=1).tolist()


def useful(antennas: Sequence[AntennaFindings]) -> list[AntennaFindings]:
    """Leave out the antennas that are dead, or hear every node so badly that they hardly count."""
    live = [x for x in antennas if not x.is_dead]
    deficits = _snr_deficits([x.pilot_snrs for x in live])
    return [x for x, deficit in zip(live, deficits, strict=True) if deficit < _WEAK]


def snrs_in_words(snrs: Sequence[float | None]) -> str:
    """Give a node's SNRs in dB as " (by antenna 31, unheard)", or nothing if there are none."""
    each = ", ".join("unheard" if snr is None else f"{snr:.0f}" for snr in snrs)
    return f" (by antenna {each})" if each else ""


def _trouble(more_noise: float | None, deficit: float) -> Trouble | None:
    """Give one antenna's trouble, if any. `more_noise` is its noise in dB over the quietest
    antenna's, and `deficit` the dB by which its SNR falls short of the best antenna's."""
    if more_noise is None:
        remedy = "Its receiver is off or broken. Replug the radio, or lower fc.antennas"
        return Trouble("dead", "gives no signal and no noise", remedy)
    if more_noise > _NOISIER:
        remedy = "A run weights it down. Look for interference near it, or move it"
        return Trouble("noisy", f"has {more_noise:.0f} dB more noise than another", remedy)
    if deficit < _WEAK:
        return None
    found = "hears no node"
    if deficit < math.inf:
        found = f"hears each node at least {deficit:.0f} dB worse than another"
    remedy = "Check its cable and connector, or move it, as it may stand in a fade"
    if deficit < _DEAF:
        return Trouble("weak", found, f"It adds little. {remedy}")
    return Trouble("deaf", found, f"It adds nothing. {remedy}. Or lower fc.antennas")
