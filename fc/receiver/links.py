"""Named views of each node's link, so that code outside the receiver need not know its records."""

import numpy as np

from fc.receiver.locks import Locks, State
from testbed.arrays import Complex, Flags, Real
from testbed.frame import Layout


class Links:
    """A view of each node's link in the last frame: its lock, pilot and channel. Each array is
    [nodes], and is computed only when it is asked for."""

    def __init__(self, locks: Locks, layout: Layout) -> None:
        self._locks, self._table, self._layout = locks, locks.table, layout
        # `pilot_amplitude` is the amplitude that each node sends its pilots with, in the paper's
        # units.
        self.pilot_amplitude: Real = locks.table["amplitude"].copy()

    @property
    def locked(self) -> Flags:
        return self._locks.locked

    @property
    def searching(self) -> Flags:
        """Whether the receiver is still waiting for each node's joining burst."""
        return self._locks.states == State.SEARCHING.value

    @property
    def has_pilot(self) -> Flags:
        """Whether the last frame held a pilot from each node that the receiver is tracking."""
        return (self._locks.states >= State.FOLLOWING.value) & self._locks.sending

    @property
    def magnitude(self) -> Real:
        """The tracked channel's magnitude: the ADC counts that arrive when the node sends 1."""
        return self._table["tracker"]["magnitude"]["value"].copy()

    @property
    def pilot(self) -> Complex:
        """The measured pilot in ADC counts, with the node's pre-compensation taken out."""
        return self._table["pilot"] * self.pilot_amplitude

    @property
    def pilot_variance(self) -> Real:
        """The variance of the noise and crosstalk that the tracker assumed in each node's last
        uncorrupted pilot, in counts^2.
        """
        return self._table["tracker"]["predictor"]["noise"] * self.pilot_amplitude**2

    @property
    def gain(self) -> Complex:
        """The gain that the node sent its data with, on top of the pre-compensation."""
        return self._table["sent"]["gain"].copy()

    @property
    def burst_ratio(self) -> Real:
        """Each node's clock frequency over the fusion center's, as its joining burst showed it. At
        exactly this ratio, `pilot` has a constant phase."""
        return self._table["fix"]["ratio"].copy()

    def precompensation(self, lag: float = 0.0) -> Complex:
        """Give the unit phasor of each node's phase pre-compensation, `lag` seconds after the
        middle of the frame's data.
        """
        return np.exp(1j * (self._table["sent"]["phase"] + self._table["sent"]["rate"] * lag))

    def carrier_offset(self, node: int) -> float:
        """Give the Hz by which a node's carrier lies above the fusion center's.

        It is valid only for a node that `has_pilot`.
        """
        return (self._locks.crystal_ratio(node) - 1) * self._layout.air.carrier
