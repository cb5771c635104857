"""Plans the combiner of a coming frame of tracking, so that a policy sees one channel a node."""

import numpy as np

from fc.allocation.kernels.combining import best_combiner, normalise
from fc.control.forecast import Forecast
from fc.receiver.paths import predict_paths
from fc.receiver.receiver import Reception
from testbed.arrays import Complex, Ints, Real
from testbed.compiled import kernel
from testbed.experiment import Experiment
from testbed.frame import Layout


class PlannedCombiner:
    """Predicts the antennas' combiner for a coming frame. It alternates between the gains and the
    combiner, with one iteration in each frame.

    The plan only shapes the gains. The receiver chooses the best combiner for what really arrives.
    """

    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception) -> None:
        self._layout, self._fc_noise = layout, experiment.fc.noise_variance
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self._groups = np.array([(group.start, group.stop) for group in layout.groups])
        count = experiment.fc.antennas
        self._combiners = np.full((layout.nodes, count), count**-0.5, complex)
        self.gains: Complex = np.zeros(layout.nodes, complex)  # the last frame's; callers set it
        self.aim(Forecast(layout, idle), idle, 0)  # This compiles the kernels.

    def aim(self, forecast: Forecast, heard: Reception, frame: int) -> Complex:
        """Renew the combiner for `frame`, and give `forecast` the channels through that combiner.

        Gives the predicted channels [antennas, nodes] in the paper's units, with zeros for a node
        that is not usable.
        """
        assert heard.antennas
        ahead = self._layout.delay(frame - heard.frame)
        paths, weights = heard.antennas.paths, heard.antennas.weights
        channels, _ = predict_paths(paths, heard.locks, weights, ahead)
        usable = channels * (forecast.usable * heard.scale)
        noises = (self._sensor_noise, self._fc_noise)
        _turn(usable, self.gains, self._groups, *noises, self._combiners)
        forecast.look_through(heard, np.vecdot(self._combiners, channels.T))
        return usable


@kernel
def _turn(
    channels: Complex,
    gains: Complex,
    groups: Ints,
    sensor_noise: Real,
    fc_noise: float,
    combiners: Complex,
) -> None:
    """Set `combiners` [nodes, antennas] to each group's best for the magnitudes of the last gains.

    The channels have moved since those gains, so each gain is given the phase that cancels its
    channel's through the old combiner. A group that had no gains is taken to arrive equally strong,
    so that the turns start from a combiner that hears all of its nodes.
    """
    for first, end in groups:
        combiner, sends = combiners[first], False
        for node in range(first, end):
            sends |= gains[node] != 0
        arrivals = np.empty((len(channels), end - first), np.complex128)
        for node in range(first, end):
            column, through = channels[:, node].copy(), 0j
            length = normalise(column)
            for a in range(len(column)):
                through += combiner[a].conjugate() * column[a]
            turn = through.conjugate() * (1 / abs(through)) if through else 1 + 0j
            magnitude = length * abs(gains[node]) if sends else 1.0
            for a in range(len(column)):
                arrivals[a, node - first] = column[a] * turn * magnitude
        noise = np.zeros((len(channels), len(channels)), np.complex128)
        for a in range(len(channels)):
            noise[a, a] = fc_noise
        best_combiner(arrivals, sensor_noise[first:end], noise, combiner)
        for node in range(first + 1, end):
            for a in range(len(channels)):
                combiners[node, a] = combiner[a]
