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
ERASURES = "erasures.bin"  # the file with one byte for each step, which is its Erasure value
SUMS = "sums.jsonl"
SUM_VALUES = "sums.bin"
EVENTS = "events.jsonl"
SUMMARY = "summary.json"
TIMING = "timing.json"
PROVENANCE = "provenance.json"
NODE_LOG = "nodes.log"
PLOT = "track.png"
CAPTURE = "capture"  # the stem of a capture's .sigmf-meta, .sigmf-data and .journal files


class Header(msgspec.Struct, frozen=True):
    """The contents of a run directory's format.json."""

    format: int
    kind: Literal["air", "model"]  # the kind of run, which decides the fields of spans.bin
    nodes: list[str]
    created: str
    versions: dict[str, str]
    replay_of: str | None = None
    antennas: int = 1  # the number of the fusion center's antennas


class EventKind(StrEnum):
    """The kinds of event in events.jsonl. Runs store these values, so they never change.
    docs/faults.md says when each is logged."""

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


# Events of these kinds count as warnings, since they mean that a run gave less than it was asked
# for. Other kinds are only information.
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

    time: float | None  # seconds of air time since step 0; None before then, or from the launcher
    kind: str  # an EventKind, or a kind that only a later release knows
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
        """Make an event whose `code` is the name of its kind."""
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
        """The event's text for display, with "node NAME: " in front unless the text already begins
        with its node's name.
        """
        if not self.node or re.match(rf"node {re.escape(self.node)}(?![\w-])", self.text):
            return self.text
        return f"node {self.node}: {self.text}"


OnEvent = Callable[[Event], None]


class SumRecord(msgspec.Struct):
    """The record in sums.jsonl of one sum of vectors. Its errors are mean squares for each element,
    in the vectors' own units."""

    call: int  # the sum's number on its bench, counted from 1
    length: int
    is_complex: bool
    nodes: list[str]  # the names of the nodes whose vectors are in the sum
    time: float = 0.0  # seconds of air time from the opening of the bench to the start of this sum
    air_time: float = 0.0
    frames: int = 0  # the number of frames that went into the sum
    repeats: dict[str, int] = {}  # frames that were sent again, by cause
    expected_mse: float | None = None
    mse: float | None = None  # the error against the exact sum; None in a replay
    # `mean_square` is that of the exact sum's elements. In a replay, which has no exact sum, it is
    # that of the result.
    mean_square: float | None = None
    measured_power: dict[str, float] = {}  # each node's measured power, by its name
    failure: str = ""  # why the sum has no result, or "" if it has one
    noise_mse: float | None = None  # the part of `expected_mse` that is noise; None before 0.4.0
    # `bias_mse` is the part of `expected_mse` that the power control accepted by sending some
    # vectors too weakly. It is None in runs from before 0.4.0.
    bias_mse: float | None = None
    # `weights` has, for each node's name, the share of its vector that the power control let
    # arrive.
    weights: dict[str, float] = {}
    is_rotated: bool = True
    # If the nodes summed dicts of arrays, `entries` describes each array. The errors are then those
    # of the arrays after each is divided by its scale.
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
# The fields of a step's record that hold its Kalman measurement. They are in the model's units, and
# not in those of the readings.
MEASUREMENT_FIELDS = tuple(name for name, _ in _MEASUREMENT)


def step_dtype(version: int = VERSION) -> np.dtype:
    """The record of steps.bin in a format version. Its field `surprise` is the squared innovation
    over its variance, and is NaN for a step with no measurement."""
    return np.dtype(_TRACK if version == 1 else [*_TRACK, *_MEASUREMENT, ("surprise", "<f4")])


STEP = step_dtype()

IDEAL_SPAN = np.dtype("<f8")  # a record of ideal.bin: the ideal MSE, summed over a span's steps


def span_dtype(kind: str, nodes: int, version: int = VERSION) -> np.dtype:
    """The record of spans.bin. A span is a run of steps that share their channels and gains: a
    frame, or on `model` a stretch with no fading."""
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
            ("time", "<f8"),  # seconds from step 0 to the instant of `channel` and `gains`
            ("coherence", "<f4"),  # the nodes' coherence, as estimated from the pilots
            ("channel_rate", "<f4", each),  # each channel's rate of phase change, in rad/s
            ("gain_rate", "<f4", each),  # each gain's rate of phase change, in rad/s
            # `sent_phase` is the phase, in rad, of the gain that each node says it applied.
            ("sent_phase", "<f4", each),
            ("offset", "<f4", each),  # Hz: each node's frequency offset; NaN while not locked
        ]
    if version > 1:
        # `energy` is the sum of squares that each node reports having sent in its data slots.
        fields.append(("energy", "<f4", each))
        # `sent_variance` is the variance that was assumed for what the nodes send, without their
        # sensors' noise.
        fields.append(("sent_variance", "<f8"))
        if kind == "air":
            # `delay` is the feedback delay in seconds: the age of the oldest pilots from which the
            # frame's commands were computed.
            fields.append(("delay", "<f4"))
    return np.dtype(fields)


def readings_dtype(nodes: int) -> np.dtype:
    """The record of readings.bin, one for each step: the estimate of a filter that gets the
    readings by wire, and each node's reading. Both are in the readings' units."""
    return np.dtype([("wired", "<c16"), ("readings", "<c16", (nodes,))])


def origins_dtype(nodes: int) -> np.dtype:
    """The record of origins.bin, one for each step: the step's time in the table of readings, and
    the line of that table that each node's reading came from."""
    return np.dtype([("logger_time", "<f8"), ("logger_line", "<f8", (nodes,))])


def emulation_dtype(nodes: int) -> np.dtype:
    """The record of emulation.bin, one for each of the fusion center's frames: the magnitude of the
    factor by which each node emulated its channel."""
    return np.dtype([("factors", "<f4", (nodes,))])


def antennas_dtype(nodes: int, antennas: int) -> np.dtype:
    """The record of antennas.bin, one for each span: the channels to each antenna, and the antenna
    weights with which each node was received.

    The span's `channel` is the sum of conj(combiners) * channels over the antennas.
    """
    each = (antennas, nodes)
    return np.dtype([("channels", "<c16", each), ("combiners", "<c8", each)])


def truth_dtype(nodes: int, antennas: int = 1) -> np.dtype:
    """The record of truth.bin: how each node's signal truly arrived, and the true coherence. There
    is one for each of the fusion center's frames, or on `model` for each span."""
    each = (nodes,) if antennas == 1 else (antennas, nodes)
    return np.dtype([("arrivals", "<c8", each), ("coherence", "<f4")])
