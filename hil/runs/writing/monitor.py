"""Warns when a run falls short of what its settings promise, both during the run and at its end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fc.kalman import Filtered
from hil.runs.latency import late_delay
from testbed.arrays import Complex, Ints, Real
from testbed.experiment import Experiment
from testbed.experiment.schema import POLICIES, TARGET_POLICIES
from testbed.payload import payload_of
from testbed.recording.erasure import EXPLANATIONS, Erasure
from testbed.recording.format import Event, EventKind

# During a run, warnings are judged over windows that span at least this many seconds of air and
# this many steps.
_WINDOW_TIME, _WINDOW_STEPS = 1.0, 200
_REPEAT_AFTER = 60.0  # s of air before the same warning is given again
_LEAST_STEPS = 30
# The process model is reported as not fitting if the filter's consistency (its mean normalised
# squared innovation) is above this, or below its inverse.
_MISFIT = 2.0
_OUTLIER = 25.0  # A step is an outlier if its normalised squared innovation exceeds this.
# The readings are reported as far from `process.mean` if the estimates' mean square exceeds
# `process.variance` by this factor.
_FAR = 16.0
_OFTEN_LATE = 0.02  # A warning is given if more than this share of the frames had late commands.
_LITTLE_SAVED = 0.5
_POOR_COHERENCE = 0.6
_OFTEN_ERASED = 0.05  # A warning is given if more than this share of the steps were erased.
_MISS = 1.05  # A run has missed its target if its expected MSE exceeds the target by this factor.
# During a run, a missed target is reported only if one window's expected MSE exceeds the target by
# this factor. The margin is wide, because a window's mean varies more than the whole run's.
_CLEAR_MISS = 1.25
# A warning is given if the true squared error exceeds the filter's expected MSE by this factor,
# plus a margin for chance.
_OVERCLAIM = 1.25
_CUT = 0.05  # A gain counts as cut if a node lowered it by more than this share.
# A warning is given if a node lowers its gain by more than this share in even one step, to keep
# within its power limit. The peaks of a process that fits its model never need so deep a cut.
_DEEP_CUT = 0.5
_MOST_NAMED = 4  # the most nodes that one warning names
_FIT = "`testbed fit` estimates the model from a table of readings, or from a run that has some"


@dataclass
class _Tally:
    """Running sums over some of a run's steps, from which the warnings are judged. They are in the
    model's units."""

    since: float = 0.0  # the air time in s of the first of the steps that are summed
    steps: int = 0
    measured: int = 0
    nis: float = 0.0
    outliers: int = 0
    usual_nis: float = 0.0  # the sum of the normalised squared innovations, without the outliers
    estimate: complex = 0j
    square: float = 0.0
    error: float = 0.0
    mse: float = 0.0
    erased_mse: float = 0.0
    unreached: int = 0  # the steps in which the policy's target was out of reach
    frames: int = 0
    late: int = 0
    sent: float = 0.0  # the variance of what the nodes were to send, summed over the frames
    summed: int = 0  # how many frames have a known coherence
    coherence: float = 0.0
    # `sending`, `cut`, `cut_steps` and `notable_cuts` are [nodes]. They hold the steps in which a
    # node sent data, the sum of the shares by which it cut its gain, the steps with a cut, and the
    # steps with a cut deep enough for a warning.
    sending: Real = field(default_factory=lambda: np.zeros(1))
    cut: Real = field(default_factory=lambda: np.zeros(1))
    cut_steps: Real = field(default_factory=lambda: np.zeros(1))
    notable_cuts: Real = field(default_factory=lambda: np.zeros(1))


