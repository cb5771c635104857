"""The outcome of a call. A user's own process imports this module, so it has no kernels."""

from enum import StrEnum

import msgspec

from testbed.link.messages import Call

UNFINISHED = "the capture lacks a frame of this sum"  # the failure of a call in a replay


class Unsteady(StrEnum):
    """What keeps the nodes from arriving alike."""

    CLOCKS = "clocks"
    MOVEMENT = "movement"  # The channels move.
    ESTIMATES = "estimates"  # The channel estimates have `simulator.channel_error`.


class Summed(msgspec.Struct):
    """The outcome of a Call, in the Call's `unit`."""

    call: Call
    values: memoryview = memoryview(b"")  # the sum, as the bytes of float64 [call.count]
    expected_mse: float = 0.0  # the expected MSE of each value of the sum
    noise: float = 0.0  # the part of `expected_mse` that is noise
    time: float = 0.0  # s of air from the opening of the bench to the call
    air_time: float = 0.0
    frames: int = 0  # the number of frames that are in the sum
    repeats: dict[str, int] = {}  # frames that had to be sent again, by cause
    powers: list[float] = []  # [nodes]: the mean power in the frames that are in the sum
    failure: str = ""
    unsteady: Unsteady = Unsteady.CLOCKS  # the main cause of the error that is not noise
    turned_down: bool = (
        False  # whether any node was turned down, to keep the receiver from clipping
    )
    bias: float = 0.0  # the part of `expected_mse` that the control intended
    weights: list[float] = []  # [nodes]: how much of each vector the control let arrive
    subcarriers: bytes = b""  # each number's subcarrier, int16 [call.count], if not rotated
