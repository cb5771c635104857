"""Every key of the experiment file: its type, unit, range, default and meaning."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from testbed.experiment.faults import FaultKind

MAX_NODES = 256
POLICIES = (
    "sum-power",
    "sensor-power",
    "equal-limits",
    "min-total",
    "min-peak",
    "equal",
    "equal-aligned",
)
TARGET_POLICIES = ("min-total", "min-peak")
KALMAN = "kalman"
CONTROLS = ("inversion", "truncated", "least-mse")
MakeName = Literal["pluto", "usrp", "rtlsdr"]
# The keys of `simulator` that describe the channels, and not the radios.
CHANNEL_KEYS = ("fading", "rician_k", "doppler", "path_loss_exponent", "channels")
DEFAULT_LISTEN = "tcp://127.0.0.1:5555"
DEFAULT_FEED = "tcp://127.0.0.1:5556"
DEFAULT_TX_GAIN = -10.0
DEFAULT_RX_GAIN = 50.0
ASSUMED_FULL_SCALE = 1.0  # dBm at a Pluto's full scale: the quoted 7, less 6 dB in its FIR
USB_ATTRIBUTE_TIME = 0.5e-3  # seconds to read an attribute over USB, as a user has reported it
USB_BLOCK_TIME = 1.3e-3  # seconds to transfer a block over USB, estimated from libiio's exchanges


def key(meaning: str, unit: str = "", path: bool = False, since: str = "", **limits: Any) -> Meta:
    """Make the annotation that describes one key of the experiment file. `limits` are gt, ge, lt
    and le, and a `path` is relative to the file.

    A key that is newer than release 0.3 gives its release as `since`, so that it does not change
    the digests of stored sweeps (see `fingerprint_text`).
    """
    return Meta(description=meaning, extra={"unit": unit, "path": path, "since": since, **limits})


def _usb(task: str, usual: str) -> Meta:
    return key(
        f"What USB takes to {task}. Left out: {usual} if `realtime`, else 0", "s", ge=0, le=0.1
    )


class Section(Struct, frozen=True, kw_only=True):
    """The base class of the experiment file's sections.

    Values are in base units: Hz, s, dB and degrees.
    """


class Process(Section, frozen=True, kw_only=True):
    """The tracked quantity: theta[n] = alpha * theta[n-1] + u[n]."""

    alpha: Annotated[complex, key("Correlation from step to step, of magnitude below 1")] = 0.95
    variance: Annotated[float, key("Variance of theta", ge=1e-12, le=1e12)] = 1.0
    real: Annotated[
        bool | None,
        key("Whether theta and the noises are real. Left out: true for a real table and alpha"),
    ] = None
    source: Annotated[
        str | None, key("A table with the true series, which is tracked row by row", path=True)
    ] = None
    readings: Annotated[
        str | None,
        key("A table of what each node measured and sends. A `source` then scores it", path=True),
    ] = None
    column: Annotated[
        str | None, key("With `by`, the column of `readings`; with no `readings`, that of `source`")
    ] = None
    by: Annotated[
        str | None,
        key("The column of `readings` with the sensors' ids. Left out: each sensor has a column"),
    ] = None
    time: Annotated[str | None, key("The table's time column, or `none`. Left out: found")] = None
    time_format: Annotated[
        str | None, key("The time column's format, as for `strptime`. Left out: found")
    ] = None
    missing: Annotated[
        tuple[str, ...], key("Values that stand for no reading. With `none`, no code is guessed")
    ] = ()
    transpose: Annotated[bool, key("Whether the table has a row for each sensor")] = False
    mean: Annotated[float, key("The readings' mean: a reading is mean + scale * theta")] = 0.0
    scale: Annotated[float, key("The size of one unit of theta in the readings", gt=0)] = 1.0
    unit: Annotated[str | None, key("The readings' unit, for plots")] = None
    interval: Annotated[float | None, key("The time between readings, for plots", "s", gt=0)] = None

    @property
    def noise_share(self) -> float:
        """The share of a circular complex error's variance that reaches the estimate: a half if
        theta is real, and otherwise 1.

        A real theta is read from one axis of the received signal. The other axis takes half of the
        receiver's noise, and half of the error in a channel or a gain. A real sensor's own noise is
        real, and so is not halved.
        """
        return 0.5 if self.real else 1.0


class PolicySettings(Section, frozen=True, kw_only=True):
    """How the fusion center chooses the gains."""

    kind: Annotated[str, key(f"{', '.join(POLICIES)}, or your own as module:name")] = "sum-power"
    options: Annotated[dict[str, Any], key("Keyword arguments for your own policy")] = {}
    total_power: Annotated[
        float | None,
        key(
            "The budget of sum-power, equal-limits, equal and equal-aligned. Left out: the sum of "
            "the nodes' limits",
            gt=0,
        ),
    ] = None
    target_mse: Annotated[float | None, key("Target of min-total and min-peak", gt=0)] = None
    solver: Annotated[
        Literal["fast", "sdp"], key("sdp is the paper's own formulation, on `model` only")
    ] = "fast"
    channel_error: Annotated[bool, key("Allow for the error of the channel estimates")] = True
    phase_error: Annotated[bool, key("Allow for how badly each phase can be predicted")] = True


class Air(Section, frozen=True, kw_only=True):
    """The air interface. The fusion center and the nodes must agree on it."""

    carrier: Annotated[
        float, key("What every radio is tuned to. A Pluto: 70 MHz to 6 GHz", "Hz", gt=0, le=300e9)
    ] = 915e6
    sample_rate: Annotated[
        float, key("Samples a second. A Pluto: 521 kHz to 61.44 MHz", "Hz", ge=1e3, le=1e9)
    ] = 1e6
    block: Annotated[
        int, key("Samples in a radio buffer; a whole number of slots", ge=512, le=65536)
    ] = 4096
    slot: Annotated[int, key("Samples in a slot; a multiple of 4", ge=64, le=1024)] = 128
    guard: Annotated[int, key("Samples ignored at each end of a slot", ge=8, le=256)] = 16
    tx_buffers: Annotated[int, key("Kernel buffers for sending; each adds delay", ge=2, le=64)] = 4
    rx_buffers: Annotated[
        int, key("Kernel buffers for receiving; they queue samples during a stall", ge=2, le=256)
    ] = 64
    headroom: Annotated[
        float, key("How far the DAC's full scale lies above `power_limit`", "dB", ge=6, le=30)
    ] = 11.0
    pilot_backoff: Annotated[
        float, key("How far the pilots lie below full scale", "dB", ge=0, le=40)
    ] = 0.0
    step_rate: Annotated[
        float | None, key("Steps a second. Left out: one in every data slot", "Hz", gt=0)
    ] = None
    access: Annotated[
        Literal["coherent", "orthogonal"],
        key("Whether the nodes send a step's value at once, or each in a slot of its own"),
    ] = "coherent"
    send: Annotated[
        Literal["reading", "innovation", "vectors"],
        key(
            "With innovation, nodes subtract the filter's prediction. `hil.open_bench` sets vectors"
        ),
    ] = "reading"
    emulate: Annotated[
        bool,
        key(
            "On radios, the nodes make the channel that `distance`, `simulator.fading` or a trace "
            "describes"
        ),
    ] = False
    share_radios: Annotated[
        bool,
        key(
            "Nodes may name the same radio as each other, or as the fusion center. Each of a "
            "radio's n nodes gets 1/n of its amplitude",
            since="0.4",
        ),
    ] = False


class Fc(Section, frozen=True, kw_only=True):
    """The fusion center."""

    radio: Annotated[str | None, key("Its URI: usb:, ip:, serial:, soapy: or driver:")] = None
    simulate_as: Annotated[
        MakeName, key("What `loopback` and `virtual` put in this radio's place", since="0.4")
    ] = "pluto"
    antennas: Annotated[
        int,
        key("Receive antennas: up to 8 on `loopback`, and 2 on Plutos", ge=1, le=256, since="0.4"),
    ] = 1
    rx_gain: Annotated[
        float,
        key(
            "Manual receive gain. A Pluto: -10 to 73 dB. An RTL-SDR: 0 to 49.6 dB, "
            "and 29.7 if left out",
            "dB",
            ge=-200,
            le=200,
        ),
    ] = DEFAULT_RX_GAIN
    noise_variance: Annotated[
        float, key("The receiver's noise is scaled to this", ge=1e-12, le=1e12)
    ] = 0.5
    listen: Annotated[
        str | None,
        key(f"Where nodes connect. Left out: {DEFAULT_LISTEN}; `run` uses a private socket"),
    ] = None
    feed: Annotated[
        str | None, key(f"Where `testbed watch` connects. Left out: {DEFAULT_FEED}, if it is free")
    ] = None
    connect_timeout: Annotated[
        float, key("How long to wait for a node to connect, or a lost radio to return", "s", gt=0)
    ] = 30.0
    lock_timeout: Annotated[
        float, key("How long to wait for a connected node to lock", "s", gt=0)
    ] = 10.0


class ReceiverSettings(Section, frozen=True, kw_only=True):
    """How the fusion center reads frames. A replay may change these."""

    gate: Annotated[
        float, key("Scales the thresholds for corrupted frames; lower erases more", ge=0.2, le=100)
    ] = 1.0
    gain_from: Annotated[
        Literal["all-pilots", "precoded"], key("Which pilots give the filter its effective gain")
    ] = "all-pilots"


class FilterSettings(Section, frozen=True, kw_only=True):
    """The estimator, and what the Kalman filter assumes where that differs from `process`."""

    kind: Annotated[str, key(f"{KALMAN}, or your own as module:Class")] = KALMAN
    options: Annotated[dict[str, Any], key("Keyword arguments for your own estimator")] = {}
    alpha: Annotated[
        complex | None, key("The alpha that the filter assumes. Left out: the true one")
    ] = None
    variance: Annotated[
        float | None,
        key("The variance that the filter assumes. Left out: the true one", ge=1e-12, le=1e12),
    ] = None


class Node(Section, frozen=True, kw_only=True):
    """One sensor node."""

    name: Annotated[str, key("Any text, unique on the bench")]
    radio: Annotated[str | None, key("Its URI: usb:, ip:, serial:, soapy: or driver:")] = None
    host: Annotated[
        str | None,
        key("tcp://HOST:PORT of the `testbed host` that has its radio. Left out: this host"),
    ] = None
    simulate_as: Annotated[
        MakeName, key("As for the fusion center, but an RTL-SDR cannot transmit", since="0.4")
    ] = "pluto"
    tx_gain: Annotated[float, key("Transmit gain", "dB", ge=-89.75, le=0)] = DEFAULT_TX_GAIN
    full_scale: Annotated[
        float | None,
        key(
            "Its radio's output at full scale and a `tx_gain` of 0 dB. Left out: "
            f"{ASSUMED_FULL_SCALE:g} dBm is assumed for a Pluto, and a USRP gets no dBm",
            "dBm",
            ge=-150,
            le=60,
        ),
    ] = None
    noise_variance: Annotated[float, key("Variance of its sensor's noise", ge=0, le=1e12)] = 0.1
    power_limit: Annotated[
        float, key("The limit on its mean power in the data slots", ge=1e-12, le=1e12)
    ] = 100.0
    sensor: Annotated[str | None, key("package.module:function that returns a reading")] = None
    program: Annotated[
        str | None,
        key("module:Class that makes its vectors for `bench.ask`, on its own host", since="0.4"),
    ] = None
    options: Annotated[dict[str, Any], key("Keyword arguments for its program", since="0.4")] = {}
    column: Annotated[
        str | None, key("Its column in `readings`, or its value under `by`. Left out: its name")
    ] = None
    offset: Annotated[float, key("Its sensor's bias, in the readings' units")] = 0.0
    distance: Annotated[
        float, key("A simulated or emulated channel's size is 1 / distance", ge=1e-6, le=1e9)
    ] = 4.0
    clock_allan_deviation: Annotated[
        float | None,
        key("This node's own value of `simulator.clock_allan_deviation`", ge=0, le=1e-6),
    ] = None


class DealtRadio(Section, frozen=True, kw_only=True):
    """One of the radios that `random_nodes` gives to its nodes in turn."""

    radio: Annotated[str | None, key("As for a node")] = None
    host: Annotated[str | None, key("As for a node")] = None
    simulate_as: Annotated[MakeName, key("As for a node")] = "pluto"
    tx_gain: Annotated[float, key("As for a node", "dB", ge=-89.75, le=0)] = DEFAULT_TX_GAIN


class RandomNodes(Section, frozen=True, kw_only=True):
    """Nodes named n1, n2 and so on, drawn from the seed. The default ranges are the paper's."""

    count: Annotated[
        int, key("How many nodes to draw, in the place of `nodes`", ge=1, le=MAX_NODES)
    ]
    noise_variance: Annotated[
        tuple[Annotated[float, key("", ge=0, le=1e12)], ...],
        key("Drawn for each node, uniformly in [low, high]. One number is used for every node"),
    ] = (0.0, 0.5)
    distance: Annotated[
        tuple[Annotated[float, key("", ge=1e-6, le=1e9)], ...],
        key("Drawn for each node, uniformly in [low, high]. One number is used for every node"),
    ] = (2.0, 8.0)
    power_limit: Annotated[float, key("The power limit of every node", ge=1e-12, le=1e12)] = 100.0
    radios: Annotated[
        tuple[DealtRadio, ...], key("Radios that are dealt to the nodes in turn", since="0.4")
    ] = ()


