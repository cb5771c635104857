"""The stream that the radios' times for an attribute and a block allow."""

import math

from hil.check import limits
from hil.check.findings import Findings, Radio
from testbed.experiment.schema import Air
from testbed.radio.interface import poll_blocks


def times_of(radios: list[Radio], air: Air, findings: Findings) -> tuple[float, float]:
    """The longest attribute time and block time of `radios`, in seconds."""
    blocks = [radio.block_time or 0.0 for radio in radios]
    if not (findings.overflows or any(node.underflows for node in findings.nodes)):
        # So slow a radio would have slipped. An emulator that waits for us made no backlog.
        blocks = [time for time in blocks if time < 0.9 * air.block / air.sample_rate]
    attributes = [radio.attribute_time or 0.0 for radio in radios]
    return max(attributes, default=0.0), max(blocks, default=0.0)


def load(attribute_time: float, block_time: float, duration: float) -> float:
    """The share of a block's `duration` that its transfer and the polls of the flag take."""
    return (block_time + attribute_time / poll_blocks(duration)) / duration


def least_buffers(attribute_time: float, block_time: float, duration: float) -> int:
    """The transmit queue that lasts through a hiccup of the host, a poll and a transfer."""
    return 1 + math.ceil((limits.HICCUP + attribute_time + block_time) / duration)
