"""The one list of the faults that the simulator can inject."""

from typing import TYPE_CHECKING, Literal, NamedTuple


class FaultTraits(NamedTuple):
    """The properties of one kind of injected fault: the keys that it takes, and whether it can
    strike the fusion center.
    """

    sizes: tuple[str, ...] = ()  # the keys that give the fault's size
    unit: str = ""  # the unit of the fault's size
    instant: bool = False  # whether the fault happens in an instant, with no duration
    hits_fc: bool = False  # whether the fault can strike the fusion center


_GAP = ("samples", "frames", "flag")
# Changing the order of these faults would change which ones a seed draws for `kind: any`.
FAULTS = {
    "underflow": FaultTraits(_GAP, "samples", instant=True),
    "overflow": FaultTraits(_GAP, "samples", instant=True, hits_fc=True),
    "node-dies": FaultTraits(),
    "radio-hangs": FaultTraits(hits_fc=True),
    "radio-unplugged": FaultTraits(hits_fc=True),
    "late-commands": FaultTraits(("delay",), "s"),
    "lost-commands": FaultTraits(),
    "phase-step": FaultTraits(("phase",), "deg", instant=True, hits_fc=True),
    "frequency-step": FaultTraits(("frequency",), "Hz", instant=True, hits_fc=True),
    "fade": FaultTraits(("level",), "dB"),
    "interference": FaultTraits(("level",), "dB"),
    "stall": FaultTraits(hits_fc=True),
}
FAULT_KINDS = tuple(FAULTS)
INSTANT_FAULTS = tuple(kind for kind, traits in FAULTS.items() if traits.instant)
RECEIVER_FAULTS = tuple(kind for kind, traits in FAULTS.items() if traits.hits_fc)
FAULT_SIZES = {  # for each size key, the kinds of fault that take it
    size: tuple(kind for kind in FAULTS if size in FAULTS[kind].sizes)
    for traits in FAULTS.values()
    for size in traits.sizes
}

if TYPE_CHECKING:
    FaultKind = str
else:
    FaultKind = Literal[(*FAULT_KINDS, "any")]
