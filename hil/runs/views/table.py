"""A run's summary in words, for the terminal and for Jupyter."""

from typing import Any

from hil.runs.reading.records import Records
from hil.runs.views.terms import Terms
from testbed.errors import short
from testbed.experiment.schema import ASSUMED_FULL_SCALE
from testbed.experiment.sharing import sharing_note
from testbed.experiment.watts import with_assumed_full_scale
from testbed.recording import format as fmt


def summary_rows(run: Records, summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Give the rows of a run's printed summary, as a label and a text for each figure that is
    known.
    """
    get, unit = summary.get, Terms.of(run.experiment).squared_unit
    early = "" if get("complete") or run.experiment.steps is None else " (ended early)"
    squared = f" {unit}" if unit else ""
    plot, assumed = run.folder / fmt.PLOT, assumption(run)
    ideal = squared + (
        ", from the estimated channels" if get("ideal_source") == "estimated" else ""
    )
    dbm = f" dBm  ({assumed})" if assumed else " dBm"
    adds, failed = "calls" in summary, _known(get("failed_calls") or None, "")
    rows = [
        ("radios", ", ".join(filter(None, [run.mark, sharing_note(run.experiment)]))),
        ("failure", short(get("failure") or "", 2000)),
        ("steps", "" if adds else f"{run.steps}{early}, {get('erased_steps')} erased"),
        ("sums", _known(get("calls"), "", f", of which {failed} failed" if failed else "")),
        ("NMSE, measured", _known(get("nmse_db"), ".1f", " dB")),
        ("NMSE, expected", _known(get("expected_nmse_db"), ".1f", " dB")),
        ("numbers a second", _known(get("numbers_per_second"), ",.0f")),
        ("erased by", erased_by(summary)),
        ("MSE, measured", _known(get("mse"), note=squared)),
        ("MSE, expected", _known(get("expected_mse"), note=squared + _ratio(summary, "expected"))),
        ("MSE, ideal", _known(get("ideal_mse"), note=ideal + _ratio(summary, "ideal"))),
        ("MSE to wired filter", _known(get("mse_to_wired"), note=squared)),
        ("consistency", _known(get("consistency"), ".3g", "  (1 when the model fits)")),
        (f"coherence, {get('coherence_source')}", _known(get("coherence"), ".3f")),
        ("mean power", "" if adds else _by_node(get("mean_power"))),
        ("measured power", _by_node(get("measured_power"))),
        ("TX power, dBm", _by_node(get("tx_power_dbm"), ".1f")),
        ("total TX power", _known(get("total_power_dbm"), ".1f", dbm)),
        ("SNR", _known(get("snr_db"), ".1f", " dB")),
        ("feedback delay", _delay(get("feedback_delay"), get("late_fraction"))),
        ("target out of reach", _known(get("infeasible_frames") or None, "", " frames")),
        ("locks lost", _known(get("slips") or None, "")),
        ("real-time factor", _known(get("realtime_factor"), ".2f")),
        ("results", str(run.folder)),
        ("plot", str(plot) if plot.exists() else ""),
    ]
    return [(label, text) for label, text in rows if text]


def assumption(run: Records) -> str:
    """A note that says which nodes' powers in dBm rest on an assumed `full_scale`. It is empty if
    none does."""
    names = with_assumed_full_scale(run.experiment)
    where = f" for {', '.join(names)}" if len(names) < len(run.names) else ""
    return f"full_scale is assumed to be {ASSUMED_FULL_SCALE:g} dBm{where}" if names else ""


def erased_by(summary: dict[str, Any]) -> str:
    """Give a text that lists the number of erased steps for each cause."""
    causes = summary.get("erased_by")
    pairs = list(causes.items())[:12] if isinstance(causes, dict) else []
    return ", ".join(f"{cause[:40].replace('_', ' ')} {_known(n, '')}" for cause, n in pairs)


def _known(value: object, style: str = ".4g", note: str = "") -> str:
    """Format a number in `style` and append `note`. Give "" if `value` is not a finite number."""
    is_number = isinstance(value, int | float) and abs(value) < 1e300
    return format(value, style) + note if is_number else ""


def _ratio(summary: dict[str, Any], kind: str) -> str:
    ratio = _known(summary.get(f"mse_over_{kind}"), ".3f")
    return f"  (measured is {ratio} times this)" if ratio else ""


def _by_node(values: object, style: str = ".4g") -> str:
    if not isinstance(values, dict) or not any(map(_known, values.values())):
        return ""
    return ", ".join(f"{name} {_known(x, style) or '-'}" for name, x in values.items())


def _delay(seconds: object, late: object) -> str:
    if not (isinstance(seconds, float) and seconds):
        return ""
    share = _known(late or None, ".1%", " of the frames")
    return f"{seconds * 1e3:.1f} ms" + (f", late in {share}" if share else "")
