"""Computes a run's summary from its logs, and checks it against the experiment's `expect`
limits.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
from msgspec.structs import replace

from hil.runs.failure import failure_among
from hil.runs.latency import late_delay
from hil.runs.reading.digest import digest, span_power
from hil.runs.reading.records import Records
from hil.runs.reading.sums import decibels, sum_figures
from testbed.arrays import Real
from testbed.experiment import Experiment
from testbed.experiment.schema import FilterSettings
from testbed.experiment.sharing import transmitters
from testbed.experiment.watts import unit_dbm, with_assumed_full_scale
from testbed.payload import payload_of
from testbed.recording.format import EventKind


@np.errstate(all="ignore")  # A damaged log may hold NaN or huge values.
def summarise(run: Records, realtime_factor: float | None = None) -> dict[str, Any]:
    """Compute the figures of summary.json from a run's logs. A figure that cannot be known is
    None."""
    overall, infeasible = digest(run, 1).overall, 0
    energy, delays = np.zeros(len(run.names)), Counter[float]()
    for spans in run.span_chunks():
        energy += spans["energy"].sum(axis=0, dtype=float) if "energy" in spans else np.nan
        if "delay" in spans:
            delays.update(spans["delay"][np.isfinite(spans["delay"])].tolist())
        # The `model` backend has no frames and chooses gains for every step, so each step counts as
        # a frame.
        frames = 1 if "frame" in spans else spans["count"]
        infeasible += int(np.sum((spans["infeasible"] != 0) * frames))

    def mean(name: str, column: int = 0) -> float | None:
        return _ratio(float(overall[name][column]), 1) if name in overall else None

    mse, expected, erased = mean("mse"), mean("expected_mse"), run.erased_by()
    ideal = expected if is_its_own_ideal(run.experiment) else mean("ideal_mse")
    powers = {name: mean("power", column) for column, name in enumerate(run.names)}
    known = [power for power in powers.values() if power is not None]
    measured = {
        name: _ratio(x, run.steps) for name, x in zip(run.names, energy.tolist(), strict=True)
    }
    # Where a node's measured power is unknown, the power computed from its gains is used. Runs of
    # format 1 and recordings without a journal have no measured powers.
    sent = {name: powers[name] if x is None else x for name, x in measured.items()}
    last = run.step_records(max(run.steps - 1, 0), 1)["time"].tolist()
    delay, late = (0.0, 0.0) if run.header.kind == "model" else _latency(delays, run.experiment)
    events = Counter(event.kind for event in run.events() if event.time is not None)
    failure = failure_among(run.events())
    return {
        "backend": run.experiment.backend,
        "simulated": bool(run.mark),
        "transmitters": len(transmitters(run.experiment)),
        "steps": run.steps,
        "complete": run.steps == run.experiment.steps,
        "air_time": _ratio(last[0], 1) if last else None,
        "erased_steps": sum(erased.values()),
        "erased_fraction": mean("erased"),
        "erased_by": erased,
        "mse": mse,
        "expected_mse": expected,
        "ideal_mse": ideal,
        "ideal_source": None if ideal is None else "simulator" if run.has_truth else "estimated",
        "mse_over_expected": _ratio(mse, expected),
        "mse_over_ideal": _ratio(mse, ideal),
        "coherence": mean("coherence"),
        "coherence_source": "true" if run.has_truth else "estimated",
        "mean_power": powers,
        "total_power": sum(known) if known else None,
        "measured_power": measured,
        **_physical_figures(run, sent),
        "consistency": mean("consistency"),
        "mse_to_wired": mean("mse_to_wired"),
        "feedback_delay": delay,
        "late_fraction": late,
        "infeasible_frames": infeasible,
        "locks_lost": events[EventKind.DROPPED],
        "slips": events[EventKind.DROPPED],  # the older name of locks_lost
        "realtime_factor": realtime_factor,
        "left_on": left_on(run),
        "failure": failure.text if failure else None,
    } | ({} if payload_of(run.experiment).is_tracked else sum_figures(run))


def left_on(run: Records) -> list[str]:
    """The names of the radios that could not be turned off: `fc`, or a node's."""
    names = (event.node or "fc" for event in run.events() if event.code == "left_on")
    return list(dict.fromkeys(names))


