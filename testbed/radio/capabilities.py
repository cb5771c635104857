"""What a radio can do, as its driver states it."""

import math
from dataclasses import dataclass

Range = tuple[float, float]  # (the lowest value, the highest value)
NOT_A_NODE = (
    "of the radios that SoapySDR drives, only a USRP may be a node. Other transmitters stay on "
    "after their program is killed, or have queues of seconds"
)


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a radio can do: its sample scale, resolutions, ranges and antennas. The defaults for the
    scale, the resolutions and the ranges are a Pluto's."""

    name: str = "the user's own radio"  # the radio's name in a capture's metadata
    full_scale: float = 2048  # the full scale of I and of Q, in the units that `read` gives
    adc_bits: int = 12  # the ADC's resolution; `read` need not give whole numbers
    whole_samples: bool = False  # I and Q are always whole numbers, so a capture can be smaller.
    transmits: bool = True  # A radio that cannot transmit can serve only the fusion center.
    dac_bits: int = 12  # the DAC's resolution; what `write` takes always has a full scale of 1
    carrier: Range = (70e6, 6e9)  # Hz
    sample_rate: Range = (521e3, 61.44e6)  # Hz
    rx_gain: Range = (-10.0, 73.0)  # dB, in the radio's own numbers
    # `rx_gain_bands` is for radios whose RX gain range depends on the carrier. It lists each band's
    # highest carrier and its gain range, from the lowest band up. The check's advice keeps to these
    # ranges.
    rx_gain_bands: tuple[tuple[float, Range], ...] = ()
    tx_gain: Range = (-89.75, 0.0)  # dB from the radio's highest gain
    antennas: int = 1  # the most receive antennas that the driver can read at once, on one clock
    # `rx_gain_steps` lists the RX gains in dB of a radio that has only a few, from the lowest up.
    # It is empty if the radio has a gain at least every 1 dB.
    rx_gain_steps: tuple[float, ...] = ()
    # `tuning_step` is the distance in Hz between two carriers that the radio can have, near 1 GHz.
    # It is 0 if the step is a few Hz or less.
    tuning_step: float = 0.0
    # `tx_queue` is the most samples that wait in a transmit queue which `air.tx_buffers` does not
    # set. It is 0 if `air.tx_buffers` sets the queue.
    tx_queue: int = 0
    kind: str = ""  # "pluto", "usrp" or "rtlsdr", for advice that fits the radio; else empty
    why_receive_only: str = ""  # the reason, if a radio has a transmitter that may not be used

    def __post_init__(self) -> None:
        if not 0 < self.full_scale < math.inf:
            raise ValueError(f"full_scale is {self.full_scale}, and must be above 0")
        for name in ("adc_bits", "dac_bits"):
            if getattr(self, name) not in range(4, 25):
                raise ValueError(f"{name} is {getattr(self, name)}, and must be from 4 to 24")
        if self.antennas not in range(1, 257):
            raise ValueError(f"antennas is {self.antennas}, and must be from 1 to 256")
        if self.tx_gain[1] != 0:
            raise ValueError("tx_gain must end at 0 dB, which stands for the radio's highest gain")

    @property
    def has_transmitter(self) -> bool:
        """Whether the radio has a transmitter at all, even one that the testbed may not use."""
        return self.transmits or bool(self.why_receive_only)

    @property
    def adc_step(self) -> float:
        """The distance between two levels of the ADC, in the units of `full_scale`."""
        return math.ldexp(self.full_scale, 1 - self.adc_bits)

    @property
    def dac_step(self) -> float:
        """The distance between two levels of the DAC, whose full scale is 1."""
        return math.ldexp(1.0, 1 - self.dac_bits)

    @property
    def clip_level(self) -> float:
        """An I or Q of this magnitude or more is at the ADC's limit.

        The highest level is one step under full scale. Half a step more allows for rounding.
        """
        return self.full_scale - 1.5 * self.adc_step

    def dbfs(self, amplitude: float) -> float:
        """A received amplitude in dB of full scale. Even silence has a finite level."""
        return 20 * math.log10(max(amplitude, self.adc_step / 10) / self.full_scale)

    def rx_gain_at(self, carrier: float) -> Range:
        """Give the range of the RX gain in dB at a `carrier` in Hz."""
        return next((gains for top, gains in self.rx_gain_bands if carrier <= top), self.rx_gain)

    def nearest_rx_gain(self, gain: float) -> float:
        """Give the RX gain in dB that is nearest to `gain`, among those that the radio has."""
        if self.rx_gain_steps:
            return min(self.rx_gain_steps, key=lambda step: abs(step - gain))
        return min(max(gain, self.rx_gain[0]), self.rx_gain[1])


PLUTO = Capabilities(
    name="ADALM-Pluto",
    kind="pluto",
    whole_samples=True,
    antennas=2,  # The second receiver must first be enabled in the firmware.
    rx_gain_bands=((1.3e9, (-1, 73)), (4e9, (-3, 71)), (6e9, (-10, 62))),
)

# These two describe the usual model of each make, for the simulator and for use before a radio has
# been asked. The SoapySDR driver takes the scale, the ranges and the antennas from the device.
RTLSDR = Capabilities(
    name="RTL-SDR",
    kind="rtlsdr",
    full_scale=128,
    adc_bits=8,
    whole_samples=True,
    transmits=False,
    carrier=(24e6, 1764e6),
    sample_rate=(900_001, 3.2e6),
    rx_gain=(0.0, 49.6),
    # The gains of the R820T and R828D tuners, which nearly all dongles have
    rx_gain_steps=(
        *(0.0, 0.9, 1.4, 2.7, 3.7, 7.7, 8.7, 12.5, 14.4, 15.7, 16.6, 19.7, 20.7, 22.9, 25.4),
        *(28.0, 29.7, 32.8, 33.8, 36.4, 37.2, 38.6, 40.2, 42.1, 43.4, 43.9, 44.5, 48.0, 49.6),
    ),
    tuning_step=28.8e6 / 2**16,  # the crystal's frequency over the 16 bits of the PLL's fraction
)
USRP_B200 = Capabilities(
    name="USRP B200",
    kind="usrp",
    full_scale=32768,  # UHD widens the ADC's 12 bits to 16.
    whole_samples=True,
    sample_rate=(62.5e3, 61.44e6),
    rx_gain=(0.0, 76.0),
    tx_queue=60_000,  # About 33,000 samples wait on the host, and 27,000 in the radio.
)
