"""Power allocation: the gain that each sensor multiplies its observation by.

`network` has the model, `solvers` the four problems, and `kernels` their equations. Two modules
have the same functions: `orthogonal`, for sensors that take turns, and `reference` (it needs
cvxpy), with the paper's own formulations.
"""

from fc.allocation.network import Network, filtered_mse, power, snr
from fc.allocation.solvers import (
    equal_power,
    min_mse_sensor_power,
    min_mse_sum_power,
    min_peak_power,
    min_sum_power,
    reach_target,
)
from fc.allocation.target import InfeasibleTarget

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
