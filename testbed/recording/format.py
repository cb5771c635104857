"""What a run directory holds. docs/formats.md describes it for other readers.

The logs are flat arrays of fixed-size little-endian records, only ever appended to, so that
whatever has reached the disk can be read after a crash.
"""

import re
from collections.abc import Callable
from enum import StrEnum
from typing import Literal

import msgspec
import numpy as np

from testbed.errors import storable
from testbed.vectors import Entry

VERSION = 2

HEADER = "format.json"
EXPERIMENT = "experiment.yaml"
STEPS = "steps.bin"
SPANS = "spans.bin"
TRUTH = "truth.bin"
IDEAL = "ideal.bin"
EMULATION = "emulation.bin"
ANTENNAS = "antennas.bin"
READINGS = "readings.bin"
ORIGINS = "origins.bin"
ERASURES = "erasures.bin"  # one byte for each step: an Erasure
SUMS = "sums.jsonl"
SUM_VALUES = "sums.bin"
EVENTS = "events.jsonl"
SUMMARY = "summary.json"
TIMING = "timing.json"
PROVENANCE = "provenance.json"
NODE_LOG = "nodes.log"
PLOT = "track.png"
CAPTURE = "capture"  # .sigmf-meta, .sigmf-data and .journal


class Header(msgspec.Struct, frozen=True):
    format: int
    kind: Literal["air", "model"]  # chooses the record of spans.bin
    nodes: list[str]
    created: str
    versions: dict[str, str]
    replay_of: str | None = None
    antennas: int = 1  # of the fusion center


class EventKind(StrEnum):
    """The values are stored, so they never change. docs/faults.md says when each is logged."""

    START = "start"
    CLOSED = "closed"
    FAILED = "failed"
    FEED = "feed"
    TABLE = "table"
    FAULT = "fault"
    WARNING = "warning"
    JOINED = "joined"
    REFUSED = "refused"
    LOST = "lost"
    KILLED = "killed"
    BAD_MESSAGE = "bad message"
    RADIO = "radio"
    SOURCE = "source"
    RECOVERED = "recovered"
    UNDERFLOW = "underflow"
    OVERFLOW = "overflow"
    LOCKED = "locked"
    NOT_LOCKED = "not locked"
    IGNORED = "ignored commands"
    DROPPED = "dropped"
    JUMP = "jump"
    INTERFERENCE = "interference"
    CLIPPING = "clipping"
    NO_NODES = "no nodes"
    TRACKING = "tracking"
    LEFT_OUT = "left out"
    TAKEN_BACK = "taken back"
    CAPTURE_GAP = "capture gap"


# These kinds say that a run gave less than it was asked for. The others only tell what happened.
_WARNING_KINDS = {
    EventKind.WARNING,
    EventKind.CLIPPING,
    EventKind.CAPTURE_GAP,
    EventKind.KILLED,
    EventKind.RADIO,
    EventKind.SOURCE,
}


class Event(msgspec.Struct, frozen=True):
    """Something that happened in a run. Make a new one with `of` or `warning`."""

    time: float | None  # s of air since step 0; None before it
    kind: str  # an EventKind, unless a later release wrote it
    node: str | None
    text: str
    code: str | None = None  # a stable name for what happened; None in runs before 0.4.0
    severity: str = ""  # info, warning or error. If it is not given, it follows from the kind.

    def __post_init__(self) -> None:
        msgspec.structs.force_setattr(self, "text", storable(self.text))
        if not self.severity:
            severity = "warning" if self.kind in _WARNING_KINDS else "info"
            msgspec.structs.force_setattr(self, "severity", severity)

    @classmethod
    def of(
        cls, kind: EventKind, text: str, node: str | None = None, time: float | None = None
    ) -> "Event":
        """An event whose kind says what happened, and so is its code too."""
        return cls(time, kind, node, text, kind.replace(" ", "_"))

    @classmethod
    def warning(
        cls, code: str, text: str, node: str | None = None, time: float | None = None
    ) -> "Event":
        """An event of the kind `warning`. docs/faults.md lists the codes."""
        return cls(time, EventKind.WARNING, node, text, code)

    @property
    def is_warning(self) -> bool:
        return self.severity != "info"

    @property
    def message(self) -> str:
        """The text, after the name of the node if the text does not begin with that name."""
        if not self.node or re.match(rf"node {re.escape(self.node)}(?![\w-])", self.text):
            return self.text
        return f"node {self.node}: {self.text}"


OnEvent = Callable[[Event], None]


