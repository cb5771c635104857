"""What each radio takes for an attribute and a block, and the stream that this allows."""

import math
from contextlib import suppress

from msgspec.structs import replace

from hil.check import limits
from hil.check.findings import Findings, Radio
from testbed.errors import RadioError
from testbed.experiment import Experiment
from testbed.experiment.schema import Air
from testbed.radio.interface import poll_blocks

_BUFFERS = 10  # so that eight blocks can be timed, none of which waits for the air


def time_radios(experiment: Experiment, radios: list[Radio]) -> None:
    """Fill in the times, one radio after another. No transmitter is switched on."""
    if experiment.backend == "loopback":
        for radio in radios:
            radio.attribute_time, radio.block_time = experiment.usb_times
        return
    from testbed.radio.pluto import PlutoRx, PlutoTx

    air, fc = replace(experiment.air, tx_buffers=_BUFFERS, rx_buffers=_BUFFERS), radios[0]
    with suppress(RadioError):  # the streams meet the same failure, and report it
        with PlutoRx(fc.uri, air, experiment.fc.rx_gain, fc.label) as rx:
            fc.attribute_time, fc.block_time = rx.usb_times()
        for radio, node in zip(radios[1:], experiment.nodes, strict=True):
            with PlutoTx(radio.uri, air, node.tx_gain, radio.label) as tx:
                radio.attribute_time, radio.block_time = tx.usb_times()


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
