"""Reads the data of a bare recording with coherent access, from its precoded pilots alone."""

import math

import numpy as np
from msgspec.structs import replace

from fc.access import CoherentAccess, Slots
from fc.bare.frames import Heard
from fc.estimation.gain import MODEL_ERROR, Gain, GainEstimator
from fc.kalman import Measurement
from fc.policies import Policy
from testbed.arrays import Complex, Ints, Real
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES
from testbed.frame import Layout
from testbed.payload import payload_of

_FIRST_WANDER = 1e-2  # the gain's assumed random walk in a frame, as a share of its power, at first
# If a frame's data varies from step to step by this many standard deviations more than expected,
# the noise variance that the Kalman filter is given is raised.
_ROUGH = 3.0
_MEMORY = 64  # the number of frames over which the random walk of the effective gain is averaged


class BareCoherent:
    """Turns each frame of a recording with no journal into Kalman measurements, for coherent
    access. The effective gain comes from the precoded pilots alone."""

    def __init__(self, experiment: Experiment, layout: Layout) -> None:
        self.coherence = math.nan  # the nodes' coherence in the last frame that was read
        self._experiment, self._layout = experiment, layout
        self._access = CoherentAccess(experiment)
        self._gain = GainEstimator(layout, experiment.receiver.gate, coarse=True)
        self._precoded = payload_of(experiment).precoded_amplitude(layout)
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        policy = experiment.policy
        # A user's own policy is replaced by the built-in sum-power, because reading a recording
        # must never import code that the recording names.
        kind = policy.kind if policy.kind in POLICIES else "sum-power"
        self._policy = Policy(replace(experiment, policy=replace(policy, kind=kind, solver="fast")))
        self._aligned = kind != "equal"
        self._wander, self._learnt = _FIRST_WANDER, 1
        # `_seen` is a running mean of the effective gain's measured power. `_predicted` has two
        # running means of that power as the node pilots predict it, without and with
        # `pilot_phases`.
        self._seen, self._predicted = 0.0, np.zeros(2)

    def __call__(
        self, heard: Heard, slots: Ints, magnitudes: Real, scale: float, signal_power: float
    ) -> Measurement | None:
        """Give the Kalman measurement of the steps in `slots`, or None if the precoded pilots
        disagree.

        `magnitudes` [nodes] are the channels' magnitudes in the recording's units, and `scale`
        converts those units to the model's.
        """
        gain = self._effective_gain(heard)
        if gain is None:
            return None
        received, gains = heard.frame.slots[slots], gain.values[slots]
        noise = heard.noise + self._forwarded(heard, gain, magnitudes, scale)
        forwarded = (self._checked(noise, received, gains) - heard.noise) * scale**2
        drift = gain.variances[slots] * scale**2 * signal_power
        unknown = np.zeros((1, len(magnitudes)), complex)
        parts = (received[None] * scale, gains[None] * scale, drift[None], unknown)
        return self._access.combine(Slots(*parts, forwarded / self._experiment.process.noise_share))

    def _effective_gain(self, heard: Heard) -> Gain | None:
        precoded = heard.frame.slots[self._layout.precoded] / self._precoded
        power = float(np.vdot(precoded, precoded).real) / len(precoded)
        noise = heard.noise / self._precoded**2 + MODEL_ERROR * power
        wander = max(self._wander, 0.0) * power
        self._learn_wander(precoded, noise, power)
        return self._gain(precoded, noise, wander, None)

    def _learn_wander(self, precoded: Complex, noise: float, power: float) -> None:
        """Update the estimate of how fast the effective gain wanders. The evidence is how far the
        precoded pilots lie from a straight line, or how far apart they are if there are only
        two."""
        order = min(2, len(precoded) - 1)
        # `spacing` is the time between precoded pilots, in frames.
        spacing = self._layout.silent / len(precoded) / self._layout.slots
        from_noise, per_wander = math.comb(2 * order, order) * noise, order * spacing * power
        usual = from_noise + max(self._wander, _FIRST_WANDER) * per_wander
        rough = np.diff(precoded, order)
        seen = min(float(np.vdot(rough, rough).real) / len(rough), 8 * usual)
        # A frame in a fade gets less weight in the estimate of the gain's random walk, because
        # noise hides the walk there.
        weight = min(1.0, (10 * _FIRST_WANDER * per_wander / from_noise) ** 2)
        self._learnt = min(self._learnt + 1, _MEMORY)
        self._wander += weight * ((seen - from_noise) / per_wander - self._wander) / self._learnt

    def _checked(self, noise: float, received: Complex, gains: Complex) -> float:
        """Give the variance `noise`, raised if the received data varies from step to step far more
        than that variance explains.

        `noise` assumes that all nodes send with the policy's gains. It is too low when one node
        sends alone while the others rejoin.
        """
        if len(received) < 4 or not gains.all():
            return noise
        process, power = self._experiment.process, float(np.vdot(gains, gains).real) / len(gains)
        decay, values = abs(process.alpha) ** 2, received / gains
        news = values[1:] - process.alpha * values[:-1]
        usual = process.variance * (1 - decay) + (1 + decay) * noise / power
        seen = float(np.vdot(news, news).real) / len(news)
        if seen < usual * (1 + _ROUGH * math.sqrt(1.5 / len(news))):
            return noise
        return noise + power * min((seen - usual) / (1 + decay), self._sensor_noise.max())

    def _forwarded(self, heard: Heard, gain: Gain, magnitudes: Real, scale: float) -> float:
        """Estimate the variance of the sensors' noise as it arrives, in the recording's units, and
        set `coherence`. The nodes' gains were not recorded, so the policy is run again to find
        them."""
        limits = self._policy.limits * (magnitudes > 0)
        arrivals = magnitudes * abs(self._policy.gains(magnitudes * scale + 0j, 0.0, limits)[0])
        forwarded, self.coherence = float(arrivals**2 @ self._sensor_noise), math.nan
        if not (self._aligned and arrivals.any()):
            return forwarded
        # The forwarded noise is scaled by the ratio of the measured effective gain's power to that
        # predicted from the node pilots, which is valid because data and pilots get the same
        # pre-compensation. Older recordings were made without `pilot_phases`, so the power is
        # predicted both with and without them, and the larger is used.
        phases = np.angle(heard.frame.pilots) - np.outer([0, 1], self._layout.pilot_phases)
        predicted = abs(np.exp(1j * phases) @ arrivals) ** 2
        self._seen += (abs(gain.values[self._layout.precoded[-1]]) ** 2 - self._seen) / 8
        self._predicted += (predicted - self._predicted) / 8
        best = int(self._predicted.argmax())
        self.coherence = float(predicted[best] / arrivals.sum() ** 2)
        return forwarded * self._seen / float(self._predicted[best])
