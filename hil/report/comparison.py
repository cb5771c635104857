"""The part of the page that sets several runs side by side."""

from collections.abc import Iterator
from typing import Any

import yaml

from hil.report.charts import Line, chart, colours
from hil.report.markup import Html, number, short, swatch, table, tag
from hil.runs.reading.digest import Digest
from hil.runs.reading.run import Run
from testbed.experiment import dumps

_MOST_DIFFERENCES = 60
_COLUMNS = {
    "steps": "Steps",
    "erased_steps": "Erased",
    "mse": "Measured MSE",
    "expected_mse": "Expected MSE",
    "ideal_mse": "Ideal MSE",
    "mse_over_expected": "MSE over expected",
    "consistency": "Consistency",
    "coherence": "Coherence",
    "feedback_delay": "Feedback delay (s)",
    "late_fraction": "Late frames",
    "total_power": "Total power",
    "total_power_dbm": "Total TX power (dBm)",
    "snr_db": "SNR (dB)",
    "infeasible_frames": "Frames with target out of reach",
}
_CHARTS = (
    ("mse", "Measured MSE", "size"),
    ("expected_mse", "Expected MSE", "size"),
    ("coherence", "Coherence", "share"),
    ("power", "Total power", "size"),
)


def comparison(runs: list[Run], digests: list[Digest], labels: list[str]) -> Html:
    paints = colours(len(runs))
    keys = [swatch(paint, label) for paint, label in zip(paints, labels, strict=True)]
    rows = [
        [key, *(number(run.summary.get(name)) for name in _COLUMNS), run.mark or "real"]
        for key, run in zip(keys, runs, strict=True)
    ]
    marks = [run.mark for run in runs]
    charts, mark = [], "simulated" if all(marks) else "partly simulated" * any(marks)
    for name, title, scale in _CHARTS:
        lines = [
            Line(label, paint, digest.time, digest.curves[name].sum(axis=1))
            for label, paint, digest in zip(labels, paints, digests, strict=True)
            if name in digest.curves
        ]
        charts.append(chart(title, lines, scale=scale, mark=mark))
    return tag(
        "section",
        tag("h2", "Comparison"),
        table(["Run", *_COLUMNS.values(), "Radios"], rows),
        tag("div", *charts, class_="charts"),
        tag("h3", "Settings that differ"),
        _differences(runs, keys),
    )


def _differences(runs: list[Run], heads: list[Html]) -> Html:
    settings = [dict(_flat(yaml.load(dumps(run.experiment), yaml.BaseLoader))) for run in runs]
    keys = dict.fromkeys(key for each in settings for key in each)
    differing = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    if not differing:
        return tag("p", "None.", class_="facts")
    # The nodes' keys go last, because there may be so many that they would crowd out the rest.
    differing.sort(key=lambda key: key.startswith("nodes."))
    rows = [
        [key, *(short(each.get(key, "\N{EN DASH}"), 80) for each in settings)]
        for key in differing[:_MOST_DIFFERENCES]
    ]
    if len(differing) > len(rows):
        rows.append([f"and {len(differing) - len(rows)} more", *[""] * len(runs)])
    return table(["Key", *heads], rows, "text")


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        if value != "null":  # the same as a key that is not there
            yield key[1:], value
    else:
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(inner, f"{key}.{name}")
