"""The ways in which a Pluto on a real bench differs from a healthy stock one."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Variant:
    """What kind of Pluto a virtual one is. The defaults are a stock Rev C."""

    second_transmitter: bool = False  # a second TX gain and four more DDS tones, and nothing else
    # The radio was booted with `mode=2r2t`, and so has a second receiver and a second transmitter.
    # With None, only the fusion center's radio of an experiment with two antennas was.
    second_receiver: bool | None = None
    transceiver: bool = True  # without its reference clock, the AD9363 does not start
    serial: str | None = None  # None: made from the radio's name. Many clones give ""
    firmware: str = "v0.39"  # v0.29 gives its TX gain range as attenuation, in millidecibels
    reads_fail: bool = False  # with too little USB power, every read of samples gives EIO
    # Each of the rest breaks one assumption that `testbed selftest` tests.
    loses_every: int = 0  # One received block in so many is lost, and no flag says so.
    has_loopback: bool = True
    underflow_flag: bool = True  # Without it the bit always reads as clear, as in old firmware.
    overflow_flag: bool = True
    powers_down: bool = True  # Without this the TX LO runs on, although it reads as off.
    tx_gain_slope: float = 1.0  # the true change in dB for each dB that is set; above 0
    rx_gain_slope: float = 1.0
    leakage: float | None = None  # dB of full scale, of the carrier; None is the simulator's
    image: float | None = None  # dB, of the transmitter's image against its signal
