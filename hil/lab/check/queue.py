"""Chooses the transmit queue. A long one outlasts stalls, but its delay costs coherence."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from hil.lab.check import thresholds
from hil.lab.check.diagnose import Cause, Diagnosis
from hil.lab.check.findings import Findings, NodeFindings, Radio
from testbed.access import SCHEMES
from testbed.experiment import Experiment
from testbed.experiment.makes import MAKES
from testbed.experiment.schema import Air
from testbed.experiment.sharing import transmitters
from testbed.frame import Layout
from testbed.radio.interface import poll_blocks

MOST_BLOCK = 65536
_MOST_BUFFERS = 16  # the most buffers to recommend; larger blocks then do with less work
_LEAST_DURATION = 0.004  # s: the shortest block to recommend, as small blocks tax the host


def times_of(radios: list[Radio], air: Air, findings: Findings) -> tuple[float, float]:
    """Give the longest attribute time and block time of `radios`, in seconds."""
    blocks = [radio.block_time or 0.0 for radio in radios]
    if not (findings.overflows or any(node.underflows for node in findings.nodes)):
        # A real radio that needed a block's whole duration would have slipped. Such a time comes
        # from a virtual radio that waits for its client, and is left out.
        blocks = [time for time in blocks if time < 0.9 * air.block / air.sample_rate]
    attributes = [radio.attribute_time or 0.0 for radio in radios]
    return max(attributes, default=0.0), max(blocks, default=0.0)


def usb_times_of(radios: list[Radio], air: Air, findings: Findings) -> tuple[float, float]:
    """Give the longest attribute time and block time of `radios` in seconds. For a radio whose USB
    carries both directions at once, the two directions' times are added."""
    both = [times_of([radio], air, findings) for radio in findings.radios if radio.both_ways]
    attribute, block = times_of(radios, air, findings)
    if not any(radio.both_ways for radio in radios):
        return attribute, block
    return max(attribute, sum(x[0] for x in both)), max(block, sum(x[1] for x in both))


def usb_load(attribute_time: float, block_time: float, duration: float) -> float:
    """The share of a block's `duration` that its transfer and the polls of the flag take."""
    return (block_time + attribute_time / poll_blocks(duration)) / duration


def least_buffers(attribute_time: float, block_time: float, duration: float) -> int:
    """Give the fewest transmit buffers that outlast a host's hiccup, a poll and a transfer."""
    return 1 + math.ceil((thresholds.HICCUP + attribute_time + block_time) / duration)


def buffered_radios(experiment: Experiment, findings: Findings) -> list[Radio]:
    """Give the transmitting radios whose queues `air.tx_buffers` sets."""
    each = zip(findings.radios[1:], transmitters(experiment), strict=False)
    return [radio for radio, sender in each if not findings.nodes[sender.nodes[0]].tx_queue]


def queued_samples(node: NodeFindings, block: int, buffers: int) -> int:
    """Give how many samples wait in a node's transmit queue while it makes its next block.

    A USRP has a queue inside the radio and one on the host. `buffers` can lengthen the second, but
    is not known to shorten it.
    """
    in_radio = MAKES[node.kind].radio_queue if node.kind in MAKES else 0
    return max(node.tx_queue, in_radio + (buffers - 1) * block)


class Queue(NamedTuple):
    """A transmit queue of `buffers` blocks of `block` samples, with its benefit and its cost."""

    block: int
    buffers: int
    outlasts: float  # s: the longest stall of a node's host that leaves no gap
    cost: float | None  # the coherence lost to the queue's delay; None if that is not known