class Fault(Section, frozen=True, kw_only=True):
    """A fault to inject, once (`at`) or at random times (`every`). Sizes left out are drawn."""

    kind: Annotated[FaultKind, key("What goes wrong; `any` draws a kind each time")]
    at: Annotated[
        float | None, key("Its time after step 0; with `every`, when the faults begin", "s", ge=0)
    ] = None
    every: Annotated[float | None, key("Mean time between random faults", "s", ge=0.02)] = None
    count: Annotated[int | None, key("With `every`: stop after this many", ge=1)] = None
    node: Annotated[str | None, key("The node that it hits, or `fc`. Left out: a random node")] = (
        None
    )
    duration: Annotated[
        float | None,
        key(
            "How long it lasts. Left out: random, but a node that is killed just once stays dead",
            "s",
            gt=0,
        ),
    ] = None
    samples: Annotated[
        int | None, key("The gap that an underflow or overflow leaves", ge=1, le=10**9)
    ] = None
    frames: Annotated[int | None, key("The same gap, counted in frames", ge=1, le=10**5)] = None
    flag: Annotated[bool, key("Whether the radio's flag shows an underflow or overflow")] = True
    delay: Annotated[
        float | None, key("How late the commands of late-commands are", "s", gt=0, le=10)
    ] = None
    phase: Annotated[float | None, key("The size of a phase-step", "deg")] = None
    frequency: Annotated[
        float | None, key("The size of a frequency-step, at the carrier", "Hz", ge=-5e4, le=5e4)
    ] = None
    level: Annotated[
        float | None,
        key("A fade's depth, or interference's power over the noise", "dB", ge=0, le=200),
    ] = None


