"""Why a step had no measurement, and what a user can do about it."""

from enum import IntEnum


class Erasure(IntEnum):
    """The cause for which a step had no measurement. Runs store these values, so they never change.
    The summary uses the names, in lower case."""

    NONE = 0
    UNKNOWN = 1
    SLIP = 2
    LOST_LOCK = 3
    INTERFERENCE = 4
    PILOTS_DISAGREE = 5
    SLOW_LINK = 6
    NO_READINGS = 7
    NO_POWER = 8
    CAPTURE_GAP = 9
    CLIPPING = 10


EXPLANATIONS = {
    Erasure.UNKNOWN: "frames that could not be read. A capture with its journal would say why",
    Erasure.SLIP: (
        "slips, in which a radio lost samples. Unless it failed, its host fell behind: raise "
        "air.block or air.tx_buffers as `testbed check` recommends, and close other programs"
    ),
    Erasure.LOST_LOCK: (
        "nodes that lost their locks. The `dropped` events say why, and `testbed check` measures "
        "each node's signal and clock"
    ),
    Erasure.INTERFERENCE: (
        "another signal on the air. Look at the spectrum that `testbed check` draws, and try "
        "another air.carrier"
    ),
    Erasure.PILOTS_DISAGREE: (
        "pilots that disagreed about the gain within a frame. The channels or the clocks move too "
        "fast for the frame: see `testbed check`"
    ),
    Erasure.SLOW_LINK: (
        "commands or reports that came too late. Use a faster network between the hosts, or in the "
        "simulator a lower simulator.allowance"
    ),
    Erasure.NO_READINGS: "missing readings. Check the sensors, or the gaps in process.readings",
    Erasure.NO_POWER: (
        "a policy that gave no node any power. A target policy does so when the prediction alone "
        "meets policy.target_mse, so lower that if you want measurements"
    ),
    Erasure.CAPTURE_GAP: "gaps in the capture. Record to a faster disk",
    Erasure.CLIPPING: "clipping in the receiver",
}
