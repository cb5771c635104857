"""Predicts the antenna weights of a coming frame, so that a policy sees one channel a node."""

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
    """Predicts the weights with which the antennas will be combined in a coming frame. The gains
    and the weights are optimised in turn, with one iteration in each frame.

    These weights serve only to choose the gains. The receiver chooses the best weights for what
    really arrives.
    """

    def __init__(self, experiment: Experiment, layout: Layout, idle: Reception) -> None:
        self._layout, self._fc_noise = layout, experiment.fc.noise_variance
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        self._groups = np.array([(group.start, group.stop) for group in layout.groups])
        count = experiment.fc.antennas
        self._combiners = np.full((layout.nodes, count), count**-0.5, complex)
        # `gains` [nodes] are the nodes' gains in the last frame. The caller keeps them up to date.
        self.gains: Complex = np.zeros(layout.nodes, complex)
        self.aim(Forecast(layout, idle), idle, 0)  # This compiles the kernels.

    def aim(self, forecast: Forecast, heard: Reception, frame: int) -> Complex:
        """Update the antenna weights for `frame`, and put the combined channels into `forecast`.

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
    """Update `combiners` [nodes, antennas] to the antenna weights of greatest SNR for each group of
    nodes that share a slot, given the magnitudes of the last `gains`.

    The channels have moved since those gains, so each gain is given the phase that cancels its
    channel's through the old weights. The nodes of a group that had no gains are taken to arrive
    equally strong, so that the iteration starts from weights that hear all of them.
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