class Echo(Section, frozen=True, kw_only=True):
    """An echo of every node's signal. Each node's has a random phase."""

    delay: Annotated[float, key("How late it is, after the direct path", "s", gt=0, le=1e-4)]
    level: Annotated[float, key("How far it lies under the direct path", "dB", ge=0, le=100)]


class Channels(Section, frozen=True, kw_only=True):
    """Measured channels that take the place of path loss and fading."""

    trace: Annotated[
        str | None, key("A run directory, or [time, nodes] in .npy, .npz, .mat or .csv", path=True)
    ] = None
    interval: Annotated[
        float | None, key("The time between rows. Left out: a row for each step", "s", gt=0)
    ] = None
    variable: Annotated[str | None, key("Which array of a .npz or .mat file")] = None
    columns: Annotated[
        str | None, key("Which columns to take, one for each node: numbers from 0, ranges or names")
    ] = None
    transpose: Annotated[bool, key("Whether the array is [nodes, time]")] = False
    scale: Annotated[float, key("Multiplies every value", gt=0)] = 1.0


class Simulator(Section, frozen=True, kw_only=True):
    """The simulated air and radios. `pluto` takes only the channels, and only to emulate them."""

    fading: Annotated[
        Literal["none", "rayleigh", "rician"],
        key("With none, each channel has only a random phase"),
    ] = "none"
    rician_k: Annotated[float, key("Direct over scattered power", "dB", ge=-40, le=60)] = 6.0
    doppler: Annotated[
        float, key("The largest Doppler shift; at 0 the channels stay as drawn", "Hz", ge=0, le=1e6)
    ] = 0.0
    path_loss_exponent: Annotated[
        float, key("A channel's size is the distance to the power of minus this", ge=0, le=6)
    ] = 1.0
    noise_level: Annotated[
        float | None,
        key(
            "The receiver's noise against the ADC's full scale, at the default `rx_gain`. Signals "
            "scale with it. Left out: -34 dB, or less if they are strong",
            "dB",
            ge=-70,
            le=-20,
        ),
    ] = None
    clock_ppm: Annotated[
        float,
        key(
            "The largest error of a Pluto's crystal; other makes scale with it. With no wander "
            "either, 0 simulates a shared clock",
            "ppm",
            ge=0,
            le=100,
        ),
    ] = 25.0
    clock_allan_deviation: Annotated[
        float, key("The Allan deviation of each crystal at 0.1 s", ge=0, le=1e-6)
    ] = 1e-9
    clock_drift: Annotated[
        float,
        key("The largest steady drift of a crystal", "ppb/s", since="0.4", ge=0, le=1000),
    ] = 0.0
    allowance: Annotated[
        float,
        key(
            "The simulated time to compute and deliver a command, unless `realtime` is on",
            "s",
            gt=0,
            le=0.2,
        ),
    ] = 1e-3
    realtime: Annotated[bool, key("Keep to the wall clock, so a late agent's stream can slip")] = (
        False
    )
    attribute_time: Annotated[float | None, _usb("read or write an attribute", "0.5 ms")] = None
    block_time: Annotated[float | None, _usb("carry a block", "1.3 ms")] = None
    self_cable: Annotated[bool, key("A cable joins each radio's TX to its own RX")] = False
    channel_error: Annotated[
        float,
        key(
            "On `model`, the channel estimate's error variance over the channel's power", ge=0, lt=1
        ),
    ] = 0.0
    channels: Channels = Channels()
    echoes: tuple[Echo, ...] = ()
    faults: tuple[Fault, ...] = ()


