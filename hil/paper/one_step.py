"""Computes the MSE as the paper defines it, after one step from a prior MSE of 0.5, both from a run
and in theory.
"""

import numpy as np
from msgspec.structs import replace
from scipy.ndimage import uniform_filter1d
from scipy.special import stdtrit

from fc import analysis
from fc.allocation import Network, power
from fc.policies import Policy
from hil.paper.scenario import PRIOR_MSE, rayleigh
from hil.runs.reading.records import Records
from testbed.arrays import Real
from testbed.experiment import Experiment

_THEORY_DRAWS = 20_000
_POOLED = 256  # The measured noise power is averaged over this many steps.
_BATCHES = 20


def measured_mses(run: Records, first: int) -> Real:
    """Give the MSE that each of a run's steps from `first` on would have had if its prior MSE were
    the paper's 0.5, as [steps].

    With a Kalman gain k, an effective gain a and a received value y, the error is (1 - k a) times
    the prior's error, less k (y - a theta). The two terms are independent. The second is measured
    against the true theta, so it holds all the noise and any error in a. An erased step keeps the
    prior's MSE.
    """
    steps, process = run.step_records(first, run.steps), run.experiment.process
    steps_mse, heard = np.full(len(steps), PRIOR_MSE), ~steps["erased"]
    steps = steps[heard]
    a, noise = steps["effective_gain"], steps["noise_variance"]
    theta = (steps["theta"] - process.mean) / process.scale
    # `excess` is the measured noise power over the power that the filter assumed. It is averaged
    # over many steps, because one step cannot show a mean square.
    excess = uniform_filter1d(abs(steps["received"] - a * theta) ** 2 / noise, _POOLED)
    signal = abs(a) ** 2 * PRIOR_MSE
    steps_mse[heard] = PRIOR_MSE * noise * (noise + signal * excess) / (signal + noise) ** 2
    return steps_mse


def mean_with_interval(values: Real, draws: int) -> tuple[float, float, float]:
    """Give the mean of `values` [steps], and the low and high ends of its 95% interval.

    The interval comes from the means of long batches, because neighbouring steps share a fade and
    are not independent.
    """
    batches = [part.mean() for part in np.array_split(values, min(_BATCHES, draws))]
    half = float(stdtrit(len(batches) - 1, 0.975) * np.std(batches, ddof=1) / len(batches) ** 0.5)
    mean = float(values.mean())
    return mean, max(mean - half, 0.0), mean + half


def share_with_interval(events: np.ndarray, draws: int) -> tuple[float, float, float]:
    """Give the share of `events` that are true, and the low and high ends of its 95% Wilson
    interval for `draws` independent fades.
    """
    share, z2 = float(events.mean()), 1.96**2 / draws
    middle, half = share + z2 / 2, (z2 * share * (1 - share) + z2 * z2 / 4) ** 0.5
    low, high = (middle - half) / (1 + z2), (middle + half) / (1 + z2)
    return share, min(max(low, 0.0), share), max(min(high, 1.0), share)


def rms_magnitudes(experiment: Experiment) -> Real:
    """Give each channel's rms magnitude, as [nodes]."""
    distances = np.array([node.distance for node in experiment.nodes])
    return distances**-experiment.simulator.path_loss_exponent


def theory_mse(experiment: Experiment) -> float:
    """Give the mean MSE over Rayleigh fading, with known channels and the nodes' power limits."""
    shape = (_THEORY_DRAWS, len(experiment.nodes))
    channels = rms_magnitudes(experiment) * rayleigh(np.random.default_rng(0), shape)
    policy = Policy(replace(experiment, policy=replace(experiment.policy, solver="fast")))
    snrs = policy.snr(channels, policy.gains(channels)[0])
    return float(np.mean(1 / (1 / PRIOR_MSE + snrs)))


def theory_outage(experiment: Experiment, target: float) -> float:
    """Give the chance that the MSE exceeds `target` under equal power, by the paper's equation
    (42).

    A node whose power limit is under its equal share of the power is treated as one with a weaker
    channel.
    """
    noises = [node.noise_variance for node in experiment.nodes]
    magnitudes = rms_magnitudes(experiment)
    net = Network(magnitudes, noises, experiment.fc.noise_variance, experiment.process.variance)
    powers = power(net, Policy(experiment).gains(magnitudes + 0j)[0])
    net = net.with_channel(magnitudes * np.sqrt(powers / powers.mean()) + 0j)
    return analysis.outage_probability(net, float(powers.sum()), PRIOR_MSE, target)
