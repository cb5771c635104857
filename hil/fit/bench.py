"""A simulated link that is good enough for the sensors, and not the air, to set the error."""

import math
from typing import NamedTuple

from hil.fit.estimate import Fit
from testbed.experiment.schema import Fc, Simulator

DISTANCE = 2.0
AIR_SHARE = 0.05  # the air's noise, over that of the sensors' weighted mean
_LEAST_LIMIT = 100.0
_MOST_POWER = 1e6  # of all nodes; about here the simulated receiver runs out of range
# The variance that stock crystals' wander adds to a theta of variance 1, as simulated at 915 MHz
_WANDER = 5e-4
_STEADIEST = 1e-11


class BenchSettings(NamedTuple):
    power_limit: float  # of every node
    allan_deviation: float | None  # of the crystals, if stock ones would add the most noise
    air_share: float  # what is reached of AIR_SHARE


def settings_for(fit: Fit) -> BenchSettings:
    """Each node's amplitude goes as its precision, and the quietest sensor's is at its limit."""
    noises = fit.model.noises
    wired = 1 / (1 / noises).sum()
    amplitude = noises.min() / wired / DISTANCE / math.sqrt(1 + noises.min())  # at a limit of 1
    share = Fc().noise_variance / 2 / amplitude**2 / wired  # a real theta meets half the noise
    limit = min(max(share / AIR_SHARE, _LEAST_LIMIT), _MOST_POWER / len(noises))
    steady = Simulator().clock_allan_deviation * math.sqrt(AIR_SHARE * wired / _WANDER)
    allan_deviation = float(f"{max(steady, _STEADIEST):.1g}") if wired < _WANDER else None
    return BenchSettings(float(f"{limit:.2g}"), allan_deviation, share / limit)
