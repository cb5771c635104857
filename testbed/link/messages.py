"""The messages between agents. On the wire each is a version byte, then a MessagePack array.

Every command holds a node's whole state, so a lost one is made up for by the next.
"""

import hashlib
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from testbed.errors import DAMAGE, InputError, MessageError
from testbed.experiment import Experiment
from testbed.inputs.recorded import checksum, resolved
from testbed.payload import Magnitude, Part, Prediction, payload_of
from testbed.recording.provenance import Origin
from testbed.vectors import Entry

VERSION = 2
MAX_BYTES = 8192  # the most bytes in a packet from a node, and in a message in a journal
MAX_BYTES_TO_NODE = 65536  # the most bytes in a packet to a node, which may hold a Batch
MOST_READINGS = 200  # the most readings that one Sensed message carries
# An extra agreed setting on benches with sensors, and the only one that a capture's journal keeps.
# A replay uses it to recognise earlier releases, whose nodes repeated a slow sensor's readings and
# did not report every frame.
READ_ONCE = {"the use of a sensor's reading": "once"}
MOST_NUMBERS = 10_000_000  # the most real numbers that a vector may have
REPORT_EVERY = 12  # a node reports at least once in this many frames

# These types bound the messages' fields. NaN fails every bound, so they also refuse whatever is not
# finite.
Count = Annotated[int, Meta(ge=0, le=2**53)]
Index = Annotated[float, Meta(ge=-1e15, le=1e15)]  # a position in the node's stream of samples
Ratio = Annotated[float, Meta(ge=0.99, le=1.01)]  # the node's sample rate over the fusion center's
Cycles = Annotated[float, Meta(ge=-0.5, le=0.5)]  # cycles per sample
Phase = Annotated[float, Meta(ge=-1e6, le=1e6)]  # rad, or rad/s
Text = Annotated[str, Meta(max_length=1000)]


class Message(msgspec.Struct, array_like=True, tag=True, frozen=True, gc=False):
    """The base of all messages on the link between the nodes and the fusion center."""


class Hello(Message, frozen=True):
    """From a node: it asks to join.

    It is sent every 0.1 s while the node is not transmitting, or hears nothing from the fusion
    center.
    """

    name: Text
    # The node's `agreed_settings`, which must equal the fusion center's.
    settings: Annotated[dict[Text, Text], Meta(max_length=64)]
    origin: Origin | None = None  # the node's host and radio, for provenance.json


class Burst(Message, frozen=True):
    """From a node that has no lock: it has queued a joining burst."""

    epoch: Count  # a count that grows each time that the node gives up a lock
    token: Count  # chooses the burst's code
    index: Index  # the burst's first sample, in the node's own stream
    frequency: Cycles
    asked: Count | None = None  # the `basis` of the newest Search that the node had received


class Loading(IntEnum):
    """What a node did with a frame's Load."""

    NONE = 0  # The node did not get a Load in time.
    SENT = 1
    WITHHELD = 2  # Sending the frame would have clipped, or broken the node's power limit.


class Report(Message, frozen=True):
    """From a node: what it has queued for a frame.

    It is sent for each frame that differs from its command, and at least every REPORT_EVERY frames.
    With sensors, recorded readings or `air.send: innovation`, it is sent for every frame.
    """

    epoch: Count
    frame: Count
    start: Index
    ratio: Ratio
    phase: Phase  # rad of phase pre-compensation, at the middle of the frame's data
    rate: Phase
    # The gain that the node applied on top of the pre-compensation. It is zero while the node's
    # source of readings is failing.
    gain: tuple[Part, Part]
    # This is how many frames ahead the last command had to aim, to arrive in time.
    lead: Annotated[int, Meta(ge=-(2**53), le=2**53)]
    basis: Count | None = None  # the `basis` of the command that this frame followed
    energy: Magnitude | None = None  # the sum of squares in the data slots since the last report
    missing: tuple[Count, ...] = ()  # the steps with no reading, counted from the frame's first
    # The prediction that the node subtracted from its readings.
    prediction: Prediction | None = None
    loading: Loading = Loading.NONE


class Sensed(Message, frozen=True):
    """From a node with a sensor: its readings, for the record only. No receiver is given them."""

    # Each reading is (step, real part, imaginary part), in the sensor's own units.
    readings: list[tuple[Count, float, float]]
    interval: Magnitude | None = None  # the least seconds between the sensor's readings, once known


