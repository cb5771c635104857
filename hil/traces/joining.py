"""Finds a trace on which a simulated node could never be heard, and names the option to change."""

import numpy as np

from hil.sim.levels import Levels
from testbed.arrays import Complex
from testbed.errors import InputError
from testbed.experiment import Experiment
from testbed.experiment.schema import DEFAULT_RX_GAIN, DEFAULT_TX_GAIN
from testbed.frame import Layout
from testbed.radio.interface import ADC_FULL_SCALE

# Both are far past where locking ends, so that nothing that might work is refused.
_MOST_LEVEL = 3.0  # a node's pilot over the ADC's full scale
_LEAST_SNR = 0.1  # of a node's pilot in one slot
_GOOD_SIZE = 0.25  # of a channel


def weakness(experiment: Experiment, channels: Complex) -> list[str]:
    """A warning if, on `channels` [time, nodes], no node could be heard even at its limit.

    `model` has no lock to fail, so nothing else would tell of channels in an instrument's units.
    """
    sizes = np.median(abs(channels), axis=0)
    limits = np.array([node.power_limit for node in experiment.nodes])
    snr = float(sizes @ np.sqrt(limits)) ** 2 / experiment.fc.noise_variance
    if not 0 < snr < _LEAST_SNR:
        return []
    settings = experiment.simulator.channels
    return [
        f"{settings.trace}: the channels' size is at most about {sizes.max():.3g}, so even at full "
        f"power the SNR is {10 * np.log10(snr):.0f} dB and next to nothing is tracked. Try "
        f"`--channel-scale {settings.scale * _GOOD_SIZE / sizes.max():.1g}`"
    ]


def check_joining(experiment: Experiment, channels: Complex) -> None:
    """`channels` [nodes] are those that the nodes join on."""
    layout = Layout(experiment.air, len(experiment.nodes))
    counts = Levels(experiment, layout).counts_per_unit(1.0)
    counts *= 10 ** ((experiment.fc.rx_gain - DEFAULT_RX_GAIN) / 20)
    settings = experiment.simulator.channels
    for node, size in zip(experiment.nodes, np.abs(channels).tolist(), strict=True):
        place = f"{settings.trace}: the channel of node {node.name}"
        if not size:
            raise InputError(
                f"{place} is zero throughout, so it could never lock. Choose another with "
                "--channel-columns"
            )
        pilot = size * layout.pilot_amplitude(node.power_limit)
        pilot *= 10 ** ((node.tx_gain - DEFAULT_TX_GAIN) / 20)
        clips = pilot * counts > _MOST_LEVEL * ADC_FULL_SCALE
        if clips or pilot * pilot < _LEAST_SNR * experiment.fc.noise_variance:
            problem = "would clip the receiver" if clips else "is too weak to lock on"
            scale = settings.scale * _GOOD_SIZE / size
            raise InputError(
                f"{place} starts at a size of {size:.3g}, which {problem}. "
                f"Try --channel-scale {scale:.1g}"
            )
