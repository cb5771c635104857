"""A run's summary in words, for the terminal and for Jupyter."""

from typing import Any

from hil.runs.reading.records import Records
from hil.runs.views.terms import Terms
from testbed.recording import format as fmt


def summary_rows(run: Records, summary: dict[str, Any]) -> list[tuple[str, str]]:
    """A label and a text for each figure that the run knows."""
    get, unit = summary.get, Terms.of(run.experiment).squared_unit
    early = "" if get("complete") or run.experiment.steps is None else " (ended early)"
    squared = unit and f" {unit}"
    plot = run.folder / fmt.PLOT
    rows = [
        ("radios", run.mark),
        ("steps", f"{run.steps}{early}, {get('erased_steps')} erased"),
        ("erased by", erased_by(summary)),
        ("MSE, measured", _known(get("mse"), note=squared)),
        ("MSE, expected", _known(get("expected_mse"), note=squared + _ratio(summary, "expected"))),
        ("MSE, ideal", _known(get("ideal_mse"), note=squared + _ratio(summary, "ideal"))),
        ("MSE to wired filter", _known(get("mse_to_wired"), note=squared)),
        ("consistency", _known(get("consistency"), ".3g", "  (1 when the model fits)")),
        (f"coherence, {get('coherence_source')}", _known(get("coherence"), ".3f")),
        ("mean power", _by_node(get("mean_power"))),
        ("measured power", _by_node(get("measured_power"))),
        ("feedback delay", _delay(get("feedback_delay"), get("late_fraction"))),
        ("target out of reach", _known(get("infeasible_frames") or None, "", " frames")),
        ("locks lost", _known(get("slips") or None, "")),
        ("real-time factor", _known(get("realtime_factor"), ".2f")),
        ("results", str(run.folder)),
        ("plot", str(plot) if plot.exists() else ""),
    ]
    return [(label, text) for label, text in rows if text]


def erased_by(summary: dict[str, Any]) -> str:
    """The erased steps by cause, in words."""
    causes = summary.get("erased_by")
    pairs = list(causes.items())[:12] if isinstance(causes, dict) else []
    return ", ".join(f"{cause[:40].replace('_', ' ')} {_known(n, '')}" for cause, n in pairs)


def _known(value: object, style: str = ".4g", note: str = "") -> str:
    """Empty for anything but a number, since a stored summary may hold anything."""
    is_number = isinstance(value, int | float) and abs(value) < 1e300
    return format(value, style) + note if is_number else ""


def _ratio(summary: dict[str, Any], kind: str) -> str:
    ratio = _known(summary.get(f"mse_over_{kind}"), ".3f")
    return ratio and f"  (measured is {ratio} times this)"


def _by_node(values: object) -> str:
    if not isinstance(values, dict) or not any(map(_known, values.values())):
        return ""
    return ", ".join(f"{name} {_known(x) or '-'}" for name, x in values.items())


def _delay(seconds: object, late: object) -> str:
    if not (isinstance(seconds, float) and seconds):
        return ""
    share = _known(late or None, ".1%", " of the frames")
    return f"{seconds * 1e3:.1f} ms" + (share and f", late in {share}")