def is_its_own_ideal(experiment: Experiment) -> bool:
    """Whether the run's expected MSE already equals the ideal MSE, as it does on `model` with true
    channels and a filter matched to the process."""
    tuned = replace(experiment.filter, options={}) == FilterSettings()
    return not experiment.has_samples and tuned and not experiment.simulator.channel_error


def _latency(delays: Counter[float], experiment: Experiment) -> tuple[float | None, float | None]:
    """Give the frames' median feedback delay in seconds, and the share of the frames that were
    late."""
    if not delays:
        return None, None
    values, numbers = np.array(sorted(delays.items())).T
    median = values[np.searchsorted(np.cumsum(numbers), numbers.sum() / 2)]
    late = values > late_delay(experiment)
    return round(float(median), 7), float(numbers[late].sum() / numbers.sum())


def missed(summary: dict[str, Any], experiment: Experiment) -> list[str]:
    """Give a line of text for each `expect` limit that the run missed, and one if the run ended
    early.
    """
    lines, made, wanted = [], summary.get("steps") or 0, experiment.steps or 0
    if experiment.expect and made < wanted and not summary.get("complete"):
        lines.append(f"it ended after {made} of its {wanted} steps, and the limits are for all")
    for figure, limit in experiment.expect.items():
        value = summary.get(figure)
        each = value if isinstance(value, dict) else {"": value}
        for node, x in each.items():
            name = f"{figure} of {node}" if node else figure
            if x is None and figure.endswith("_dbm") and _is_silent(summary, node):
                x = -math.inf
            if x is None:
                lines.append(f"{name} is not known in this run")
            elif limit.min is not None and x < limit.min:
                lines.append(f"{name} is {x:.4g}, below the expected {limit.min:g}")
            elif limit.max is not None and x > limit.max:
                lines.append(f"{name} is {x:.4g}, above the expected {limit.max:g}")
    return lines


def _is_silent(summary: dict[str, Any], node: str) -> bool:
    """Whether the named node, or every node if the name is empty, sent no power. The summary then
    has None for its dBm, since JSON has no -inf."""
    sent = summary.get("measured_power") or {}
    return bool(sent) and all(x == 0 for name, x in sent.items() if node in ("", name))


def _ratio(top: float | None, bottom: float | None) -> float | None:
    ratio = top / bottom if top is not None and bottom else math.nan
    return ratio if math.isfinite(ratio) else None


def _physical_figures(run: Records, powers: dict[str, float | None]) -> dict[str, Any]:
    """Give the summary's SNR in dB and transmit powers in dBm.

    `powers` has each node's power in the paper's units.
    """
    sent = np.array(list(powers.values()), float)
    if run.experiment.emulates:
        sent *= _share_emitted(run)
    milliwatts = sent * 10 ** (np.array(unit_dbm(run.experiment)) / 10)
    return {
        "snr_db": decibels(_mean_snr(run)),
        "tx_power_dbm": dict(zip(run.names, map(decibels, milliwatts.tolist()), strict=True)),
        "total_power_dbm": decibels(float(milliwatts.sum())),
        "full_scale_assumed": bool(with_assumed_full_scale(run.experiment)),
    }


def _share_emitted(run: Records) -> Real:
    """Give the share of each node's power that it really radiates once it has applied the emulated
    channel, as [nodes].
    """
    before, after = np.zeros((2, len(run.names)))
    for spans in run.span_chunks():
        if "factors" not in spans:
            return np.full(len(run.names), np.nan)
        energy = span_power(spans, run) * spans["count"][:, None]
        before += (energy * np.isfinite(spans["factors"])).sum(axis=0)
        after += np.nansum(energy * spans["factors"] ** 2, axis=0)
    return after / np.where(before > 0, before, 1)


def _mean_snr(run: Records) -> float:
    total, count = 0.0, 0
    for steps in run.step_chunks():
        measured = steps[steps["erased"].view(np.uint8) == 0]
        total += float(np.sum(abs(measured["effective_gain"]) ** 2 / measured["noise_variance"]))
        count += len(measured)
    return run.experiment.process.variance * total / count if count else math.nan
