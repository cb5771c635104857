"""What comes of a call. A program's own process imports this, and none of the kernels."""

import msgspec

from testbed.link.messages import Call


class Summed(msgspec.Struct):
    """The outcome of a Call, in its units."""

    call: Call
    values: bytes = b""  # float64 [call.count]
    expected_mse: float = 0.0  # of each of those
    noise: float = 0.0  # the part of that which is noise
    time: float = 0.0  # s of air from the opening of the bench to the call
    air_time: float = 0.0
    frames: int = 0  # that are in the sum
    repeats: dict[str, int] = {}  # frames that had to be sent again, by cause
    powers: list[float] = []  # [nodes]: the mean power in the frames that are in the sum
    failure: str = ""
