"""From complex gains to real amplitudes and back.

At every optimum h g is real and positive, which leaves the amplitudes u = sqrt(power) to find. A
sensor then brings the fusion center a signal c u and a noise of variance r u^2, with

    c = |h| / sqrt(D),   r = c^2 s + e,   u <= cap

The channel's error e thus acts as if s were s + e D / |h|^2. Writing it in r avoids the division
by |h|, which may be zero.
"""

from math import sqrt
from typing import Any

import numpy as np

from testbed.arrays import Complex, Real
from testbed.compiled import kernel

# The solvers give a noiseless sensor the noise NOISELESS, and a sensor with no limit the power
# limit UNLIMITED. Both values are too extreme to change a result, and they keep 0 / 0 and inf - inf
# out of the formulas.
NOISELESS = 1e-70
UNLIMITED = 1e44
DEAD = 1e-40  # a channel of lower magnitude is treated as zero, as its powers would underflow

SENSOR = np.dtype(
    [
        ("c", float),  # the signal received for a transmit amplitude of 1; 0 if it is left out
        ("r", float),
        ("cap", float),  # the sensor's greatest transmit amplitude; 0 if it is left out
        ("u", float),  # the sensor's amplitude, sqrt(power), which a solver fills in
        ("unit_gain", complex),  # the gain that spends a power of 1: conj(h) / (|h| sqrt(D))
    ]
)


@kernel
def describe(
    networks: Any, channel: Complex, noise: Real, error: Real, limits: Real, variance: float
) -> None:
    """Fill `networks`, SENSOR records [draws, sensors], from the channels, noises and power limits.
    The real arrays may have length 1 on each axis."""
    for row in range(channel.shape[0]):
        for i in range(channel.shape[1]):
            sensor, h = networks[row, i], channel[row, i]
            s, limit = _at(noise, row, i), _at(limits, row, i)
            magnitude, root_d = sqrt(h.real * h.real + h.imag * h.imag), sqrt(variance + s)
            if magnitude > DEAD and limit > 0:
                sensor.c = magnitude / root_d
                sensor.cap = sqrt(limit if limit < UNLIMITED else UNLIMITED)
                sensor.unit_gain = h.conjugate() * (1 / (magnitude * root_d))
            else:
                sensor.c, sensor.cap, sensor.unit_gain = 0.0, 0.0, 0j
            sensor.r = sensor.c * sensor.c * s + _at(error, row, i) + NOISELESS
            sensor.u = 0.0


@kernel
def to_gains(networks: Any, gains: Complex) -> None:
    """Fill the complex `gains` [draws, sensors] from the amplitudes that a solver found."""
    for row in range(gains.shape[0]):
        for i in range(gains.shape[1]):
            gains[row, i] = networks[row, i].u * networks[row, i].unit_gain


@kernel
def _at(values: Real, row: int, i: int) -> Any:
    return values[row if values.shape[0] > 1 else 0, i if values.shape[1] > 1 else 0]