class Queues:
    """The queues that a bench could have at the sample rate `rate`.

    Some radios, such as a USRP, have a long queue that `air.tx_buffers` cannot shorten.
    """

    def __init__(
        self, experiment: Experiment, findings: Findings, diagnosis: Diagnosis, rate: float
    ) -> None:
        self._air, self._nodes, self._rate = experiment.air, findings.nodes, rate
        self._diagnosis, self._costs = diagnosis, findings.delay_costs
        self._times = usb_times_of(findings.radios, self._air, findings)
        self._tx_times = times_of(buffered_radios(experiment, findings), self._air, findings)
        # `_added` is the delay that the hosts and the network added to the measured queue, which is
        # assumed for any other queue too. It can be negative, by up to a frame.
        idle = self._idle_delay(replace(self._air, access="coherent"))
        self._added = (findings.delay or idle) - idle

    def of(self, block: int, buffers: int) -> Queue:
        """Rate a queue of `buffers` blocks of `block` samples."""
        # One buffer is being filled, and the first block after a stall must cross USB.
        outlasts = min(self._lengths(block, buffers)) / self._rate - sum(self._tx_times)
        added = self._added if block == self._air.block else max(self._added, 0.0)
        delay = self._idle_delay(self._air_with(block, buffers)) + added
        return Queue(block, buffers, max(outlasts, 0.0), self._cost(delay))

    def best(self, block: int) -> Queue:
        """Give the queue to recommend, for a host that is thought to manage this `block` size. The
        present `air.tx_buffers` is kept if another would change no node's queue."""
        best, present = self._best(block), self._air.tx_buffers
        if self._lengths(best.block, best.buffers) == self._lengths(best.block, present):
            return self.of(best.block, present)
        return best

    def _lengths(self, block: int, buffers: int) -> list[int]:
        return [queued_samples(node, block, buffers) for node in self._nodes]

    def _best(self, block: int) -> Queue:
        """Give the shortest queue that outlasts a stall, or else the longest that costs little.

        `block` is the block size that the host is thought to manage. If even a queue of the usual
        depth costs more than a little, that queue is given: a shorter queue would lose more to
        slips than it gains.
        """
        while not self._carried(block) and 2 * block <= MOST_BLOCK:
            block *= 2
        kept = self.of(block, max(self._air.tx_buffers, self._least_buffers(block)))
        small = [block, *self._halves(block)]
        usual = min(self._air.tx_buffers, Air().tx_buffers)
        shortest = self.of(small[-1], max(usual, self._least_buffers(small[-1])))
        # With a clock that is too poor, the shortest queue is chosen. The policy leaves such a node
        # out, so a longer delay would wrongly seem to cost little.
        if Cause.CLOCK in self._diagnosis.nodes and SCHEMES[self._air.access].adds_in_air:
            return shortest
        if self._cost(0.0) is None:
            return kept
        if (
            self._diagnosis.slips
            and kept.outlasts >= thresholds.STALL
            and self._is_affordable(kept)
        ):
            return kept  # The host slipped even with this queue, and a shorter one would slip more.
        # A block that is over half a stall long could only make a needlessly long queue.
        first = next((x for x in small if x <= self._rate * thresholds.STALL / 2), small[-1])
        for start in (first, small[-1]):
            cheap = [queue for queue in self._growing(start) if self._is_affordable(queue)]
            if safe := [queue for queue in cheap if queue.outlasts >= thresholds.STALL]:
                return safe[0]
        return max(cheap, key=lambda queue: queue.outlasts, default=shortest)

    def _growing(self, block: int) -> Iterator[Queue]:
        """Yield ever longer queues, from blocks of this size on, until one outlasts a stall."""
        while block <= MOST_BLOCK:
            last = 2 * block > MOST_BLOCK
            least = max(Air().tx_buffers, self._least_buffers(block))
            for buffers in range(least, (64 if last else _MOST_BUFFERS) + 1):
                yield (queue := self.of(block, buffers))
                if queue.outlasts >= thresholds.STALL:
                    return
            block *= 2

    def _halves(self, block: int) -> Iterator[int]:
        """Yield each halving of `block` that the bench could run, or none if the host slipped."""
        air, steady = self._air, not (self._diagnosis.slips or self._diagnosis.unsteady)
        while steady and block % (2 * air.slot) == 0 and block >= 2 * _LEAST_DURATION * self._rate:
            block //= 2
            most_steps = Layout(
                self._air_with(block, air.tx_buffers), len(self._nodes)
            ).most_step_rate
            if not self._carried(block) or most_steps < (air.step_rate or 0.0):
                return
            yield block

    def _air_with(self, block: int, buffers: int) -> Air:
        air = replace(self._air, sample_rate=self._rate, step_rate=None)
        return replace(air, block=block, tx_buffers=buffers)

    def _idle_delay(self, air: Air) -> float:
        """Give the feedback delay in seconds on an idle host. The longest queue sets the delay for
        every node, because all commands aim at the same frame."""
        depth = 1 + round(max(self._lengths(air.block, air.tx_buffers)) / air.block)
        return Layout(replace(air, tx_buffers=depth), len(self._nodes)).idle_delay

    def _is_affordable(self, queue: Queue) -> bool:
        """Whether a queue costs little coherence beyond what the radios' own queues cost."""
        if queue.cost is None or not any(node.tx_queue for node in self._nodes):
            return is_cheap(queue)
        unavoidable = self.of(queue.block, buffers=2).cost or 0.0
        return queue.cost - unavoidable < thresholds.QUEUE_COST

    def _carried(self, block: int) -> bool:
        """Whether USB keeps up with blocks of this size, at the measured transfer times.

        Most of a small block's time is round trips, so a larger block is taken to need no longer.
        """
        return usb_load(*self._times, block / self._rate) <= thresholds.USB_LOAD

    def _least_buffers(self, block: int) -> int:
        """Give the fewest buffers that the nodes' transfers need, or 0 if none was timed."""
        needed = least_buffers(*self._tx_times, block / self._rate)
        return min(needed, _MOST_BUFFERS) if any(self._tx_times) else 0

    def _cost(self, delay: float) -> float | None:
        """Give the coherence that the predictor lost on the measured pilots at `delay` seconds."""
        diagnosis, costs = self._diagnosis, self._costs
        if any(
            wander is None
            and cause is not Cause.CLOCK
            and not (node.on_fc_radio and cause is Cause.NONE)  # It shares the receiver's clock.
            for node, cause, wander in zip(
                self._nodes, diagnosis.nodes, diagnosis.wander, strict=True
            )
        ):
            return None
        if not SCHEMES[self._air.access].adds_in_air:
            return 0.0
        if not costs or delay > costs[-1].delay:
            return None
        return float(np.interp(delay, [x.delay for x in costs], [x.cost for x in costs]))


def is_cheap(queue: Queue) -> bool:
    """Whether the queue's delay is known to cost a negligible share of the coherence."""
    return queue.cost is not None and queue.cost < thresholds.QUEUE_COST
