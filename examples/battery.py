"""A policy with memory: each node has a battery, and spends less as it runs down."""

import numpy as np

from fc.allocation import Network, min_mse_sum_power, power
from fc.policies import Request


class Battery:
    def __init__(self, capacity: float, reserve: float = 0.0) -> None:
        """`capacity` is the energy in a node's battery, as power times steps. Once less than the
        fraction `reserve` of it is left, the node's power limit falls with its charge."""
        self.capacity, self.reserve = capacity, reserve
        self.spent: np.ndarray | float = 0.0  # [nodes]

    def __call__(self, net: Network, request: Request) -> np.ndarray:
        left = np.maximum(self.capacity - self.spent, 0.0)
        thrift = np.minimum(left / (self.reserve * self.capacity), 1.0) if self.reserve else 1.0
        # The gains hold for `request.steps` steps: one on `model`, and otherwise a whole frame.
        limits = np.minimum(request.limits * thrift, left / request.steps)
        limits = np.where(left > 1e-9 * self.capacity, limits, 0.0)
        gains = min_mse_sum_power(net, request.total_power, limits)
        self.spent = self.spent + power(net, gains) * request.steps
        return gains
