"""The ways in which a Pluto on a real bench differs from a healthy stock one."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Variant:
    """What kind of Pluto a virtual one is. The defaults are a stock Rev C."""

    second_transmitter: bool = False  # `mode=2r2t`: a second TX gain and four more DDS tones
    transceiver: bool = True  # without its reference clock, the AD9363 does not start
    serial: str | None = None  # None: made from the radio's name. Many clones give ""
    firmware: str = "v0.39"  # v0.29 gives its TX gain range as attenuation, in millidecibels
    reads_fail: bool = False  # with too little USB power, every read of samples gives EIO
