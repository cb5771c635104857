"""Settings for simulated radios so good that the sensors, not the radios, set the error."""

import math
from typing import NamedTuple

from hil.studies.fit.estimate import Fit
from testbed.experiment.schema import Fc, Simulator

DISTANCE = 2.0  # of every node from the fusion center
AIR_SHARE = 0.05  # the aim for the receiver's noise over that of the sensors' weighted mean
_LEAST_LIMIT = 100.0
_MOST_POWER = 1e6  # for all nodes together; more would exceed the simulated receiver's range
# The variance that stock crystals' wander adds to a theta of variance 1, as simulated at 915 MHz
_WANDER = 5e-4
_STEADIEST = 1e-11


class BenchSettings(NamedTuple):
    """The settings of the simulated radios that `testbed fit` writes."""

    power_limit: float  # of every node
    allan_deviation: float | None  # set if stock crystals would add more noise than the sensors
    air_share: float  # the ratio of the noises that is reached, where AIR_SHARE is the aim


def settings_for(fit: Fit) -> BenchSettings:
    """The power limit and the crystals that make the radios' noise small beside the sensors'.

    This assumes that each node's amplitude is proportional to its sensor's precision, and that the
    node with the least noisy sensor sends at its limit.
    """
    noises = fit.model.noises
    wired = 1 / (1 / noises).sum()
    amplitude = noises.min() / wired / DISTANCE / math.sqrt(1 + noises.min())  # at a limit of 1
    share = Fc().noise_variance / 2 / amplitude**2 / wired  # a real theta meets half the noise
    limit = min(max(share / AIR_SHARE, _LEAST_LIMIT), _MOST_POWER / len(noises))
    steady = Simulator().clock_allan_deviation * math.sqrt(AIR_SHARE * wired / _WANDER)
    allan_deviation = float(f"{max(steady, _STEADIEST):.1g}") if wired < _WANDER else None
    return BenchSettings(float(f"{limit:.2g}"), allan_deviation, share / limit)
