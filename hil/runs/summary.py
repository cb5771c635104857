"""A run's figures, from its logs; and the `expect` block's verdict on them."""

import math
from collections import Counter
from typing import Any

import numpy as np

from hil.runs.reading.records import Records
from testbed.access import SCHEMES
from testbed.experiment import Experiment
from testbed.experiment.schema import FilterSettings
from testbed.frame import Layout
from testbed.model import coherence
from testbed.recording.format import EventKind


class _Mean:
    """A weighted mean that passes over NaN."""

    def __init__(self) -> None:
        self._sum = self._weight = 0.0

    def add(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        known = np.isfinite(values)
        weights = np.ones(len(values)) if weights is None else weights
        self._sum += float(np.sum(values[known].astype(float) * weights[known]))
        self._weight += float(weights[known].sum())

    @property
    def value(self) -> float | None:
        mean = self._sum / self._weight if self._weight else math.nan
        return mean if math.isfinite(mean) else None


def span_coherence(spans: dict[str, np.ndarray], experiment: Experiment) -> np.ndarray:
    """[spans]: the true coherence where it is known, and else the estimate from the pilots."""
    if not SCHEMES[experiment.air.access].adds_in_air:
        return np.full(len(spans["count"]), np.nan)
    if "coherence" not in spans:
        return coherence(spans["true_channel"] * spans["gains"])
    return spans.get("true_coherence", spans["coherence"])


def span_power(spans: dict[str, np.ndarray], experiment: Experiment) -> np.ndarray:
    """[spans, nodes]: |g|^2 D."""
    variance = spans.get("sent_variance", np.array([experiment.process.variance]))
    noises = [node.noise_variance for node in experiment.nodes]
    return abs(spans["gains"]) ** 2 * (variance[:, None] + noises)


@np.errstate(all="ignore")  # a damaged log may hold anything
def summarise(run: Records, realtime_factor: float | None = None) -> dict[str, Any]:
    """A figure that cannot be known is None."""
    error, expected, ideal, coherent = _Mean(), _Mean(), _Mean(), _Mean()
    powers = [_Mean() for _ in run.names]
    erased, infeasible, air_time = 0, 0, _Mean()
    consistency, to_wired, first = _Mean(), _Mean(), 0
    energy, delays = np.zeros(len(run.names)), Counter[float]()
    for steps in run.step_chunks():
        consistency.add(steps["surprise"])
        if run.has_readings:
            to_wired.add(
                abs(steps["estimate"] - run.reading_records(first, len(steps))["wired"]) ** 2
            )
        first += len(steps)
        error.add(abs(steps["estimate"] - steps["theta"]) ** 2)
        expected.add(steps["expected_mse"])
        erased += int(np.count_nonzero(steps["erased"]))
        air_time = _Mean()
        air_time.add(steps["time"][-1:])
    for spans in run.span_chunks():
        counts = spans["count"]
        coherent.add(span_coherence(spans, run.experiment), counts)
        for power, column in zip(powers, span_power(spans, run.experiment).T, strict=True):
            power.add(column, counts)
        energy += spans["energy"].sum(axis=0, dtype=float) if "energy" in spans else np.nan
        if "delay" in spans:
            values, numbers = np.unique(
                spans["delay"][np.isfinite(spans["delay"])], return_counts=True
            )
            delays.update(dict(zip(values.tolist(), numbers.tolist(), strict=True)))
        if "ideal" in spans:
            ideal.add(spans["ideal"] / counts, counts)
        # On `model` every step has its own gains, and so is a frame.
        infeasible += int(np.sum((spans["infeasible"] != 0) * (1 if "frame" in spans else counts)))

    known = [power.value for power in powers if power.value is not None]
    ideal_mse = expected.value if is_its_own_ideal(run.experiment) else ideal.value
    delay, late = (0.0, 0.0) if run.header.kind == "model" else _lateness(delays, run.experiment)
    events = Counter(event.kind for event in run.events() if event.time is not None)
    return {
        "backend": run.experiment.backend,
        "steps": run.steps,
        "complete": run.steps == run.experiment.steps,
        "air_time": air_time.value,
        "erased_steps": erased,
        "erased_fraction": _ratio(erased, run.steps),
        "mse": error.value,
        "expected_mse": expected.value,
        "ideal_mse": ideal_mse,
        "mse_over_expected": _ratio(error.value, expected.value),
        "mse_over_ideal": _ratio(error.value, ideal_mse),
        "coherence": coherent.value,
        "coherence_source": "true" if run.has_truth else "estimated",
        "mean_power": {name: power.value for name, power in zip(run.names, powers, strict=True)},
        "total_power": sum(known) if known else None,
        "measured_power": {
            name: _ratio(total, run.steps)
            for name, total in zip(run.names, energy.tolist(), strict=True)
        },
        "consistency": consistency.value,
        "mse_to_wired": to_wired.value,
        "feedback_delay": delay,
        "late_fraction": late,
        "infeasible_frames": infeasible,
        "locks_lost": events[EventKind.DROPPED],
        "slips": events[EventKind.DROPPED],  # This is the older name of locks_lost.
        "realtime_factor": realtime_factor,
    }


def is_its_own_ideal(experiment: Experiment) -> bool:
    """Whether the expected MSE is the ideal: on `model`, with true channels and a tuned filter."""
    tuned = experiment.filter == FilterSettings()
    return not experiment.has_samples and tuned and not experiment.simulator.channel_error


def _lateness(delays: Counter[float], experiment: Experiment) -> tuple[float | None, float | None]:
    """The median of the frames' delays, and the share of them that were late."""
    if not delays:
        return None, None
    values, numbers = np.array(sorted(delays.items())).T
    median = values[np.searchsorted(np.cumsum(numbers), numbers.sum() / 2)]
    late = values > Layout(experiment.air, len(experiment.nodes)).late_delay
    return round(float(median), 7), float(numbers[late].sum() / numbers.sum())


def missed(summary: dict[str, Any], experiment: Experiment) -> list[str]:
    """One line for each limit of `expect` that the run did not meet."""
    lines = []
    for figure, limit in experiment.expect.items():
        value = summary.get(figure)
        each = value if isinstance(value, dict) else {"": value}
        for node, x in each.items():
            name = f"{figure} of {node}" if node else figure
            if x is None:
                lines.append(f"{name} is not known in this run")
            elif limit.min is not None and x < limit.min:
                lines.append(f"{name} is {x:.4g}, below the expected {limit.min:g}")
            elif limit.max is not None and x > limit.max:
                lines.append(f"{name} is {x:.4g}, above the expected {limit.max:g}")
    return lines


def _ratio(top: float | None, bottom: float | None) -> float | None:
    ratio = top / bottom if top is not None and bottom else math.nan
    return ratio if math.isfinite(ratio) else None
