"""What a selftest asks of one radio, and what it measured there before any of that is judged."""

from typing import NamedTuple

from msgspec import Struct

from testbed.experiment import Experiment
from testbed.experiment.schema import Air
from testbed.experiment.sharing import radio_numbers
from testbed.frame import FULL_SCALE
from testbed.radio.driver import Side

STEP = 6.0  # dB by which the selftest lowers each gain, to measure the step


class Plan(NamedTuple):
    """How one radio is tested. Its transmitter, if any, never exceeds `tx_gain` or `amplitude`."""

    air: Air
    tx_gain: float  # dB
    amplitude: float  # the test tone's amplitude, as a share of the DAC's full scale
    rx_gain: float  # the RX gain in dB at which the search for a good level starts
    used: Side  # whether a run uses this radio to receive, to transmit or for both

    @classmethod
    def of(cls, experiment: Experiment, agent: int) -> "Plan":
        """The plan for the radio of that agent, where 0 is the fusion center.

        The tone has the power that a node's data has at its `power_limit`. A radio that carries no
        node has no tx_gain in the file, and so takes the lowest of the nodes' gains.
        """
        numbers, air = radio_numbers(experiment), experiment.air
        nodes = [x for i, x in enumerate(experiment.nodes, 1) if numbers[i] == numbers[agent]]
        used = Side.TRANSMITTER
        if numbers[agent] == 0:
            used = Side.BOTH if nodes else Side.RECEIVER
        tx_gain = min(node.tx_gain for node in nodes or experiment.nodes)
        amplitude = FULL_SCALE * 10 ** (-air.headroom / 20)
        return cls(air, tx_gain, amplitude, experiment.fc.rx_gain, used)


class Stream(Struct, kw_only=True):
    """What came back through the digital loopback."""

    samples: int  # the number of samples compared; 0 if the pattern never came back
    gaps: int = 0  # places at which samples were left out or put in
    damaged: int = 0  # samples with wrong bits
    flagged: bool = False  # The radio reported an underflow or an overflow.


class FlagTest(Struct, kw_only=True):
    """How a radio's underflow or overflow flag behaved in a steady stream, and after a pause."""

    false_alarms: float  # the share of the blocks of a steady stream that set the flag
    reported: bool  # A pause in the stream set the flag.


class Level(Struct):
    """The level of a line in the spectrum, in dB against some reference."""

    db: float
    is_seen: bool  # If false, the line is lost in the noise, and `db` is an upper bound.


class Tone(Struct, kw_only=True):
    """What the radio's own receiver heard of its tone."""

    tx_gain: float  # dB
    rx_gain: float  # dB
    level: float  # the tone's received level in dBFS
    leakage: Level  # the leaked carrier, against the DAC's full scale
    tx_image: Level  # the transmitter's image, against the tone
    rx_image: Level


class PowerDown(Struct, kw_only=True):
    """What is still heard after the transmitter is turned off: the stronger of the tone and the
    carrier, in dB against the tone before."""

    oscillator_off: Level | None  # None if the driver cannot turn only the oscillator off
    powered_down: Level


class Transfers(Struct, kw_only=True):
    """The seconds that a radio takes to exchange one setting, and one block of samples in each
    direction that a run uses."""

    attribute: float
    tx_block: float = 0.0
    rx_block: float = 0.0

    def load(self, air: Air) -> float:
        """The share of a block's duration that its transfers take."""
        return (self.tx_block + self.rx_block) * air.sample_rate / air.block


class FurtherAntenna(Struct, kw_only=True):
    """What the receiver of an antenna after the first made of the radio's own tone."""

    rx_step: float | None = None  # dB by which the tone fell when the RX gain was lowered
    rx_image: Level | None = None
    unmeasured: str = ""  # why `rx_step` or `rx_image` is None


class Measured(Struct, kw_only=True):
    """All of one radio's measurements. `unmeasured` says why one is None, by its field's name."""

    kind: str = ""  # the radio's make, as in `Capabilities.kind`
    transfers: Transfers | None = None
    stream: Stream | None = None
    underflow: FlagTest | None = None
    overflow: FlagTest | None = None
    tone: Tone | None = None
    tx_step: float | None = None  # dB by which the tone fell when the TX gain was lowered
    rx_step: float | None = None
    power_down: PowerDown | None = None
    # `antennas` has the results for each antenna after the first. The fields above are the first's.
    antennas: list[FurtherAntenna] = []
    unmeasured: dict[str, str] = {}
    error: str = ""  # what ended the test of this radio early
    is_complete: bool = False