class Sums(Section, frozen=True, kw_only=True):
    """Sums of vectors, for `hil.open_bench`."""

    packing: Annotated[
        Literal["real", "complex"], key("Whether a subcarrier has a number on one axis, or on each")
    ] = "real"
    control: Annotated[
        str, key(f"Power control: {', '.join(CONTROLS)}, or your own as module:name", since="0.4")
    ] = "inversion"
    options: Annotated[
        dict[str, Any],
        key(
            "The control's keyword arguments. truncated needs `threshold`, the least magnitude of "
            "a channel that is used",
            since="0.4",
        ),
    ] = {}
    nmse_limit: Annotated[
        float | None,
        key("A frame whose expected NMSE is worse is sent again", "dB", since="0.4", ge=-200, le=0),
    ] = None


class Security(Section, frozen=True, kw_only=True):
    """Who may connect. An address other than loopback needs `keys` or `insecure`."""

    keys: Annotated[
        str | None, key("The folder from `testbed keys`; it turns CURVE on", path=True)
    ] = None
    allowed: Annotated[
        tuple[str, ...] | None,
        key("Names of the public keys that may connect. Left out: the nodes' and `watch`"),
    ] = None
    insecure: Annotated[bool, key("Let anyone who can reach the address connect")] = False


class Limit(Section, frozen=True, kw_only=True):
    """The range that a figure of the summary must lie in."""

    min: Annotated[float | None, key("Least allowed value")] = None
    max: Annotated[float | None, key("Greatest allowed value")] = None


