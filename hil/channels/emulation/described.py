"""The channels that an experiment describes, and the virtual bench on which they are emulated."""

import numpy as np

from hil.channels.traces.trace import Trace, load_trace
from hil.sim.fading import ChannelSource, Fading
from testbed.arrays import Complex, Real
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.sharing import transmitters
from testbed.frame import Layout

# A real path's magnitude must exceed the emulated channel's rms by this factor, to leave room for
# the peaks of fading.
_FADE_MARGIN = 10 ** (10 / 20)
# A simulated cable is this many times stronger than the emulated channel's rms, at the default TX
# and RX gains.
_CABLE = 10 ** (20 / 20)


class Described:
    """The channels that an experiment describes, which the nodes are to emulate.

    `first` is each channel's value at time 0, `usual` its rms, and `needed` the magnitude that the
    real path must have. Each is [nodes], in the paper's units.
    """

    def __init__(self, experiment: Experiment) -> None:
        trace = load_trace(experiment)
        self.source: ChannelSource = trace or Fading(experiment)
        self.is_trace = trace is not None
        self.first: Complex = self.source.at(np.zeros(1))[0]
        if trace:
            layout, steps = Layout(experiment.air, len(experiment.nodes)), experiment.steps
            magnitudes = trace.magnitudes_until(steps / layout.step_rate if steps else np.inf)
            self.usual: Real = np.sqrt(np.mean(magnitudes**2, axis=0))
            peaks = np.maximum(magnitudes.max(axis=0), abs(self.first))
        else:
            distances = np.array([node.distance for node in experiment.nodes])
            self.usual, peaks = distances**-experiment.simulator.path_loss_exponent, abs(self.first)
        self.needed: Real = np.maximum(_FADE_MARGIN * self.usual, peaks)
        if not self.usual.all():
            raise InputError(
                f"{experiment.simulator.channels.trace}: the channel of node "
                f"{experiment.names[self.usual.argmin()]} is zero throughout, so it could never "
                "lock. Choose another with --channel-columns"
            )


class _Cables:
    """Constant real channels [nodes], which stand for the cables of a virtual bench."""

    frozen = True

    def __init__(self, magnitudes: Real) -> None:
        self._magnitudes = magnitudes + 0j

    def at(self, times: Real) -> Complex:
        return np.tile(self._magnitudes, (len(times), 1))


def simulated_paths(experiment: Experiment) -> Trace | _Cables | None:
    """Give the channels that replace the simulated air's own fading: a measured trace, fixed
    cables, or None.

    The air has fixed cables when the nodes emulate the channel, so that fading is not applied
    twice. The cable of a radio that n nodes share is sized for their strongest channel, and is n
    times stronger because each node gets 1/n of the amplitude.
    """
    if not experiment.emulates:
        return load_trace(experiment)
    cables = _CABLE * Described(experiment).usual
    # The nodes of a shared radio are compared in units of their full scale, sqrt(power_limit),
    # because one cable is a weaker channel for a node with a higher power limit.
    scales = np.sqrt([node.power_limit for node in experiment.nodes])
    for radio in transmitters(experiment):
        nodes = list(radio.nodes)
        cables[nodes] = len(nodes) * np.max(cables[nodes] * (scales[nodes] / scales[nodes[0]]))
    return _Cables(cables)
