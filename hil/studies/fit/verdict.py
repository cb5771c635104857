"""Says in sentences what a fit found and how reliable it is, for the terminal and the file."""

import math
from typing import NamedTuple

import numpy as np

from hil.studies.fit.estimate import CONSISTENT, UNCERTAIN, WHITE, Fit, Sharing
from hil.studies.fit.sensors import Sensors
from testbed.experiment.schema import Fc, Simulator
from testbed.inputs.text import listed, shown

DISTANCE = 2.0  # the `distance` that a fitted experiment gives every node
# A fitted experiment's power limits are chosen to keep the receiver's noise at this share of the
# noise in the sensors' weighted mean.
AIR_SHARE = 0.05
_LEAST_LIMIT = 100.0
# The nodes' power limits may add up to at most this, because more would clip the simulated
# receiver.
_MOST_POWER = 1e6
# The phase wander of stock crystals adds noise of this variance to the measurement of a theta of
# variance 1, as simulated at 915 MHz.
_WANDER = 5e-4
_STEADIEST = 1e-11
# Readings are reported as nearly all noise if every sensor's noise is over this many times theta's
# variance.
_ALL_NOISE = 100.0
# A run warns that its model does not fit if its consistency is above this, or below its inverse.
_MISFIT = 2.0


class BenchSettings(NamedTuple):
    """The settings of the simulated radios that `testbed fit` writes."""

    power_limit: float  # the `power_limit` of every node
    # `allan_deviation` is the `simulator.clock_allan_deviation` to write for steadier crystals, or
    # None if stock crystals add less noise than the sensors do.
    allan_deviation: float | None
    air_share: float  # the receiver's noise as a share of the noise in the sensors' weighted mean


def settings_for(fit: Fit) -> BenchSettings:
    """Choose a power limit and a crystal stability that make the radios' noise small beside the
    sensors' noise.

    Each node's amplitude is assumed to be proportional to its sensor's precision, and the node with
    the least noisy sensor to send at its limit.
    """
    noises = fit.model.noises
    wired = 1 / (1 / noises).sum()
    # `amplitude` is the gain with which theta arrives when the power limit is 1.
    amplitude = noises.min() / wired / DISTANCE / math.sqrt(1 + noises.min())
    # The receiver's noise variance is halved, because a real theta is disturbed by only the real
    # part of that noise.
    share = Fc().noise_variance / 2 / amplitude**2 / wired
    limit = min(max(share / AIR_SHARE, _LEAST_LIMIT), _MOST_POWER / len(noises))
    steady = Simulator().clock_allan_deviation * math.sqrt(AIR_SHARE * wired / _WANDER)
    allan_deviation = float(f"{max(steady, _STEADIEST):.1g}") if wired < _WANDER else None
    return BenchSettings(float(f"{limit:.2g}"), allan_deviation, share / limit)


def verdict(sensors: Sensors, fit: Fit, link: BenchSettings) -> list[str]:
    """Give the findings that the user should know about a fit, as one paragraph for each."""
    found = [*_spikes(sensors, fit), *_noises(sensors, fit), *_alpha(fit), _quality(fit)]
    if link.air_share > 5 * AIR_SHARE:
        found.append(
            "These readings have so little noise that even at the highest power the simulated "
            f"radios add {link.air_share:.2g} times as much."
        )
    if link.allan_deviation:
        found.append(
            "The wander of stock crystals would add more noise than these sensors have, so the "
            "file simulates steadier ones. Radios in a lab would need a shared clock to match it."
        )
    return found


def _spikes(sensors: Sensors, fit: Fit) -> list[str]:
    counts = [
        f"{own.sum()} of sensor {shown(name)} (the first at step {own.argmax()})"
        for name, own in zip(sensors.names, fit.spikes.T, strict=True)
        if own.any()
    ]
    if not counts:
        return []
    named = ", ".join(counts[:6]) + (", and more" if len(counts) > 6 else "")
    return [f"Readings in spikes were left out of the fit: {named}. A run sends them, clipped."]


def _noises(sensors: Sensors, fit: Fit) -> list[str]:
    names, found = np.array(sensors.names, object), []
    if len(names) == 1:
        found.append(
            "One series is taken as one node's readings, with noise of its own. If it is the true "
            "quantity, name it as `process.source`, and give the nodes whatever noise you like."
        )
    elif fit.pairs.alone.any():
        alone = listed(names[fit.pairs.alone].tolist())
        found.append(
            f"No other sensor was read at the same times as {alone}, so the bias (`offset`) of "
            "such a sensor comes only from the mean of its own readings."
        )
    if fit.pairs.drifts:
        outcome = (
            "The data cannot tell their noises apart, so the noise is split evenly among them."
            if fit.sharing
            else "So each sensor's noise was estimated from its differences from the others."
        )
        found.append(
            f"The sensors' errors drift: their differences correlate by {fit.pairs.correlation:.2f}"
            f" from step to step. {outcome} No filter averages a drift away, so the true error is "
            "larger than `expected_mse`."
        )
    elif fit.sharing is Sharing.TOO_ALIKE:
        found.append("The data cannot tell the sensors' noises apart, so all get the same one.")
    elif (uncertain := fit.noise_errors > UNCERTAIN).any():
        found.append(
            f"The noise of {listed(names[uncertain].tolist())} is hard to tell from the quantity's "
            "own changes, so take it as a rough figure."
        )
    if fit.disagree:
        found.append(
            "The sensors drift apart by about as much as the quantity varies, so they may not "
            "measure the same thing. Choose sensors that do with --nodes."
        )
    return found


def _alpha(fit: Fit) -> list[str]:
    found = []
    if fit.model.noises.min() > _ALL_NOISE:
        found.append("The readings show next to nothing but noise, so there is little to track.")
    elif fit.is_trend:
        found.append(
            "The quantity wanders too slowly for this record to show its long-run mean and "
            "spread, so `mean` and `scale` are those of the record."
        )
    if fit.alpha_error > 0.05:
        found.append(
            f"The readings say little of alpha: its standard error is {fit.alpha_error:.2f}."
        )
    if fit.drive_factor != 1:
        found.append(
            f"The variance of u was set to {fit.drive_factor:.2g} times its most likely value, so "
            "that the filter's innovations have about the size that it expects."
        )
    return found


def _quality(fit: Fit) -> str:
    low, high = CONSISTENT
    figures = (fit.consistency, fit.run_consistency)
    is_sized = all(low <= figure <= high for figure in figures)
    if fit.disagree or not 1 / _MISFIT <= fit.run_consistency <= _MISFIT:
        grade = "badly"
    else:
        is_white = abs(fit.correlation) <= WHITE and not fit.pairs.drifts
        grade = "well" if is_sized and is_white else "roughly"
    text = f"The model fits {grade}: consistency is {fit.run_consistency:.2f}"
    if f"{fit.run_consistency:.2f}" != f"{fit.consistency:.2f}":
        text += f", or {fit.consistency:.2f} without the spikes"
    text += f" (1 is ideal), and innovations correlate by {fit.correlation:.2f} (0 is ideal)."
    if not 1 / _MISFIT <= fit.run_consistency <= _MISFIT:
        cause = (
            "the spikes" if fit.run_consistency > _MISFIT > fit.consistency else "these readings"
        )
        text += f" A run may warn that the model does not fit {cause}."
    return text
