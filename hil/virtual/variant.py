"""The ways in which a Pluto on a real bench differs from a healthy stock one."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Variant:
    """Describes how a virtual Pluto differs from a healthy stock Rev C, which is the default."""

    # With `second_transmitter`, the radio shows a second TX gain and four more DDS tones, which
    # never reach the air.
    second_transmitter: bool = False
    # `second_receiver` says whether the radio was booted with `mode=2r2t`, and so has a second
    # receiver and a second transmitter. With None, only the fusion center's radio has them, and
    # only in an experiment with two antennas.
    second_receiver: bool | None = None
    transceiver: bool = True  # False simulates an AD9363 that did not start for lack of a clock.
    serial: str | None = None  # None derives a serial from the radio's name; many clones give ""
    firmware: str = "v0.39"  # "v0.29" states its TX gain range as attenuation, in millidecibels.
    reads_fail: bool = False  # Every read of samples gives EIO, as with too little USB power.
    # Each of the remaining fields of a Variant can break one of the assumptions about a radio that
    # `testbed selftest` tests.
    loses_every: int = 0  # If this is n > 0, every nth received block is lost with no flag.
    has_loopback: bool = True
    underflow_flag: bool = True  # If false, the underflow flag is never set, as in old firmware.
    overflow_flag: bool = True
    powers_down: bool = True  # If false, the TX LO keeps running although it reads as off.
    tx_gain_slope: float = 1.0  # the true change in dB for each dB of TX gain that is set; above 0
    rx_gain_slope: float = 1.0
    leakage: float | None = None  # the leaked carrier in dB of full scale; None keeps the default
    image: float | None = None  # the transmitter's image in dB, relative to its signal
