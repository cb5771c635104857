"""A run's figures, from its logs; and the `expect` block's verdict on them."""

import math
from collections import Counter
from typing import Any

import numpy as np

from hil.runs.reader import Run
from testbed.experiment import Experiment
from testbed.model import coherence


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


def span_coherence(spans: dict[str, np.ndarray]) -> np.ndarray:
    """[spans]: the true coherence where it is known, and else the estimate from the pilots."""
    if "coherence" not in spans:
        return coherence(spans["true_channel"] * spans["gains"])
    return spans.get("true_coherence", spans["coherence"])


def span_power(spans: dict[str, np.ndarray], experiment: Experiment) -> np.ndarray:
    """[spans, nodes]: |g|^2 D."""
    observed = [experiment.process.variance + node.noise_variance for node in experiment.nodes]
    return abs(spans["gains"]) ** 2 * observed


@np.errstate(all="ignore")  # a damaged log may hold anything
def summarise(run: Run, realtime_factor: float | None = None) -> dict[str, Any]:
    """A figure that cannot be known is None."""
    error, expected, ideal, coherent = _Mean(), _Mean(), _Mean(), _Mean()
    powers = [_Mean() for _ in run.names]
    erased, infeasible, air_time = 0, 0, _Mean()
    for steps in run.step_chunks():
        error.add(abs(steps["estimate"] - steps["theta"]) ** 2)
        expected.add(steps["expected_mse"])
        erased += int(np.count_nonzero(steps["erased"]))
        air_time = _Mean()
        air_time.add(steps["time"][-1:])
    for spans in run.span_chunks():
        counts = spans["count"]
        coherent.add(span_coherence(spans), counts)
        for power, column in zip(powers, span_power(spans, run.experiment).T, strict=True):
            power.add(column, counts)
        if "ideal" in spans:
            ideal.add(spans["ideal"] / counts, counts)
        # On `model` every step has its own gains, and so is a frame.
        infeasible += int(np.sum((spans["infeasible"] != 0) * (1 if "frame" in spans else counts)))

    known = [power.value for power in powers if power.value is not None]
    exact = run.header.kind == "model" and not run.experiment.simulator.channel_error
    ideal_mse = expected.value if exact else ideal.value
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
        "infeasible_frames": infeasible,
        "slips": events["dropped"],
        "realtime_factor": realtime_factor,
    }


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
