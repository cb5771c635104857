"""The twin's times: those of USB, and the delay of the link."""

import math

from hil.lab.check import thresholds
from hil.lab.check.findings import Findings
from hil.lab.check.queue import times_of, usb_load
from hil.lab.check.twin.draft import Draft, limits, rounded, within
from testbed.experiment.schema import Simulator
from testbed.frame import Layout

_LEAST_ALLOWANCE = 1e-4  # s: the twin's least `allowance`, which must be above 0


def set_times(draft: Draft) -> None:
    """Give the twin the measured USB transfer times. The rest of the time that a command took to
    reach a node becomes its `simulator.allowance`."""
    notes, bounds = draft.notes["simulator"], _command_time(draft.findings, draft.layout)
    block_time = _set_usb_times(draft, max(bounds) if bounds else math.inf)
    if bounds is None:
        notes.append("A guess: allowance, as no command's time was measured.")
        return
    allowance, most = sum(bounds) / 2 - block_time, limits(Simulator, "allowance")[1]
    draft.change("simulator", allowance=rounded(within(allowance, _LEAST_ALLOWANCE, most)))
    notes.append("allowance is the time that commands took to the slowest node, less block_time.")
    if allowance > most or max(bounds) < 0:
        notes.append(
            f"Not carried over: the measured allowance of {allowance:.2g} s, which is outside the "
            "key's range. The twin's feedback delay is not the bench's."
        )


def _set_usb_times(draft: Draft, command_time: float) -> float:
    """Set `attribute_time` and `block_time`, and give the latter.

    The times were measured on the wall clock, so a busy host or an emulated radio can inflate them.
    They are cut to what the streams showed to be possible. A block, for one, must have crossed USB
    within `command_time`, the most seconds that a command can have taken.
    """
    findings, air, notes = draft.findings, draft.bench.air, draft.notes["simulator"]
    attribute_time, block_time = times_of(findings.radios, air, findings)
    load = usb_load(attribute_time, block_time, air.block / air.sample_rate)
    slipped = findings.overflows or any(node.underflows for node in findings.nodes)
    share = 1.0 if slipped or load <= thresholds.USB_LOAD else thresholds.USB_LOAD / load
    most = limits(Simulator, "block_time")[1]
    attribute_time = rounded(min(share * attribute_time, most))
    block_time = rounded(within(min(share * block_time, command_time), 0.0, most))
    if block_time or attribute_time:
        draft.change("simulator", attribute_time=attribute_time, block_time=block_time)
        notes.append("attribute_time and block_time are those of the slowest radio.")
    measured = max((radio.block_time or 0.0 for radio in findings.radios), default=0.0)
    if share < 1 or block_time < rounded(measured):
        notes.append(
            f"A guess: USB's times. A block seemed to take {measured * 1e3:.2g} ms, but the bench "
            "streamed better than it then could have, so the twin's times are shorter."
        )
    return block_time


def _command_time(findings: Findings, layout: Layout) -> tuple[float, float] | None:
    """Give two bounds on the seconds that a command took to reach the slowest node, if known.

    Each node shows this time only to within a frame, but the nodes' frames start at different
    places in their blocks. The nodes that are about as slow therefore narrow it down.
    """
    times = [node.command_time for node in findings.nodes if node.command_time is not None]
    if not times:
        return None
    slow = [time for time in times if time > max(times) - layout.duration]
    return max(slow) - layout.duration / 2, min(slow) + layout.duration / 2