class SumRecord(msgspec.Struct):
    """One call of a bench. Errors are in the vectors' units, squared, for each element."""

    call: int  # from 1
    length: int
    is_complex: bool
    nodes: list[str]  # that are in the sum
    time: float = 0.0  # s of air from the opening of the bench to the call
    air_time: float = 0.0
    frames: int = 0  # that are in the sum
    repeats: dict[str, int] = {}  # frames that were sent again, by cause
    expected_mse: float | None = None
    mse: float | None = None  # against the sum by wire, which a replay does not know
    mean_square: float | None = None  # of that sum, or in a replay of the result
    measured_power: dict[str, float] = {}  # by node
    failure: str = ""  # why there is no result
    noise_mse: float | None = None  # the part of `expected_mse` that is noise; None before 0.4.0
    bias_mse: float | None = None  # the part that the power control intended; None before 0.4.0
    weights: dict[str, float] = {}  # by node: how much of its vector the control let arrive
    is_rotated: bool = True
    # The layout of a sum of dicts. The errors are then those of the entries over their scales.
    entries: tuple[Entry, ...] = ()


_TRACK = [
    ("time", "<f8"),
    ("theta", "<c16"),
    ("estimate", "<c16"),
    ("expected_mse", "<f8"),
    ("erased", "?"),
]
_MEASUREMENT = [("received", "<c16"), ("effective_gain", "<c16"), ("noise_variance", "<f8")]
TRACK_FIELDS = tuple(name for name, _ in _TRACK)
MEASUREMENT_FIELDS = tuple(name for name, _ in _MEASUREMENT)  # in the model's units


def step_dtype(version: int = VERSION) -> np.dtype:
    """`surprise` is the squared innovation over its variance, and NaN with no measurement."""
    return np.dtype(_TRACK if version == 1 else [*_TRACK, *_MEASUREMENT, ("surprise", "<f4")])


STEP = step_dtype()

IDEAL_SPAN = np.dtype("<f8")  # the sum of the ideal MSE over a span's steps


def span_dtype(kind: str, nodes: int, version: int = VERSION) -> np.dtype:
    """Steps that share a channel and gains: a frame, or on `model` a stretch with no fading."""
    each = (nodes,)
    fields: list[tuple] = [
        ("first", "<i8"),
        ("count", "<i4"),
        ("infeasible", "?"),
        ("channel", "<c16", each),
        ("gains", "<c16", each),
    ]
    if kind == "air":
        fields += [
            ("frame", "<i8"),
            ("time", "<f8"),  # the instant that `channel` and `gains` refer to
            ("coherence", "<f4"),  # estimated from the pilots
            ("channel_rate", "<f4", each),  # rad/s
            ("gain_rate", "<f4", each),  # rad/s
            ("sent_phase", "<f4", each),  # rad: of the gain that the node says it applied
            ("offset", "<f4", each),  # Hz; NaN while not locked
        ]
    if version > 1:
        fields.append(("energy", "<f4", each))  # sums of squares in the data slots, as reported
        fields.append(("sent_variance", "<f8"))  # assumed for what is sent, less the sensor's noise
        if kind == "air":
            fields.append(("delay", "<f4"))  # s from the oldest pilots that steered the frame
    return np.dtype(fields)


def readings_dtype(nodes: int) -> np.dtype:
    """For each step, in the readings' units: the filter fed by wire, and what each node read."""
    return np.dtype([("wired", "<c16"), ("readings", "<c16", (nodes,))])


def origins_dtype(nodes: int) -> np.dtype:
    """For each step: its time in the table of readings, and the line there of each node's row."""
    return np.dtype([("logger_time", "<f8"), ("logger_line", "<f8", (nodes,))])


def emulation_dtype(nodes: int) -> np.dtype:
    """Record k is the fusion center's frame k: the size of the factor that each node applied."""
    return np.dtype([("factors", "<f4", (nodes,))])


def antennas_dtype(nodes: int, antennas: int) -> np.dtype:
    """Record k is span k: each antenna's channels, and the combiner that each node was read with.

    The span's `channel` is the sum of conj(combiners) * channels over the antennas.
    """
    each = (antennas, nodes)
    return np.dtype([("channels", "<c16", each), ("combiners", "<c8", each)])


def truth_dtype(nodes: int, antennas: int = 1) -> np.dtype:
    """Record k is the fusion center's frame k, or on `model` span k."""
    each = (nodes,) if antennas == 1 else (antennas, nodes)
    return np.dtype([("arrivals", "<c8", each), ("coherence", "<f4")])
