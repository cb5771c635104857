"""What a bench check measured. A figure that could not be measured is None."""

from typing import Literal

from msgspec import Struct

from testbed.radio.capabilities import PLUTO, Capabilities


class Radio(Struct, kw_only=True):
    """One radio's identity and transfer times."""

    label: str  # "fusion center" or "node NAME"
    uri: str = ""
    model: str = ""
    firmware: str = ""
    serial: str = ""
    xo_correction: int | None = None  # Hz
    attribute_time: float | None = None  # s to read an attribute
    block_time: float | None = None  # s to carry a block, in the direction that a run uses
    error: str = ""  # why the radio cannot be used, with the remedy


class Stability(Struct, kw_only=True):
    """One crystal's Allan deviation at 0.1 s."""

    allan_deviation: float
    bound: Literal["about", "at most", "at least"] = "about"
    assumed: bool = False  # The pilots gave no split of a pair's wander, so it was halved.


class Outcome(Struct):
    """What a run would give with no slips, in the model's units."""

    mse: float
    power: float  # in total
    nodes: list[str]


class Forecast(Struct, kw_only=True):
    """The predicted outcomes of three ways to use the bench, and which is recommended."""

    step_rate: float  # Hz, at which all three outcomes are predicted
    most_step_rates: dict[str, float]  # Hz, by access scheme
    coherent: Outcome  # with every node that held a lock
    subset: Outcome  # coherent, with the fewest nodes that do best
    orthogonal: Outcome
    recommended: str = "coherent"  # "coherent", "subset" or "orthogonal"


class NodeFindings(Struct, kw_only=True):
    name: str
    least_tx_gain: float = PLUTO.tx_gain[0]  # dB, of its radio
    amplitude: float | None = None  # ADC counts of its pilots, were the ADC not to clip
    pilot_snr: float | None = None  # dB, of one frame's pilot
    clipped: float = 0.0  # share of the samples, with this node alone
    offset: float | None = None  # Hz at the carrier, against the fusion center
    clock: Stability | None = None
    locked: float = 0.0  # share of the time with all nodes on
    lost_locks: int = 0  # with all nodes on
    underflows: int = 0
    stalls: int = 0  # times that the node stopped answering, or that its commands came too late


class Findings(Struct, kw_only=True):
    """Everything that a check measured, before it is judged."""

    radios: list[Radio] = []
    receiver: Capabilities = PLUTO  # the fusion center's radio, which sets the scale of ADC counts
    nodes: list[NodeFindings] = []  # empty if the bench did not get to stream
    error: str = ""  # what ended the check early
    warnings: list[str] = []  # the driver's
    air_time: float = 0.0  # s, since all nodes were connected
    wall_time: float = 0.0  # s of the wall clock that `air_time` took
    overflows: int = 0
    erased: float = 0.0  # share of the frames that could not be trusted, with all nodes on
    noise: float = 0.0  # ADC counts rms, with all nodes silent
    interference: float = 0.0  # dB: the strongest signal where frames arrive, over the noise
    peak: float = 0.0  # ADC counts of I or Q, with all nodes on
    clipped: float = 0.0  # share of the samples, with all nodes on
    delay: float | None = None  # s from a pilot to the data that are pre-compensated with it
    coherence: float | None = None
    fc_clock: Stability | None = None
    forecast: Forecast | None = None


class Spectra(Struct):
    """Mean power in dBFS, in bins of equal width."""

    frequency: list[float]  # Hz from the carrier
    silent: list[float]
    alone: list[list[float]]  # [nodes, bins]
