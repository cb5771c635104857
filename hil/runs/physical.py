"""A run's figures in dB and dBm."""

import math
from typing import Any

import numpy as np

from hil.runs.reading.digest import span_power
from hil.runs.reading.records import Records
from testbed.arrays import Real
from testbed.experiment.watts import unit_dbm


def physical_figures(run: Records, powers: dict[str, float | None]) -> dict[str, Any]:
    """`powers` are what each node sent, in the paper's units. No power at all is None in dBm."""
    sent = np.array(list(powers.values()), float)
    if run.experiment.emulates:
        sent *= _share_emitted(run)
    milliwatts = sent * 10 ** (np.array(unit_dbm(run.experiment)) / 10)
    return {
        "snr_db": _decibels(_mean_snr(run)),
        "tx_power_dbm": dict(zip(run.names, map(_decibels, milliwatts.tolist()), strict=True)),
        "total_power_dbm": _decibels(float(milliwatts.sum())),
        "full_scale_assumed": any(node.full_scale is None for node in run.experiment.nodes),
    }


def _share_emitted(run: Records) -> Real:
    """[nodes]: the share of each node's power that is left after its emulation of the channel."""
    before, after = np.zeros((2, len(run.names)))
    for spans in run.span_chunks():
        if "factors" not in spans:
            return np.full(len(run.names), np.nan)
        energy = span_power(spans, run.experiment) * spans["count"][:, None]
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


def _decibels(ratio: float) -> float | None:
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None
