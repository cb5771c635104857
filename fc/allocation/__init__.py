"""Power allocation: the gain that each sensor multiplies its observation by.

`network` has the signal model, `solvers` has the paper's four problems, and `kernels` has the
equations that solve them. Two other modules offer the same functions: `orthogonal` is for sensors
that take turns, and `reference` solves the paper's own formulations with cvxpy. `antennas` adds a
combiner for several receive antennas. Equation numbers are those of the paper's PDF.
"""

from fc.allocation.network import Network, filtered_mse, power, snr
from fc.allocation.problem import InfeasibleTarget
from fc.allocation.solvers import (
    equal_power,
    min_mse_sensor_power,
    min_mse_sum_power,
    min_peak_power,
    min_sum_power,
    reach_target,
)

__all__ = [
    "InfeasibleTarget",
    "Network",
    "equal_power",
    "filtered_mse",
    "min_mse_sensor_power",
    "min_mse_sum_power",
    "min_peak_power",
    "min_sum_power",
    "power",
    "reach_target",
    "snr",
]