class Monitor:
    """Watches a run's steps, and warns of misfits of the model, missed targets, late commands, cut
    gains and erasures."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._late = late_delay(experiment)
        self._whole, self._window = _Tally(), _Tally()
        # `_erasures` counts the steps for each cause of erasure.
        self._erasures = np.zeros(len(Erasure), np.int64)
        self._told: dict[str, float] = {}
        self.explained: set[Erasure] = set()  # causes of erasure that another warning has covered
        self._explanations = dict(EXPLANATIONS)
        # `_notable` [nodes] is the share by which a node must cut its gain to earn a warning, even
        # if that happens in only one step.
        self._notable = np.array([_CUT if node.sensor else _DEEP_CUT for node in experiment.nodes])

    def note(self, event: Event) -> None:
        """Take note of one of the run's events.

        The latest clipping event's text is kept for the final warning about erased steps, because
        it names the RX gain that would help.
        """
        if event.kind == EventKind.CLIPPING:
            self._explanations[Erasure.CLIPPING] = f"that {event.text}"

    def add(
        self,
        time: float,
        theta: Complex,
        filtered: Filtered,
        causes: Ints,
        cuts: Real,
        spans: np.ndarray,
    ) -> list[Event]:
        """Add some steps, the last of which is at air time `time`, and give any new warnings."""
        erased = causes != 0
        self._erasures += np.bincount(causes, minlength=len(Erasure))
        nis = filtered.nis[~erased & np.isfinite(filtered.nis)]
        delays = spans["delay"] if "delay" in (spans.dtype.names or ()) else np.zeros(0)
        coherences = spans["coherence"][np.isfinite(spans["coherence"])] if len(delays) else delays
        sums = {
            "steps": len(erased),
            "measured": len(nis),
            "nis": nis.sum(),
            "outliers": np.count_nonzero(nis > _OUTLIER),
            "usual_nis": nis[nis <= _OUTLIER].sum(),
            "estimate": filtered.estimates.sum(),
            "square": np.vdot(filtered.estimates, filtered.estimates).real,
            "error": np.sum(abs(filtered.estimates - theta) ** 2 / filtered.mses.clip(1e-300)),
            "mse": filtered.kalman_mses.sum(),
            "erased_mse": filtered.kalman_mses[erased].sum(),
            "unreached": spans["count"][spans["infeasible"]].sum(),
            "frames": np.count_nonzero(np.isfinite(delays)),
            "late": np.count_nonzero(delays > self._late),
            "sent": spans["sent_variance"][np.isfinite(delays)].sum() if len(delays) else 0.0,
            "summed": len(coherences),
            "coherence": coherences.sum(),
            "sending": np.isfinite(cuts).sum(axis=0),
        }
        if (cuts > 0).any():
            sums["cut"], sums["cut_steps"] = np.nansum(cuts, axis=0), (cuts > _CUT).sum(axis=0)
            sums["notable_cuts"] = (cuts > self._notable).sum(axis=0)
        for tally in (self._whole, self._window):
            for name, value in sums.items():
                setattr(tally, name, getattr(tally, name) + value)
        window = self._window
        if window.steps < _WINDOW_STEPS or time - window.since < _WINDOW_TIME:
            return []
        self._window, found = _Tally(since=time), dict(self._concerns(window, final=False))
        new = [key for key in found if time >= self._told.get(key, -math.inf) + _REPEAT_AFTER]
        self._told |= dict.fromkeys(new, time)
        return [Event.warning(code, found[code], time=time) for code in new]

    def verdict(self) -> list[Event]:
        """Give the warnings that concern the run as a whole, once it has ended."""
        concerns = self._concerns(self._whole, final=True)
        return [Event.warning(code, f"over the whole run, {text}") for code, text in concerns]

    def _concerns(self, tally: _Tally, final: bool) -> Iterator[tuple[str, str]]:
        """Yield the code and the text of each warning that the steps in `tally` call for."""
        found = {
            "late_commands": self._late_commands(tally),
            "gains_cut": self._cuts(tally),
        }
        if final:
            found |= {"erased_steps": self._erased(), "poor_coherence": self._incoherence(tally)}
            found["stale_predictions"] = self._stale_predictions(tally)
        if tally.measured >= _LEAST_STEPS:
            misfit = self._false_claim(tally) or self._misfit(tally, final)
            found |= {"far_from_mean": self._distance(tally), "model_misfit": misfit}
        if tally.steps:
            found["target_missed"] = self._miss(tally, final)
        return ((key, text) for key, text in found.items() if text)

    def _erased(self) -> str:
        steps, erased = self._erasures.sum(), self._erasures[1:].sum()
        counts = self._erasures.copy()
        counts[list(self.explained)] = 0
        if counts[1:].sum() <= _OFTEN_ERASED * steps:
            return ""
        cause = Erasure(1 + int(counts[1:].argmax()))
        share = "The cause was" if counts[cause] == erased else "The leading cause was"
        share = "One cause was" if counts[cause] < self._erasures[1:].max() else share
        return f"{erased / steps:.1%} of the steps were erased. {share} {self._explanations[cause]}"

    def _cuts(self, tally: _Tally) -> str:
        nodes = np.flatnonzero((tally.cut > _CUT * tally.sending) | (tally.notable_cuts > 0))
        if not len(nodes):
            return ""
        each = [
            f"node {self._experiment.names[i]} in {tally.cut_steps[i]:.0f} of its "
            f"{tally.sending[i]:.0f} steps ({tally.cut[i] / tally.sending[i]:.1%} on average)"
            for i in nodes[:_MOST_NAMED]
        ]
        if len(nodes) > _MOST_NAMED:
            each.append(f"and {len(nodes) - _MOST_NAMED} more")
        return (
            f"gains were cut by over {_CUT:.0%} to keep within power_limit: {', '.join(each)}. The "
            "filter used the gains that were applied, but the exported `gains` and mean_power are "
            "those that were commanded; measured_power is what was sent"
        )

    def _incoherence(self, tally: _Tally) -> str:
        aligns = self._experiment.policy.kind in set(POLICIES) - {"equal"}
        if not aligns or tally.coherence >= _POOR_COHERENCE * tally.summed:
            return ""
        mean = tally.coherence / tally.summed
        return (
            f"the nodes' signals did not add up: the coherence was {mean:.2f}, "
            "where 1 is best. Their phases move too far during the feedback delay. Use a smaller "
            "air.block, steadier clocks or air.access: orthogonal, as `testbed check` advises"
        )

    def _stale_predictions(self, tally: _Tally) -> str:
        share = tally.sent / max(tally.frames, 1) / self._experiment.process.variance
        if share < _LITTLE_SAVED or not payload_of(self._experiment).predicts:
            return ""
        return (
            f"air.send: innovation saves little: the nodes still sent {share:.0%} of the variance, "
            "because theta moves that far during the feedback delay. ideal_mse has no such delay. "
            "It pays for a quantity that changes slowly, or at a lower air.step_rate"
        )

    def _late_commands(self, tally: _Tally) -> str:
        if tally.late <= _OFTEN_LATE * tally.frames:
            return ""
        return (
            f"commands came late: {tally.late / tally.frames:.0%} of the frames were steered from "
            f"pilots over {self._late * 1e3:.0f} ms old, far more than on an idle host. The host "
            "stalls or the network is slow; close other programs, and see `testbed check`"
        )

    def _distance(self, tally: _Tally) -> str:
        process = self._experiment.process
        if tally.square <= _FAR * process.variance * tally.steps:
            return ""
        mean = process.mean + process.scale * tally.estimate.real / tally.steps
        apart = math.sqrt(tally.square / tally.steps / process.variance)
        return (
            f"the readings are far from process.mean ({process.mean:g}): they average {mean:.4g}, "
            f"and lie {apart:.0f} of the model's standard deviations from it. {_FIT}"
        )

    def _false_claim(self, tally: _Tally) -> str:
        """Give a warning's text if the true error is well above what the filter expected, or else
        "".

        The check needs the truth from `process.source`, because the filter cannot tell an error
        that all sensors share from theta.
        """
        process = self._experiment.process
        if not (process.readings and process.source):
            return ""
        # The margin for chance is widened, because the filter's errors are correlated from step to
        # step.
        alpha, mse = abs(process.alpha), tally.mse / tally.steps
        memory = (alpha * mse / (alpha**2 * mse + (1 - alpha**2) * process.variance)) ** 2
        spread = math.sqrt(2 * (1 + memory) / max(1 - memory, 1e-9) / tally.steps)
        if not (error := tally.error / tally.steps) > _OVERCLAIM + 4 * spread:
            return ""
        return (
            f"the error against process.source is {error:.3g} times what the filter expected, so "
            f"expected_mse is too low (the consistency is {tally.nis / tally.measured:.3g}). The "
            "filter assumes that the sensors have independent noises of the given variances, the "
            "same gain, and no bias but their `offset`"
        )

    def _misfit(self, tally: _Tally, final: bool) -> str:
        consistency = tally.nis / tally.measured
        if 1 / _MISFIT <= consistency <= _MISFIT:
            error = tally.error / tally.steps
            if final and error > 2 * _MISFIT:
                return f"the error was {error:.3g} times what the filter expected. {_FIT}"
            return ""
        usual = tally.usual_nis / max(tally.measured - tally.outliers, 1)
        text = f"the model does not fit: the consistency is {consistency:.3g}, where 1 is right"
        if 0 < tally.outliers < 0.02 * tally.measured and usual <= _MISFIT < consistency:
            return (
                f"{text}. That comes from {tally.outliers} steps with a spike or a jump, at which "
                f"expected_mse is too low; without them it is {usual:.2f}. {_FIT}"
            )
        return f"{text}, so expected_mse is too {'low' if consistency > 1 else 'high'}. {_FIT}"

    def _miss(self, tally: _Tally, final: bool) -> str:
        policy, mse = self._experiment.policy, tally.mse / tally.steps
        target = policy.target_mse if policy.kind in TARGET_POLICIES else None
        if target is None or mse <= (_MISS if final else _CLEAR_MISS) * target:
            return ""
        units = " (in the model's units)" if self._experiment.process.scale != 1 else ""
        found = f"the expected MSE is {mse:.4g}{units}"
        if tally.unreached > (0.02 if final else 0.5) * tally.steps:
            share = tally.unreached / tally.steps
            return (
                f"the target MSE of {target:g} is out of reach in {share:.0%} "
                f"of the steps, even at the nodes' power limits: {found}"
            )
        if not final:
            return ""
        if tally.mse - tally.erased_mse <= _MISS * target * tally.steps:
            cause = "The erased steps are the cause, and power does not make up for them"
        elif not policy.phase_error:
            cause = "With policy.phase_error: false, nothing allows for badly predicted phases"
        else:
            cause = "Phases that are predicted badly make the sum fade: see `testbed check`"
        return f"the target MSE of {target:g} was missed: {found}. {cause}"
