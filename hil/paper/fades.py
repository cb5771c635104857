"""Rayleigh fading that passes through independent draws, slowly enough for a loop to follow."""

import numpy as np

from hil.paper.scenario import rayleigh
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.frame import Layout
from testbed.seeds import stream

WARM_UP = 4  # fades that come first and are not scored, while the trackers learn the pace
_DELAYS_A_FADE = 8.0  # of the loop's feedback delay on an idle host
_STEPS_A_FADE = 64  # on `model`, which has no delay
_ROWS_A_FADE = 32
_PEAK = 10**0.5  # Emulation has 10 dB in hand, which Rayleigh fading exceeds once in 22,000 draws.


def steps_a_fade(experiment: Experiment) -> int:
    """From one draw to the next. `simulator.doppler`, if it is set, gives the pace."""
    if not experiment.has_samples:
        return _STEPS_A_FADE
    layout, doppler = Layout(experiment.air, len(experiment.nodes)), experiment.simulator.doppler
    seconds = 1 / (2 * doppler) if doppler else _DELAYS_A_FADE * layout.idle_delay
    return max(1, round(seconds * layout.step_rate))


def rows_a_fade(experiment: Experiment) -> int:
    return _ROWS_A_FADE if experiment.has_samples else _STEPS_A_FADE


def fades(seed: int, nodes: int, draws: int, rows: int) -> Complex:
    """[(WARM_UP + draws) * rows + 1, nodes], of unit mean power. Every `rows`-th is a new draw.

    The rows between are the draws' band-limited interpolation, which is Rayleigh too. A node's
    fades do not depend on how many nodes there are, so all the points of a figure share them.
    """
    count = (WARM_UP + draws) | 1  # An odd count has no line at the band's very edge.
    drawn = np.stack([rayleigh(stream(seed, "fading", i), (count,)) for i in range(nodes)], axis=1)
    # As in the simulator, the path loss is exact.
    drawn /= np.sqrt(np.mean(abs(drawn) ** 2, axis=0))
    drawn[0] /= abs(drawn[0])  # The nodes join on the first row, so it is no deep fade.
    spectrum = np.zeros((count * rows, nodes), complex)
    spectrum[np.arange(count) - count // 2] = np.fft.fftshift(np.fft.fft(drawn, axis=0), axes=0)
    values = np.fft.ifft(spectrum, axis=0) * rows
    values = values.take(np.arange((WARM_UP + draws) * rows + 1), axis=0, mode="wrap")
    return values / np.maximum(abs(values) / _PEAK, 1)
