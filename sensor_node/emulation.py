"""With `air.emulate`: the factor by which a node multiplies all that it sends."""

import numpy as np

from testbed.arrays import Complex
from testbed.link.messages import Emulate


class Emulation:
    """It passes samples on unchanged until it is given factors."""

    def __init__(self) -> None:
        self._knots = np.zeros(0)  # in the fusion center's samples
        self._factors: Complex = np.zeros(0, complex)

    def take(self, message: Emulate) -> None:
        """A factor is cut back to a size of 1, so that no message can raise the node's power."""
        factors = np.frombuffer(message.factors, "<c8", len(message.factors) // 8).astype(complex)
        if len(factors) and np.isfinite(factors).all():
            self._factors = factors / np.maximum(abs(factors), 1)
            self._knots = message.start + message.spacing * np.arange(len(factors))

    def on_frame(self, samples: Complex, end: int) -> Complex:
        """For samples that will arrive just before the fusion center's sample `end`."""
        if not len(self._factors):
            return samples
        factors = np.interp(np.arange(end - len(samples), end), self._knots, self._factors)
        return samples * factors.astype(np.complex64)

    def on_burst(self, samples: Complex) -> Complex:
        """A node with no lock does not know the fusion center's time, so the factor is held."""
        return samples * np.complex64(self._factors[0]) if len(self._factors) else samples
