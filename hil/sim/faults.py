"""Turns `simulator.faults` into a sequence of faults in order of time, drawing at random whatever
the experiment leaves open.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from testbed.experiment import Experiment
from testbed.experiment.faults import FAULT_KINDS, FAULTS, INSTANT_FAULTS, RECEIVER_FAULTS
from testbed.experiment.makes import make_of
from testbed.experiment.schema import Fault
from testbed.frame import Layout
from testbed.seeds import stream

FC = 0  # the number of the fusion center's radio; the node with index i has number i + 1
# An overflow is injected now and then when a receiver's sample rate is above its `lossless_rate`,
# to simulate samples that USB loses without a flag. The time between the losses is an assumption.
_USB_LOSSES = Fault(kind="overflow", every=2.0, flag=False)


@dataclass(frozen=True)
class ScheduledFault:
    """One injected fault.

    Any time, node or size that the experiment left out has been drawn at random.
    """

    kind: str
    radio: int
    start: float  # s
    duration: float  # s
    size: float  # the fault's size, in the unit that FAULTS gives for its kind
    flag: bool = True

    @property
    def end(self) -> float:
        return self.start + self.duration

    def __str__(self) -> str:
        unit = FAULTS[self.kind].unit
        size = f" of {self.size:.5g} {unit}" if unit else ""
        lasting = "" if self.kind in INSTANT_FAULTS else f" for {self.duration:.3g} s"
        return f"injected: {self.kind}{size}{lasting if self.duration < math.inf else ''}"


def schedule_faults(experiment: Experiment, layout: Layout) -> Iterator[ScheduledFault]:
    """Yield the injected faults in order of their start, in seconds from step 0.

    The stream is endless if a random fault has no `count`.
    """
    faults = experiment.simulator.faults
    if experiment.air.sample_rate > make_of(experiment, FC).lossless_rate:
        faults += (_USB_LOSSES,)
    streams = [
        _draw_all(fault, experiment, layout, stream(experiment.seed, "fault", i))
        for i, fault in enumerate(faults)
    ]
    return heapq.merge(*streams, key=lambda fault: fault.start)


def command_delay(planned: list[ScheduledFault], radio: int, time: float) -> float:
    """Give the seconds by which injected faults delay a node's commands at `time`.

    The delay is infinite while commands are lost.
    """
    delays = [
        u.size if u.kind == "late-commands" else math.inf
        for u in planned
        if u.radio == radio and u.kind.endswith("-commands") and u.start <= time < u.end
    ]
    return max(delays, default=0.0)


def _draw_all(
    fault: Fault, experiment: Experiment, layout: Layout, rng: np.random.Generator
) -> Iterator[ScheduledFault]:
    time = fault.at or 0.0
    if fault.every is None:
        yield _draw(fault, time, experiment, layout, rng)
        return
    for _ in range(fault.count) if fault.count else itertools.count():
        time += rng.exponential(fault.every)
        yield _draw(fault, time, experiment, layout, rng)


def _draw(
    fault: Fault, time: float, experiment: Experiment, layout: Layout, rng: np.random.Generator
) -> ScheduledFault:
    names = experiment.names
    at_fc = fault.node is not None and fault.node not in names
    kinds = RECEIVER_FAULTS if at_fc else FAULT_KINDS
    kind = str(rng.choice(kinds)) if fault.kind == "any" else fault.kind
    if at_fc or kind in ("overflow", "interference"):
        radio = FC
    elif kind == "stall" and fault.node is None:  # A stall may also hit the fusion center.
        radio = int(rng.integers(len(names) + 1))
    else:
        radio = 1 + (names.index(fault.node) if fault.node else int(rng.integers(len(names))))

    sign = float(rng.choice([-1, 1]))
    gap = fault.frames * layout.length if fault.frames else fault.samples
    given, drawn = {
        "underflow": (gap, int(2 ** rng.uniform(5, 14))),
        "overflow": (gap, int(2 ** rng.uniform(5, 14))),
        "late-commands": (fault.delay, rng.uniform(0.01, 0.15)),
        "phase-step": (fault.phase, sign * rng.uniform(30, 180)),
        "frequency-step": (fault.frequency, sign * 10 ** rng.uniform(1, 3)),
        "fade": (fault.level, rng.uniform(20, 40)),
        "interference": (fault.level, rng.uniform(5, 30)),
    }.get(kind, (None, 0.0))
    size = drawn if given is None else given

    if kind in INSTANT_FAULTS:
        duration = size / layout.air.sample_rate if kind.endswith("flow") else 0.0
    elif fault.kind == "node-dies" and fault.every is None:
        duration = fault.duration or math.inf
    elif kind == "stall":
        duration = fault.duration or rng.uniform(0.005, 0.1)
    else:
        duration = fault.duration or rng.uniform(0.05, 0.3 if kind == "interference" else 1.0)
    return ScheduledFault(kind, radio, float(time), float(duration), float(size), fault.flag)