class Trouble(Message, frozen=True):
    """From a node: its radio or its source of readings is failing, it underflowed, or it exits.

    The message is repeated until one with an empty `reason` ends it.
    """

    part: Annotated[str, Meta(pattern="^(radio|source|underflow|leaving)$")]
    reason: Text


class Wait(Message, frozen=True):
    """From the fusion center: the node is to stay silent."""


class Search(Message, frozen=True):
    """From the fusion center: it has no lock on the node, which is to send bursts."""

    basis: Count | None = None  # the newest frame that the fusion center has received


class Steer(Message, frozen=True):
    """From the fusion center: how the node is to send, from `frame` on."""

    epoch: Count
    basis: Count  # the newest frame whose pilots were used to compute this command
    frame: Count
    first_frame: Count | None  # the frame of step 0, once the run has begun
    start: Index  # the sample of the node's own stream at which `frame` starts
    ratio: Ratio
    carrier: Cycles  # the frequency of the node's digital oscillator; fixed for an epoch
    # The rad of phase pre-compensation for both pilots and data, at the middle of `frame`'s data.
    phase: Phase
    rate: Phase
    # The complex gain on the data and the precoded pilots, but not on the node pilots. It is real
    # if the policy aligns the nodes' phases.
    gain: tuple[Part, Part]
    prediction: Prediction | None = None  # with `air.send: innovation`, the filter's state


class Load(Message, frozen=True):
    """From the fusion center: what the node is to send on `frame`'s subcarriers. If `count` is 0,
    the frame carries only soundings.

    The node sends `count` numbers on the `active` subcarriers, each times its weight, and says in
    `Report.loading` whether it did.
    """

    epoch: Count
    frame: Count
    # The node's sample at which the frame starts. It is derived from the carrier frequency, and so
    # jitters less than `Steer.start`.
    start: Index
    ratio: Ratio
    serial: Count = 0  # the `serial` of the Call whose vectors the frame carries
    first: Count = 0  # the index of the first of the vector's numbers that the frame carries
    count: Count = 0
    active: bytes = b""  # a flag for each subcarrier
    weights: bytes = b""  # complex64 for each subcarrier: what its values are multiplied by
    # From `frame` on, the node multiplies all that it sends by this, pilots too, so that the
    # receiver does not clip. It is None in the journals of releases before 0.4.0.
    scale: Annotated[float, Meta(ge=0.01, le=1)] | None = None
    is_paired: bool = False  # Each two numbers in a row lie on the same subcarrier.
    # If this is not 0, no Values follow. The node takes the numbers from the vector that its
    # program has made for the Call with this number.
    own_vector: Count = 0


class Intent(Message, frozen=True):
    """How the power control meant a node to arrive in `frame`. Only a journal holds it.

    A frame has none if every vector was meant to arrive exactly, at one level.
    """

    frame: Count
    levels: bytes  # float64 for each subcarrier: what the arrivals are divided by
    arrivals: bytes  # complex64 for each subcarrier: the predicted channel times the gain


class Values(Message, frozen=True):
    """For a node: one part of the vector's numbers that it is to send in `frame`."""

    frame: Count
    part: Count
    data: bytes  # the numbers, as float32


class Call(Message, frozen=True):
    """All that the fusion center knows of a sum's vectors. Only a journal holds it."""

    number: Count
    count: Annotated[int, Meta(ge=1, le=MOST_NUMBERS)]  # the real numbers in each node's vector
    sizes: tuple[Magnitude, ...]  # [nodes]: the rms of each node's vector, in `unit`
    unit: Annotated[float, Meta(ge=0, le=1e300)]
    is_complex: bool
    absent: tuple[Count, ...] = ()  # the nodes that a partial sum leaves out
    serial: Count = 0  # grows with each call, and also when a partial sum starts again
    frame: Count = 0  # the last frame that had been received when the call came
    since: Count = 0  # the frames from the opening of the bench to `frame`
    failure: Text = ""  # why the fusion center gives the call up
    is_rotated: bool = True
    entries: tuple[Entry, ...] = ()  # the layout of a sum of dicts; a journal holds it as Keys


class Keys(Message, frozen=True):
    """Some more of the entries of the next Call. Only a journal holds it."""

    entries: tuple[Entry, ...]


class Emulate(Message, frozen=True):
    """With `air.emulate`, every 0.1 s: the factors that the node is to multiply its samples by."""

    start: Index  # the time of the first factor, in the fusion center's samples
    spacing: Annotated[float, Meta(ge=1, le=1e9)]  # samples from each factor to the next
    factors: bytes  # the complex factors, as little-endian complex64


