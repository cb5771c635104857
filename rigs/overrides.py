"""Overrides of the built-in experiment: its nodes, its clocks and its USB times."""

from testbed.experiment.schema import USB_ATTRIBUTE_TIME, USB_BLOCK_TIME

SHARED_CLOCK = ("simulator.clock_ppm=0", "simulator.clock_allan_deviation=0")
USB = (
    "backend=virtual",
    f"simulator.attribute_time={USB_ATTRIBUTE_TIME}",
    f"simulator.block_time={USB_BLOCK_TIME}",
)
SLOW = (
    "process.alpha=0.999",
    "nodes.*.noise_variance=0.01",
    "air.step_rate=200",
    "policy.kind=min-total",
    "policy.target_mse=0.004",
)


def clocks(deviation: float) -> str:
    """An override for the Allan deviation of every crystal."""
    return f"simulator.clock_allan_deviation={deviation}"


def nodes(count: int, power_limit: float = 150) -> str:
    """An override for nodes at distances 2 to 8, with noises from 0.05 to 0.5."""
    each = [
        f"{{name: n{i}, noise_variance: {0.05 + 0.45 * (7 * i % count) / count}, "
        f"power_limit: {power_limit}, distance: {2 + 6 * i / max(1, count - 1)}}}"
        for i in range(count)
    ]
    return f"nodes=[{', '.join(each)}]"


def stalls(every: float, duration: float = 0.015) -> str:
    """An override for seven stalls, of the four nodes in turn, `every` seconds apart."""
    each = [
        f"{{kind: stall, node: {'abcd'[k % 4]}, at: {0.1 + every * k:g}, duration: {duration:g}}}"
        for k in range(7)
    ]
    return f"simulator.faults=[{', '.join(each)}]"
