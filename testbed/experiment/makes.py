"""The makes of radio that `simulate_as` can name, with one description for each.

The figures come from the makers' documents, their source code and their users' reports. Levels are
in counts of a 12-bit converter, whose full scale is 2048, whatever the radio's own resolution.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from testbed.experiment.schema import DEFAULT_RX_GAIN, Experiment
from testbed.radio.capabilities import PLUTO, RTLSDR, USRP_B200, Capabilities, Range

# A tuner has its stated frequency step for carriers from `_TUNER_OCTAVE` Hz up to twice that. For
# each octave below, its synthesiser is divided by 2 once more, and the step halves.
_TUNER_OCTAVE = 885e6


@dataclass(frozen=True, kw_only=True)
class Make:
    """How the simulator plays one make of radio. The defaults are a Pluto's."""

    name: str  # the value of `simulate_as`
    title: str  # the make as messages name it, with its article
    capabilities: Capabilities
    # `boot` has the settings after a boot that differ from a Pluto's, as fields of
    # `hil.sim.settings.Settings`.
    boot: dict[str, Any] = field(default_factory=dict, compare=False)
    # `crystal` is the least and the greatest magnitude of the crystal's frequency error, as
    # multiples of `simulator.clock_ppm`.
    crystal: Range = (0.0, 1.0)
    default_rx_gain: float = DEFAULT_RX_GAIN  # dB of RX gain at which a channel is 1 / distance
    # `noise` is the range of the receiver's noise at the default gain, in counts rms. The second
    # value is the usual one. The first is the least, to which a simulated attenuator lowers the
    # noise when the nodes are strong. With 20 dB more gain, the built-in bench clips.
    noise: Range = (2.0, 40.0)
    adc_noise: float = 1.0  # ADC noise in counts^2 at any gain, not counting the rounding
    rx_transfer: int = 1  # how many received samples USB hands over at a time
    lossless_rate: float = math.inf  # Hz of sample rate above which USB loses samples unflagged
    host_queue: int = 0  # the least length of the host's transmit queue, in samples
    radio_queue: int = 0  # samples in the radio's own transmit queue, behind the host's
    mutes_when_idle: bool = False  # whether not even the carrier leaks while no samples are sent

    @property
    def adc_step(self) -> float:
        """The distance between two levels of the ADC, in counts."""
        return 2.0 ** (PLUTO.adc_bits - self.capabilities.adc_bits)

    def rx_gain(self, asked: float) -> float:
        """Give the RX gain in dB that the radio takes when it is `asked` for one."""
        radio = self.capabilities
        return radio.nearest_rx_gain(asked) if radio.rx_gain_steps else asked

    def tuned(self, asked: float) -> float:
        """Give the carrier in Hz that the receiver really has when it is `asked` for one."""
        if not self.capabilities.tuning_step:
            return asked
        step = self.capabilities.tuning_step * 2.0 ** math.floor(math.log2(asked / _TUNER_OCTAVE))
        return round(asked / step) * step


# A Pluto boots with its transmitter and its test tones on. The other makes boot with both off.
_SILENT = {"tx_on": False, "dds": False}
_PLUTO = Make(name="pluto", title="a Pluto", capabilities=PLUTO)
_USRP = Make(
    name="usrp",
    title="a USRP B200",
    capabilities=replace(USRP_B200, antennas=2),  # With two antennas it stands for a B210.
    # With a `fir_gain` of 0.5, the simulated USRP has the same output level as a Pluto, whose FIR
    # filter halves the amplitude.
    boot={**_SILENT, "tx_gain": -89.75, "fir_gain": 0.5, "rx_gain": 0.0, "agc": False},
    crystal=(0.0, 0.08),  # with the default clock_ppm, the crystal is within 2 ppm
    host_queue=33_000,
    radio_queue=27_000,
    mutes_when_idle=True,
)
_RTLSDR = Make(
    name="rtlsdr",
    title="an RTL-SDR",
    capabilities=RTLSDR,
    boot={**_SILENT, "sample_rate": 2.048e6, "rx_lo": 100e6, "rx_gain": 49.6},
    crystal=(1.1, 1.3),  # with the default clock_ppm, the crystal is about 30 ppm off
    default_rx_gain=29.7,
    noise=(16.0, 64.0),  # in counts rms, which is one to four steps of the 8-bit ADC
    adc_noise=25.6,  # counts^2, which is a tenth of an ADC step squared; an assumption
    rx_transfer=8192,  # samples in the shortest buffer that librtlsdr advises
    lossless_rate=2.4e6,
)
MAKES = {make.name: make for make in (_PLUTO, _USRP, _RTLSDR)}


def make_of(experiment: Experiment, agent: int) -> Make:
    """Give the make that is simulated for an agent: 0 is the fusion center, and node i is i + 1."""
    return MAKES[(experiment.nodes[agent - 1] if agent else experiment.fc).simulate_as]
