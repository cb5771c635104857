"""What a bench check measured. A figure that could not be measured is None."""

from typing import Literal

from msgspec import Struct

from testbed.radio.capabilities import PLUTO, Capabilities


class Radio(Struct, kw_only=True):
    label: str  # "fusion center" or "node NAME"
    uri: str = ""
    model: str = ""
    firmware: str = ""
    serial: str = ""
    xo_correction: int | None = None  # Hz
    attribute_time: float | None = None  # s to read an attribute
    block_time: float | None = None  # s to carry a block, in the direction that a run uses
    error: str = ""  # why it cannot be used, with the cure


class Stability(Struct, kw_only=True):
    """One crystal's Allan deviation at 0.1 s."""

    allan_deviation: float
    bound: Literal["about", "at most", "at least"] = "about"
    assumed: bool = False  # a pair's wander was divided evenly, as the pilots showed nothing else


class Outcome(Struct):
    """What a run would give with no slips, in the model's units."""

    mse: float
    power: float  # in total
    nodes: list[str]


class Forecast(Struct, kw_only=True):
    step_rate: float  # Hz, for all three
    most_step_rates: dict[str, float]  # Hz, by access scheme
    coherent: Outcome  # with every node that held a lock
    subset: Outcome  # coherent, with the fewest nodes that do best
    orthogonal: Outcome
    recommended: str = "coherent"  # one of those three


class NodeFindings(Struct, kw_only=True):
    name: str
    least_tx_gain: float = PLUTO.tx_gain[0]  # dB, of its radio
    amplitude: float | None = None  # ADC counts of its pilots, were the ADC not to clip
    pilot_snr: float | None = None  # dB, of one frame's pilot
    clipped: float = 0.0  # share of the samples, with this node alone
    offset: float | None = None  # Hz at the carrier, against the fusion center
    clock: Stability | None = None
    locked: float = 0.0  # share of the time with all nodes on
    lost_locks: int = 0  # in that time
    underflows: int = 0
    stalls: int = 0  # times that it stopped answering, or that commands came too late for it


class Findings(Struct, kw_only=True):
    radios: list[Radio] = []
    receiver: Capabilities = PLUTO  # of the fusion center's radio, which set the scale of counts
    nodes: list[NodeFindings] = []  # empty if the bench did not get to stream
    error: str = ""  # what ended the check early
    warnings: list[str] = []  # the driver's
    air_time: float = 0.0  # s, since all nodes were connected
    wall_time: float = 0.0  # s that this took
    overflows: int = 0
    erased: float = 0.0  # share of the frames that could not be trusted, with all nodes on
    noise: float = 0.0  # ADC counts rms, with all nodes silent
    interference: float = 0.0  # dB: the strongest signal where frames arrive, over the noise
    peak: float = 0.0  # ADC counts of I or Q, with all nodes on
    clipped: float = 0.0  # share of the samples, with all nodes on
    delay: float | None = None  # s from a pilot to the data that it steers
    coherence: float | None = None
    fc_clock: Stability | None = None
    forecast: Forecast | None = None


class Spectra(Struct):
    """Mean power in dBFS, in bins of equal width."""

    frequency: list[float]  # Hz from the carrier
    silent: list[float]
    alone: list[list[float]]  # [nodes, bins]
