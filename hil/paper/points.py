"""The runs behind the measured figures: one for each number of nodes and each policy."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from hil.paper.one_step import rms_magnitudes
from hil.paper.scenario import rayleigh
from testbed.arrays import Complex
from testbed.experiment import Experiment
from testbed.experiment.schema import Channels, FilterSettings, Process
from testbed.experiment.sharing import has_shared_radio
from testbed.experiment.writer import changed_keys
from testbed.frame import Layout
from testbed.seeds import stream

POLICIES = ("equal", "equal-limits", "sum-power")  # the three policies that the paper compares
# A bench with more nodes than this is measured only with 1, 2, 4, 8, ... nodes and with all of
# them.
_FEW = 4
# The user is told which keys the paper's set-up has replaced, except for these, which it is
# expected to replace.
_EXPECTED = ("policy.kind", "simulator.fading", "air.emulate")
# This many fading draws at a run's start are not scored, because the channel trackers are still
# learning how fast the channels change.
WARM_UP = 4
_DELAYS_A_FADE = 8.0  # the time between two fading draws, in feedback delays of an idle host
_STEPS_A_FADE = 64  # the steps between two fading draws on `model`, which has no delay
_ROWS_A_FADE = 32
# Fades are clipped at this magnitude, 10 dB over their rms, which is the most that emulation can
# make. Rayleigh fading exceeds it once in 22,000 draws.
_PEAK = 10**0.5


def as_in_the_paper(experiment: Experiment) -> tuple[Experiment, list[str]]:
    """Give the experiment with the paper's process, access scheme and filter in place of the
    user's, and the list of keys that this changed."""
    process, policy = experiment.process, experiment.policy
    paper = replace(
        experiment,
        process=Process(alpha=process.alpha, variance=process.variance),
        policy=replace(policy, kind=POLICIES[0], options={}, target_mse=None),
        filter=FilterSettings(),
        air=replace(
            experiment.air,
            access="coherent",
            send="reading",
            step_rate=None,
            emulate=experiment.has_radios or has_shared_radio(experiment),
        ),
        nodes=tuple(replace(x, sensor=None, column=None, offset=0.0) for x in experiment.nodes),
        simulator=replace(experiment.simulator, fading="none", rician_k=6.0, channels=Channels()),
        expect={},
    )
    keys = [key for key in changed_keys(experiment, paper) if key not in _EXPECTED]
    total = policy.total_power or sum(node.power_limit for node in experiment.nodes)
    return replace(paper, policy=replace(paper.policy, total_power=total)), keys


def points(paper: Experiment, draws: int) -> Iterator[Experiment]:
    """Yield an experiment for each number of nodes and each policy.

    The runs with all nodes come first, so that a node whose path is too weak is noticed in the
    first run.
    """
    most = len(paper.nodes)
    for count in (n for n in range(most, 0, -1) if n == most or most <= _FEW or n.bit_count() == 1):
        some = replace(paper, nodes=paper.nodes[:count], node_count=count)
        faults = [x for x in paper.simulator.faults if x.node in (None, "fc", *some.names)]
        some = replace(some, simulator=replace(some.simulator, faults=tuple(faults)))
        some = replace(some, steps=(WARM_UP + draws) * steps_a_fade(some))
        for kind in POLICIES:
            yield replace(some, policy=replace(some.policy, kind=kind))


def air_time(point: Experiment) -> float:
    """Give the seconds of air that the run for one point of a figure takes."""
    return (point.steps or 0) / Layout(point.air, len(point.nodes)).step_rate


def with_fades(point: Experiment, draws: int, path: Path) -> Experiment:
    """Draw Rayleigh fading for one point's run and save it as a trace at `path`.

    Give the experiment that uses that trace.
    """
    rows = rows_a_fade(point)
    np.save(path, fades(point.seed, len(point.nodes), draws, rows) * rms_magnitudes(point))
    # The channel trace is made one frame longer than the run's steps would suggest, because steps
    # are not evenly spaced within a frame.
    seconds = air_time(point) + Layout(point.air, len(point.nodes)).duration
    interval = seconds / (WARM_UP + draws) / rows if point.has_samples else None
    channels = Channels(trace=str(path), interval=interval)
    simulator = replace(point.simulator, channels=channels, doppler=0.0, path_loss_exponent=1.0)
    return replace(point, simulator=simulator)


def steps_a_fade(experiment: Experiment) -> int:
    """Give the number of steps between two independent draws of the fading.

    It follows from `simulator.doppler` if that is set, and otherwise from the feedback delay.
    """
    if not experiment.has_samples:
        return _STEPS_A_FADE
    layout, doppler = Layout(experiment.air, len(experiment.nodes)), experiment.simulator.doppler
    seconds = 1 / (2 * doppler) if doppler else _DELAYS_A_FADE * layout.idle_delay
    return max(1, round(seconds * layout.step_rate))


def rows_a_fade(experiment: Experiment) -> int:
    """Give the number of rows in the channel trace between two independent draws of the fading."""
    return _ROWS_A_FADE if experiment.has_samples else _STEPS_A_FADE


def fades(seed: int, nodes: int, draws: int, rows: int) -> Complex:
    """Draw Rayleigh channels [(WARM_UP + draws) * rows + 1, nodes] of unit mean power.

    Every `rows`-th row is a new draw. The rows between are the draws' band-limited interpolation,
    which is Rayleigh too. A node's fades do not depend on how many nodes there are, so all the
    points of a figure share them.
    """
    # The number of fading draws is made odd, so that their FFT has no Nyquist bin for the
    # interpolation to split.
    count = (WARM_UP + draws) | 1
    drawn = np.stack([rayleigh(stream(seed, "fading", i), (count,)) for i in range(nodes)], axis=1)
    # Each node's fading is scaled to a mean power of exactly 1, so that the path loss is exact, as
    # in the simulator.
    drawn /= np.sqrt(np.mean(abs(drawn) ** 2, axis=0))
    # The first draw's magnitude is set to 1, so that no node has to lock during a deep fade.
    drawn[0] /= abs(drawn[0])
    spectrum = np.zeros((count * rows, nodes), complex)
    spectrum[np.arange(count) - count // 2] = np.fft.fftshift(np.fft.fft(drawn, axis=0), axes=0)
    values = np.fft.ifft(spectrum, axis=0) * rows
    values = values.take(np.arange((WARM_UP + draws) * rows + 1), axis=0, mode="wrap")
    return values / np.maximum(abs(values) / _PEAK, 1)
