"""All that an agent gets from a radio: blocks of samples, and sticky flags.

Any method but `close` may raise RadioError. The object is then good only for `close`.
"""

import math
from typing import Protocol

import numpy as np

from testbed.arrays import Complex, Ints
from testbed.radio.capabilities import PLUTO

_POLL_TIME = 0.008  # s of samples between two polls of a radio's underflow or overflow flag


def poll_blocks(block_duration: float) -> int:
    """Give the number of blocks, of `block_duration` seconds each, between polls of a flag."""
    return math.ceil(_POLL_TIME / block_duration)


# This full scale, in counts, is a Pluto's. Only its driver and the simulated air use it, and other
# code asks a radio's Capabilities.
ADC_FULL_SCALE = PLUTO.full_scale
# An experiment's `tx_gain` has a Pluto's range and steps on every radio, so that a file and a
# host's limit keep their meaning. `Capabilities.tx_gain` may narrow the range.
LEAST_TX_GAIN = PLUTO.tx_gain[0]  # dB
TX_GAIN_STEP = 0.25  # dB


def round_tx_gain(gain: float) -> float:
    """Round to the nearest TX gain in dB that a Pluto has. A Pluto itself rounds toward 0 dB."""
    return round(gain / TX_GAIN_STEP) * TX_GAIN_STEP


def samples_of(iq: Ints, antennas: int = 1) -> Complex:
    """Convert integers that hold each antenna's I and Q in turn to complex64 [block], or [antennas,
    block] with several antennas."""
    samples = iq.reshape(-1).astype(np.float32).view(np.complex64)
    return samples if antennas == 1 else np.ascontiguousarray(samples.reshape(-1, antennas).T)


class TxRadio(Protocol):
    """A transmitter. It is opened configured and powered down."""

    def write(self, block: Complex) -> None:
        """Queue `air.block` samples, full scale 1.0 on I and Q; wait while the queue is full.

        The first write, and the first after `power_down`, powers up and starts a new stream.
        """

    def underflowed(self) -> bool:
        """Whether the queue has run dry. The answer is a hint, and may be a few blocks late.

        An agent asks after every block, so the answer must not wait for the radio.
        """

    def power_down(self) -> None:
        """End the stream, set the least gain and turn the LO off."""

    def close(self) -> None:
        """Power down if the radio still answers, and let go of it. Never raises."""


class RxRadio(Protocol):
    """A receiver. Its own transmitter stays off."""

    def read(self) -> Complex:
        """The next `air.block` samples, as complex64 on the scale of `Capabilities.full_scale`.

        They are [block], or [antennas, block] in C order if `fc.antennas` is more than 1.
        """

    def overflowed(self) -> bool:
        """Whether samples were dropped, perhaps in a block still to be read. Must not wait."""

    def close(self) -> None:
        """Let go of the radio. Never raises."""
