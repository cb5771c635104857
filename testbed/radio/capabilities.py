"""What a radio can do, as its driver states it."""

import math
from dataclasses import dataclass

Range = tuple[float, float]  # (the lowest value, the highest value)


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


PLUTO = Capabilities(
    name="ADALM-Pluto",
    whole_samples=True,
    antennas=2,  # The second receiver must first be enabled in the firmware.
    rx_gain_bands=((1.3e9, (-1, 73)), (4e9, (-3, 71)), (6e9, (-10, 62))),
)