@dataclass(frozen=True)
class Location:
    """Where an experiment's file lies, so that the user's modules beside it can be found.

    It is not a key. It is never written to a file, so a stored run cannot point at code, and it is
    ignored when two experiments are compared.
    """

    folder: str | None = field(default=None, compare=False)


class Experiment(Section, frozen=True, kw_only=True):
    """A whole experiment file."""

    seed: Annotated[int, key("Fixes the process, the noises and the simulator", ge=0, lt=2**63)] = 0
    steps: Annotated[
        int | None,
        key("Kalman steps. Left out: until a table or trace ends, or Ctrl-C", ge=1, le=10**15),
    ] = None
    backend: Annotated[
        Literal["model", "loopback", "virtual", "pluto"],
        key("What carries the signals; `radios` also means `pluto`"),
    ] = "loopback"
    process: Process = Process()
    policy: PolicySettings = PolicySettings()
    air: Air = Air()
    fc: Fc = Fc()
    nodes: tuple[Node, ...]
    node_count: Annotated[
        int | None, key("Use only the first so many nodes. Left out: all", ge=1, le=MAX_NODES)
    ] = None
    random_nodes: RandomNodes | None = None
    receiver: ReceiverSettings = ReceiverSettings()
    filter: FilterSettings = FilterSettings()
    sums: Sums = Sums()
    simulator: Simulator = Simulator()
    security: Security = Security()
    expect: Annotated[dict[str, Limit], key("Limits on figures; a miss makes the run exit 1")] = {}
    location: Location = Location()

    @property
    def names(self) -> list[str]:
        return [node.name for node in self.nodes]

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of one instant's channels: [nodes], or [antennas, nodes] with several."""
        return (len(self.nodes),) if self.fc.antennas == 1 else (self.fc.antennas, len(self.nodes))

    @property
    def has_samples(self) -> bool:
        """Whether the backend sends and receives radio samples.

        On `model` it does not, and each step is computed from one equation.
        """
        return self.backend != "model"

    @property
    def uses_simulator(self) -> bool:
        """Whether the channels come from the `simulator` section, and not from radios."""
        return self.backend != "pluto"

    @property
    def has_radios(self) -> bool:
        """Whether the agents drive radios, real or virtual."""
        return self.backend in ("virtual", "pluto")

    @property
    def emulates(self) -> bool:
        """Whether the nodes emulate the channel by multiplying their samples by it (`air.emulate`).

        `model` and `loopback` simulate that channel themselves, so their nodes do not. The
        exception is `loopback` with shared radios, since a shared radio has only one simulated
        path.
        """
        return self.air.emulate and (
            self.has_radios or (self.has_samples and self.air.share_radios)
        )

    @property
    def in_lockstep(self) -> bool:
        """Whether the simulated air and link wait for every agent, so that a busy computer changes
        no result.
        """
        return self.backend == "loopback" and not self.simulator.realtime
