"""Turns the frames of a bare recording into Kalman steps, with no word of what the nodes did."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from fc.estimator import FrameResult, NodeResult
from fc.kalman import KalmanFilter
from fc.policies import Policy
from fc.receiver.bare_frames import Heard
from fc.receiver.bare_start import data_level
from fc.receiver.gain import Gain, GainEstimator, persistence
from testbed.arrays import Complex, Real
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES
from testbed.frame import Layout

_MODEL_ERROR = 1e-5  # of the effective gain's power
_HAS_DATA = 3.0  # the precoded pilots' power over the noise
_PRESENT = 6.0  # a node's pilot over its noise
_VANISHED = 0.1  # of a strong pilot's power in the frame before
_FIRST_WANDER = 1e-2  # of the gain's power, in a frame
_ROUGH = 3.0  # standard deviations
_MEMORY = 64  # frames


class BareEstimator:
    def __init__(self, experiment: Experiment, layout: Layout, first_frame: int) -> None:
        self.done, self.heard = False, 0  # nodes in the last frame
        self._experiment, self._layout = experiment, layout
        self._first = self._next = first_frame
        self._passed_over = False  # the last frame was
        self._kalman = KalmanFilter.of(experiment)
        self._gain = GainEstimator(layout, experiment.receiver.gate)
        self._precoded = layout.pilot_amplitude(experiment.process.variance)
        self._amplitudes = np.array(
            [layout.pilot_amplitude(n.power_limit) for n in experiment.nodes]
        )
        self._sensor_noise = np.array([node.noise_variance for node in experiment.nodes])
        policy = experiment.policy
        kind = policy.kind if policy.kind in POLICIES else "sum-power"  # never import the user's
        self._policy = Policy(replace(experiment, policy=replace(policy, kind=kind, solver="fast")))
        self._aligned = kind != "equal"
        self._powers: Real = np.zeros(layout.nodes)  # of the last frame's pilots, over their noise
        self._nodes = [NodeResult(gain=complex(math.nan, math.nan))] * layout.nodes
        self._wander, self._learnt = _FIRST_WANDER, 1
        self._seen = self._predicted = 0.0  # running powers of the effective gain

    def steps(self, heard: Heard) -> Iterator[FrameResult]:
        """Filter a frame, after erasing those that were passed over."""
        while self._next <= heard.number and not self.done:
            yield self._step(heard if self._next == heard.number else None)
            self._next += 1

    def _step(self, heard: Heard | None) -> FrameResult:
        layout, most = self._layout, self._experiment.steps
        since = self._next - self._first
        first, slots = layout.steps_in(since)
        if most is not None:
            slots = slots[: most - first]
            self.done = first + len(slots) == most
        gain = self._effective_gain(heard) if heard else None
        if self._passed_over:  # what spoilt that frame may have lasted into this one's data
            gain = None
        self._passed_over = heard is None
        if heard and gain:
            forwarded, coherence = self._forwarded(heard, gain)
            received, gains = heard.frame.slots[slots], gain.values[slots]
            noise = self._checked(heard.noise + forwarded, received, gains)
            estimates, mses = self._kalman.update(
                received, gains, noise, gain.variances[slots], persistence(layout)
            )
        else:
            (estimates, mses), coherence = self._kalman.predict(len(slots)), math.nan
        middle = since * layout.length + layout.data_time - float(layout.slot_times[layout.data[0]])
        time = middle / layout.air.sample_rate
        return FrameResult(
            self._next, time, first, slots, estimates, mses, gain is None, coherence, self._nodes
        )

    def _effective_gain(self, heard: Heard) -> Gain | None:
        before = self._powers
        self._powers = np.square(np.abs(heard.frame.pilots)) * (self._layout.codes / heard.noise)
        self.heard = int(np.count_nonzero(self._powers > _PRESENT))
        # A node whose pilot has gone stopped somewhere among the data.
        vanished = (before > 10 * _PRESENT) & (self._powers < _VANISHED * before)
        if vanished.any() or not self.heard or data_level(heard, self._layout) < _HAS_DATA:
            return None
        precoded = heard.frame.slots[self._layout.precoded] / self._precoded
        power = float(np.vdot(precoded, precoded).real) / len(precoded)
        noise = heard.noise / self._precoded**2 + _MODEL_ERROR * power
        wander = max(self._wander, 0.0) * power
        self._learn_wander(precoded, noise, power)
        return self._gain(precoded.tolist(), noise, wander, None)

    def _learn_wander(self, precoded: Complex, noise: float, power: float) -> None:
        """From how far the precoded pilots lie off a straight line; if there are two, apart."""
        order = min(2, len(precoded) - 1)
        spacing = self._layout.silent / len(precoded) / self._layout.slots  # frames
        from_noise, per_wander = math.comb(2 * order, order) * noise, order * spacing * power
        usual = from_noise + max(self._wander, _FIRST_WANDER) * per_wander
        rough = np.diff(precoded, order)
        seen = min(float(np.vdot(rough, rough).real) / len(rough), 8 * usual)
        # A frame in a fade says little, and must not count as much as the others.
        weight = min(1.0, (10 * _FIRST_WANDER * per_wander / from_noise) ** 2)
        self._learnt = min(self._learnt + 1, _MEMORY)
        self._wander += weight * ((seen - from_noise) / per_wander - self._wander) / self._learnt

    def _checked(self, noise: float, received: Complex, gains: Complex) -> float:
        """The noise, raised if the data is far rougher than it allows.

        The shares are not always the policy's: while the others rejoin, one node sends alone.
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

    def _forwarded(self, heard: Heard, gain: Gain) -> tuple[float, float]:
        """The sensors' noise as it arrives, and the coherence.

        The pilots give each channel's size, and the policy then gives each node's share.
        """
        scale = math.sqrt(self._experiment.fc.noise_variance / heard.noise)
        pilots, present = np.array(heard.frame.pilots), self._powers > _PRESENT
        sizes = abs(pilots) / self._amplitudes * present
        channel = (sizes * scale).astype(complex)
        self._nodes = [
            node._replace(channel=h) for node, h in zip(self._nodes, channel, strict=True)
        ]
        arrivals = sizes * abs(self._policy.gains(channel, 0.0, self._policy.limits * present)[0])
        forwarded = float(arrivals**2 @ self._sensor_noise)
        if not (self._aligned and arrivals.any()):
            return forwarded, math.nan
        # Data and pilots are steered alike, so the measured gain shows the shares' true size.
        predicted = abs(arrivals @ np.exp(1j * np.angle(pilots))) ** 2
        self._seen += (abs(gain.values[self._layout.precoded[-1]]) ** 2 - self._seen) / 8
        self._predicted += (predicted - self._predicted) / 8
        return forwarded * self._seen / self._predicted, float(predicted / arrivals.sum() ** 2)
