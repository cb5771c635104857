"""The state of a simulated radio that a program can set. The defaults are a Pluto's at boot."""

from dataclasses import dataclass

from testbed.experiment.schema import USB_ATTRIBUTE_TIME, USB_BLOCK_TIME, Simulator

DAC_FULL_SCALE = 2048  # the DAC's full scale, in counts of its 12 bits


@dataclass(frozen=True)
class Tone:
    """One DDS tone: scale * sin(2 pi frequency t + phase), on I or on Q."""

    frequency: float  # Hz
    scale: float  # the tone's amplitude, as a fraction of full scale
    phase: float  # rad
    on_q: bool


@dataclass(frozen=True)
class Settings:
    """The settings of one simulated radio. The defaults are those of a Pluto after it boots."""

    sample_rate: float = 30.72e6  # Hz, of the sample streams to and from the host
    tx_lo: float = 2450e6  # Hz
    rx_lo: float = 2400e6  # Hz
    tx_on: bool = True  # whether the TX LO is running, in which case its carrier leaks
    rx_on: bool = True
    tx_gain: float = -10.0  # dB
    fir_gain: float = 1.0  # the amplitude gain of the transmitter's FIR filter
    # While `calibrating` is set, a tone is sent at full power, whatever `tx_on` and `tx_gain` say.
    calibrating: bool = False
    rx_gain: float = 71.0  # dB; ignored while `agc` is on
    agc: bool = True
    # `second_rx_gain` in dB and `second_agc` are for the second receiver of a Pluto in two-channel
    # (2r2t) mode. With a gain of None, every antenna has the first receiver's gain.
    second_rx_gain: float | None = None
    second_agc: bool = False
    loopback: bool = False  # whether the DAC's samples go straight to the receiver, digitally
    tones: tuple[Tone, ...] = ()  # what the DAC plays while `dds` is on
    dds: bool = True  # whether the DAC plays the FPGA's tones and not the sample buffer
    iq_matrix: tuple[float, float, float, float] = (1, 0, 0, 1)  # I' = aI + bQ, Q' = cI + dQ
    # `reference` is the attribute xo_correction divided by its value at boot. Every true frequency
    # is the set one divided by `reference`.
    reference: float = 1.0


def usual_fir_gain(sample_rate: float) -> float:
    """Give the amplitude gain of the TX FIR that pyadi-iio loads, which is -6 dB up to 20 MS/s."""
    return 0.5 if sample_rate <= 20e6 else 1.0


def usb_times(sim: Simulator) -> tuple[float, float]:
    """Give the seconds that a simulated radio's USB takes to read or write an attribute, and to
    transfer a block.
    """
    usual = (USB_ATTRIBUTE_TIME, USB_BLOCK_TIME) if sim.realtime else (0.0, 0.0)
    return (
        usual[0] if sim.attribute_time is None else sim.attribute_time,
        usual[1] if sim.block_time is None else sim.block_time,
    )
