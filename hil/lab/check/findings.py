"""What a bench check measured. A figure that could not be measured is None."""

from typing import Literal

from msgspec import Struct

from testbed.radio.capabilities import PLUTO, Capabilities


class Radio(Struct, kw_only=True):
    """One radio's identity and transfer times.

    A radio that receives and carries nodes too has an entry for each direction.
    """

    label: str  # "fusion center", "node NAME", or "nodes NAME, NAME" for a shared radio
    both_ways: bool = False  # The radio's USB also carries the other direction's stream.
    uri: str = ""
    model: str = ""
    firmware: str = ""
    serial: str = ""
    xo_correction: int | None = None  # Hz that a Pluto assumes for its crystal; None for others
    attribute_time: float | None = None  # s to read an attribute
    block_time: float | None = None  # s to carry a block, in the direction that a run uses
    error: str = ""  # why the radio cannot be used, with the remedy


class Stability(Struct, kw_only=True):
    """How steady one radio's crystal is."""

    allan_deviation: float  # the Allan deviation at 0.1 s, without the drift
    bound: Literal["about", "at most", "at least"] = "about"
    # `assumed` is true if the pilots did not show how the wander of a node against the fusion
    # center is divided between their two crystals, so that each was given half.
    assumed: bool = False
    drift: float = 0.0  # ppb a second against the fusion center's crystal; 0 unless it is clear
    # `phase_error` is the variance in rad^2 that this crystal adds to the predictor's error at the
    # feedback delay.
    phase_error: float | None = None
    # `as_simulated` is the Allan deviation of a simulated crystal that gives the predictor the same
    # error as this one.
    as_simulated: float | None = None


class DelayCost(Struct):
    """The coherence that the receiver's predictor loses if the feedback has this delay."""

    delay: float  # s
    cost: float


class HostLink(Struct, kw_only=True):
    """The network's link to one `testbed host`, as probes and the nodes' messages showed it."""

    address: str
    nodes: list[str] = []  # the names of the nodes on that host
    probes: int = 0  # the number of round trips that were timed
    round_trip: float | None = None  # s, the median
    jitter: float = 0.0  # s from the quickest round trip to the 95th percentile
    longest: float = 0.0  # s: the longest round trip
    held_up: int = 0  # probes that took so much longer than the quickest that a packet seems lost
    dropouts: int = 0  # times that the host or one of its nodes stopped answering


class Outcome(Struct):
    """The MSE and power that a run is predicted to have if no samples are lost, in the paper's
    units."""

    mse: float
    power: float  # the transmit power of all nodes together
    nodes: list[str]  # the names of the nodes that would send


class Forecast(Struct, kw_only=True):
    """The predicted outcomes of three ways to use the bench, and which is recommended."""

    step_rate: float  # the Kalman steps a second that the predictions assume
    most_step_rates: dict[str, float]  # Hz, by access scheme
    coherent: Outcome  # coherent access with every node that held a lock
    subset: Outcome  # coherent access with the fewest nodes that do best
    orthogonal: Outcome
    recommended: str = "coherent"  # "coherent", "subset" or "orthogonal"


class NodeFindings(Struct, kw_only=True):
    """What was measured of one node."""

    name: str
    share_of: int = 1  # the number of nodes on its radio, which divide the amplitude equally
    on_fc_radio: bool = False  # The node shares the fusion center's radio, and so its crystal.
    least_tx_gain: float = PLUTO.tx_gain[0]  # dB: the lowest gain that the node's radio has
    kind: str = PLUTO.kind  # the make of the node's radio, as in `Capabilities.kind`
    tx_queue: int = 0  # samples that the radio queues for sending, however low `air.tx_buffers` is
    amplitude: float | None = None  # the pilots' amplitude in ADC counts, as if nothing clipped
    pilot_snr: float | None = None  # dB: the SNR of one frame's pilot
    clipped: float = 0.0  # the share of the samples that clipped with this node on alone
    fading: float | None = None  # dB rms by which the pilots' magnitude moved, beyond their noise
    offset: float | None = None  # Hz by which its carrier lies above that of the fusion center
    clock: Stability | None = None
    locked: float = 0.0  # the share of the time that it was locked, with all nodes on
    lost_locks: int = 0  # the locks that the node lost, with all nodes on
    # A shared radio's underflows and stalls are counted for its first node only.
    underflows: int = 0
    stalls: int = 0  # times that the node stopped answering, or that its commands came too late
    dropouts: int = 0  # how many of the `stalls` were the node ceasing to answer
    # `command_time` is the seconds from the end of a frame until the node has the command that
    # follows from that frame. It is known only to within half a frame either way.
    command_time: float | None = None


class AntennaFindings(Struct, kw_only=True):
    """What was measured at one of the fusion center's antennas, in its own ADC counts."""

    noise: float  # the rms of the noise, with all nodes silent
    is_dead: bool = False  # The antenna gives not even noise.
    interference: float = 0.0  # dB: the strongest signal where frames arrive, over the noise
    peak: float = 0.0  # the largest I or Q, with all nodes on
    clipped: float = 0.0  # the share of the samples that clipped, with all nodes on
    # `amplitudes` and `pilot_snrs` (dB) are those of each node's pilots at this antenna, or None
    # for a node that is not heard here.
    amplitudes: list[float | None] = []
    pilot_snrs: list[float | None] = []


class Findings(Struct, kw_only=True):
    """Everything that a check measured, before it is judged.

    With several antennas, `noise` is that of the quietest one that hears the nodes, and the other
    levels are those of the worst. A node's `pilot_snr` is then that of all the antennas together.
    """

    created: str = ""  # when the check began, in ISO 8601
    versions: dict[str, str] = {}  # the software's versions, as in a run's format.json
    radios: list[Radio] = []
    hosts: list[HostLink] = []
    receiver: Capabilities = PLUTO  # the fusion center's radio, which sets the scale of ADC counts
    nodes: list[NodeFindings] = []  # empty if the bench did not get to stream
    # What was measured at each antenna of the fusion center. With one antenna the list is empty.
    antennas: list[AntennaFindings] = []
    error: str = ""  # what ended the check early
    warnings: list[str] = []  # the warnings of the drivers and the hosts
    air_time: float = 0.0  # s, since all nodes were connected
    wall_time: float = 0.0  # s of the wall clock that `air_time` took
    overflows: int = 0
    erased: float = 0.0  # share of the frames that could not be trusted, with all nodes on
    noise: float = 0.0  # the noise in ADC counts rms, with all nodes silent
    interference: float = 0.0  # dB: the strongest signal where frames arrive, over the noise
    peak: float = 0.0  # the largest I or Q in ADC counts, with all nodes on
    clipped: float = 0.0  # the share of the samples that clipped, with all nodes on
    delay: float | None = None  # s from a pilot to the data that are pre-compensated with it
    coherence: float | None = None  # how well the nodes' signals added in phase, from 0 to 1
    # `delay_costs` gives the coherence lost at each feedback delay, from the shortest on. It is
    # empty with too few pilots.
    delay_costs: list[DelayCost] = []
    fc_clock: Stability | None = None
    forecast: Forecast | None = None


class Spectra(Struct):
    """Mean power in dBFS at the first antenna, in bins of equal width."""

    frequency: list[float]  # Hz from the carrier
    silent: list[float]  # the spectrum with all nodes silent
    alone: list[list[float]]  # the spectra [nodes, bins] with each node on alone
    others: list["Spectra"] = []  # the spectra at each further antenna