class Stop(Message, frozen=True):
    """From the fusion center: the run is complete."""


class Refused(Message, frozen=True):
    """From the fusion center: the node may not join."""

    reason: Text


FromNode = Hello | Burst | Report | Sensed | Trouble
FromFc = Wait | Search | Steer | Load | Values | Intent | Call | Keys | Emulate | Stop | Refused


class Batch(Message, frozen=True):
    """From the fusion center: several messages for one node, in the order in which they apply.

    A frame of a sum needs a Steer, a Load and Values, and each packet costs both ends CPU time.
    """

    messages: Sequence[FromFc]


class VersionError(MessageError):
    """The peer speaks another version of the protocol."""


_PREFIX = bytes([VERSION])
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(FromNode | FromFc).decode
_decode_at_node = msgspec.msgpack.Decoder(FromFc | Batch).decode


def encode(message: Message) -> bytes:
    return _PREFIX + _encode(message)


def decode(data: bytes, oldest: int = VERSION) -> FromNode | FromFc:
    """Decode a message of any version from `oldest` to VERSION.

    A journal may hold an older version, whose messages lack only the last fields. In version 1 a
    Report lacks those from `basis` on, and a Steer lacks `prediction`.
    """
    message: FromNode | FromFc = _read(data, _decode, oldest, MAX_BYTES)
    return message


def pack(messages: Sequence[FromFc]) -> list[bytes]:
    """Encode one or more messages for a node, in one packet if they fit, or else in several."""
    if len(messages) == 1:
        return [encode(messages[0])]
    if len(packet := encode(Batch(messages))) <= MAX_BYTES_TO_NODE:
        return [packet]
    half = len(messages) // 2
    return pack(messages[:half]) + pack(messages[half:])


def unpack(packet: bytes) -> Sequence[FromFc]:
    """Decode the messages in a packet that a node has received. Raises MessageError."""
    message = _read(packet, _decode_at_node, VERSION, MAX_BYTES_TO_NODE)
    return message.messages if isinstance(message, Batch) else [message]


def _read(data: bytes, decoder: Callable[[bytes], Any], oldest: int, most_bytes: int) -> Any:
    """Check the length and the version byte of `data`, and decode the rest."""
    if not 1 < len(data) <= most_bytes:
        raise MessageError(f"a message of {len(data)} bytes")
    if not oldest <= data[0] <= VERSION:
        raise VersionError(f"protocol version {data[0]}, where this end speaks {VERSION}")
    try:
        return decoder(data[1:])
    except DAMAGE as error:
        raise MessageError(f"a malformed message: {error}") from None


def agreed_settings(experiment: Experiment, name: str) -> dict[str, str]:
    """The settings on which a node and the fusion center must agree.

    They are all those that change what the node sends, or what the run directory says of it.
    """
    air = msgspec.structs.asdict(experiment.air)
    index = experiment.names.index(name)
    node = experiment.nodes[index]
    settings = {f"air.{key}": value for key, value in air.items() if key != "rx_buffers"}
    try:
        experiment = resolved(experiment)
    except InputError:
        if not node.sensor:  # A node with a sensor sends from no table, and need not have the file.
            raise
    settings |= {
        "backend": experiment.backend,
        "steps": experiment.steps,
        "seed": experiment.seed,
        "process.alpha": complex(experiment.process.alpha),
        "process.variance": experiment.process.variance,
        "process.mean": experiment.process.mean,
        "process.scale": experiment.process.scale,
        "process.real": str(bool(experiment.process.real)).lower(),
        "tx_gain": node.tx_gain,
        "full_scale": node.full_scale,
        "sensor": node.sensor,
        "power_limit": node.power_limit,
        "noise_variance": node.noise_variance,
        "offset": node.offset,
    }
    settings |= payload_of(experiment).agreed_settings()
    order = hashlib.sha256("\n".join(experiment.names).encode()).hexdigest()[:8]
    texts = {key: _setting(x) for key, x in settings.items()}
    if any(each.sensor for each in experiment.nodes):
        texts |= READ_ONCE
    if node.sensor is None:
        key = "process.readings" if experiment.process.readings else "process.source"
        texts |= {"process.source": "unset", "process.readings": "unset"}
        texts[key] = checksum(experiment, index)
    return texts | {"the list of nodes": f"{len(experiment.nodes)} names with checksum {order}"}


def _setting(value: complex | str | None) -> str:
    if value is None:
        return "unset"
    return str(value)[:1000] if isinstance(value, str | int) else f"{value:.12g}"
