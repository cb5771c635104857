"""The AD9363's clock arithmetic: which rates and frequencies it can make, and how it rounds."""

import math
import re
from dataclasses import dataclass

from hil.virtual.tree import Refused

REFERENCE = 40_000_000  # Hz: the frequency of a Pluto's reference clock
FASTEST = 61_440_000  # the AD9363's highest sample rate, in Hz
ADC_RANGE = (25_000_000 - 16, 640_000_000)  # the ADC clock's range in Hz, as the chip advertises it
# HALF_BANDS maps the total decimation of the chip's half-band filters to the factors of the first
# two filters. The chip takes the first entry that suits the sample rate.
HALF_BANDS = {8: (2, 2), 12: (3, 2), 6: (3, 1), 4: (2, 2), 3: (3, 1), 2: (2, 1)}


@dataclass(frozen=True)
class Fir:
    """The shape and gain of the chip's programmable FIR filter. The defaults mean no filter."""

    taps: int = 0
    factor: int = 1  # the FIR's factor of decimation and interpolation
    tx_gain: float = 1.0  # the transmit FIR's amplitude gain at DC


def parse_fir(text: str) -> Fir:
    """Parse a FIR: header lines such as "RX 3 GAIN -6 DEC 4", then a line for each tap."""
    factors = re.findall(r"^[RT]X \d GAIN -?\d+ (?:DEC|INT) ([124])\s*$", text, re.MULTILINE)
    taps = re.findall(r"^(-?\d{1,5})(?:, ?-?\d+)?\s*$", text, re.MULTILINE)  # the TX FIR's taps
    if not factors or len(taps) % 16 or not 0 < len(taps) <= 128:
        raise Refused
    # The TX FIR's gain is divided by its interpolation factor, because interpolation puts zeros
    # between the samples.
    factor, halved = int(factors[0]), re.search(r"^TX \d GAIN -6 ", text, re.MULTILINE)
    return Fir(len(taps), factor, abs(sum(map(int, taps))) / 2**15 / factor / (2 if halved else 1))


def slowest(fir: Fir) -> int:
    """Give the lowest sample rate in Hz that the chip can make with this FIR."""
    return 25_000_000 // (12 * fir.factor)


@dataclass(frozen=True)
class Chain:
    """The AD9363's chain of clocks in Hz, from the baseband PLL down to the sample rate."""

    pll: int
    adc: int
    dac: int
    half_bands: int  # the total decimation of the half-band filters
    rate: int

    def path_rates(self, output: bool) -> str:
        """Give the text of the attribute tx_path_rates if `output`, or else of rx_path_rates."""
        first, second = HALF_BANDS[self.half_bands]
        clocks = [self.adc // first, self.adc // (first * second), self.adc // self.half_bands]
        names = "BBPLL DAC T2 T1 TF TXSAMP" if output else "BBPLL ADC R2 R1 RF RXSAMP"
        values = [self.pll, self.dac if output else self.adc, *clocks, self.rate]
        return " ".join(f"{n}:{v}" for n, v in zip(names.split(), values, strict=True))


def chain(rate: int, fir: Fir) -> Chain:
    """Work out the AD9363's clocks for a sample `rate` in Hz with this `fir`.

    Raises Refused if the chip cannot make that rate.
    """
    if not slowest(fir) <= rate <= FASTEST:
        raise Refused
    for half_bands in HALF_BANDS:
        ratio = half_bands * fir.factor
        if ADC_RANGE[0] <= rate * ratio <= ADC_RANGE[1]:
            break
    else:
        raise Refused
    dac_divider = 2 if rate * ratio > 160_000_000 else 1
    if fir.taps > 16 * ratio // dac_divider:  # The FIR computes 16 taps per DAC clock.
        raise Refused
    divider = 2 ** math.floor(math.log2(1_430_000_000 / (rate * ratio)))
    step = REFERENCE / 2_088_960
    pll = round(round(rate * ratio * divider / step) * step)
    adc = pll // divider
    return Chain(pll, adc, adc // dac_divider, half_bands, adc // ratio)


def tune(frequency: float) -> float:
    """The nearest frequency that an LO can make: a 6 to 12 GHz synthesiser, divided by 2^n."""
    divider = 2 ** math.ceil(math.log2(6e9 / frequency))
    step = 2 * REFERENCE / 8_388_593 / divider
    return round(frequency // 2 * 2 / step) * step
