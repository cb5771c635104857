"""A policy of one's own: only the two best nodes send, so that the others save their batteries."""

import numpy as np

from fc.allocation import Network, min_mse_sum_power
from fc.policies import Request

SENDING = 2


def best_two(net: Network, request: Request) -> np.ndarray:
    """The complex gain that each node multiplies its observation by.

    It is called for every frame, so keep it quick. A node that is away has a limit of 0.
    """
    observed = net.signal_variance + net.sensor_noise
    received = abs(net.channel) ** 2 * request.limits / observed
    snr_alone = received / (received * net.sensor_noise + net.fc_noise)
    best = np.argsort(snr_alone)[-SENDING:]
    limits = np.zeros_like(request.limits)
    limits[best] = request.limits[best]
    return min_mse_sum_power(net, request.total_power, limits)
