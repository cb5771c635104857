"""Builds the report's section on one run."""

import numpy as np

from hil.plotting import BLUE, ORANGE, node_colours
from hil.report.charts import chart, chart_grid
from hil.report.events import events_section
from hil.report.failure import failure_section
from hil.report.markup import Html, join, number, swatch, table, tag, tiles
from hil.runs.reading.digest import Digest
from hil.runs.reading.run import Run
from hil.runs.reading.sums import decibels, sum_figures
from hil.runs.views.table import assumption, erased_by
from hil.runs.views.terms import Terms, figure_mark, with_unit
from hil.runs.views.track import AIR_TIME, draw_lines, draw_mse, draw_track, drawable, track_panels
from testbed.errors import short
from testbed.experiment import dumps
from testbed.experiment.schema import Sums
from testbed.experiment.sharing import sharing_note
from testbed.recording.format import EventKind, SumRecord
from testbed.recording.provenance import read_provenance
from testbed.usercode.objects import plain_name

_MOST_POINTS = 2500
_MOST_NOTES = 20
_MOST_AGENTS = 300
_LISTED, _MOST_CALLS = 200, 2000  # the most sums that a report lists, and that it plots


def run_section(run: Run, digest: Digest, label: str) -> Html:
    """Give the report's section on one run."""
    experiment = run.experiment
    facts = [
        experiment.backend,
        run.mark or "real radios",
        sharing_note(experiment) or (f"{len(run.names)} nodes" if len(run.names) > 1 else "1 node"),
        _how_added(experiment.sums) if run.sums else short(experiment.policy.kind),
        f"seed {experiment.seed}",
        short(run.header.created, 40),
    ]
    if run.header.replay_of:
        facts.append(f"a replay of {short(run.header.replay_of)}")
    parts = [tag("h2", label), tag("p", " · ".join(facts), class_="facts")]
    if run.mark:
        parts.append(tag("p", f"This run is {run.mark}.", class_="note"))
    if sharing_note(experiment):
        note = "The signals of nodes that share a radio were added in software, not in the air."
        parts.append(tag("p", note, class_="note"))
    parts.append(failure := failure_section(run))
    if run.sums:
        parts += [*_warnings(run), sums_section(run)]
    elif failure and not run.steps:
        parts += _warnings(run)
    elif not run.steps:
        parts.append(tag("p", "This run logged no step. Its events may say why.", class_="note"))
    else:
        if experiment.steps and run.steps < experiment.steps:
            note = f"This run has {run.steps:,} of its {experiment.steps:,} steps."
            parts.append(tag("p", note, class_="note"))
        parts += [*_warnings(run), _tiles(run), _tracking(run, digest), _nodes(run, digest)]
    times = run.step_records(max(run.steps - 1, 0), 1)["time"]
    times = np.append(times, [call.time + call.air_time for call in run.sums[-1:]])
    air_time = float(np.nan_to_num(drawable(times)).sum())
    return tag("section", *parts, events_section(run, air_time), _settings(run))


def coherence_source(run: Run) -> str:
    """Say in words whether the run's coherence is the simulator's truth or an estimate."""
    return "true" if run.has_truth else "estimated from the pilots"


def _warnings(run: Run) -> list[Html]:
    """Give an HTML note for each of a run's warnings, each node that was given no power, and each
    input table.
    """
    notes: dict[tuple[str | None, str], str] = {}
    for event in run.events():
        node = f"Node {event.node}: " if event.node else ""
        if event.is_warning and event.kind != EventKind.FAILED and len(notes) < _MOST_NOTES:
            notes.setdefault((event.node, event.text), f"Warning. {node}{event.text}")
        elif event.kind == EventKind.LEFT_OUT and len(notes) < _MOST_NOTES:
            when = f"at {number(event.time, '.2f')} s"
            notes.setdefault((event.node, ""), f"Left out {when}. {node}{event.text}")
        elif event.kind == EventKind.TABLE:
            notes.setdefault((None, event.text), f"Input. {event.text}")
    return [tag("p", short(text, 600), class_="note") for text in notes.values()]


def _tiles(run: Run) -> Html:
    get, unit = run.summary.get, short(Terms.of(run.experiment).squared_unit)

    def ratio(name: str) -> str:
        return "" if get(name) is None else f"measured is {number(get(name), '.3f')} times this"

    unknown = "the truth is not known" if get("mse") is None else "over all steps"
    late = f"late in {number(get('late_fraction'), '.1%')} of the frames"
    erased, causes = f"{number(get('erased_steps'))} erased", erased_by(run.summary)
    ideal = ratio("mse_over_ideal")
    if get("ideal_source") == "estimated":
        ideal += "; from the estimated channels"
    boxes = [
        (with_unit("Measured MSE", unit), number(get("mse")), unknown),
        (with_unit("Expected MSE", unit), number(get("expected_mse")), ratio("mse_over_expected")),
        (with_unit("Ideal MSE", unit), number(get("ideal_mse")), ideal.lstrip("; ")),
        ("Steps", number(run.steps), f"{erased}: {causes}" if causes else erased),
        ("Air time (s)", number(get("air_time")), f"{number(get('slips'))} locks lost"),
    ]
    where_known = [
        ("mse_to_wired", with_unit("MSE to wired", unit), ".4g", "the same filter, fed by wire"),
        ("consistency", "Consistency", ".3g", "1 when the model fits"),
        ("coherence", "Coherence", ".3f", coherence_source(run)),
        ("feedback_delay", "Feedback delay (s)", ".4f", late),
        ("snr_db", "SNR (dB)", ".1f", "of the steps that were measured"),
        ("total_power_dbm", "Total TX power (dBm)", ".1f", short(assumption(run), 120)),
    ]
    boxes[3:3] = [(a, number(get(key), style), b) for key, a, style, b in where_known if get(key)]
    return tiles(boxes)


@np.errstate(all="ignore")
def _tracking(run: Run, digest: Digest) -> Html:
    curves, terms, charts = digest.curves, Terms.of(run.experiment), []
    for title, track, part in track_panels(run, terms, _MOST_POINTS):
        title = with_unit(f"{title}, {part}" if part else title, short(terms.unit))
        charts.append(
            chart(title, figure_mark(run), draw_track, track, terms, run.names, part, wide=True)
        )
    title = with_unit("MSE", short(terms.squared_unit))
    charts.append(chart(title, figure_mark(run), draw_mse, curves, terms, run.steps - 1))
    own_time = terms.axis(curves["step"][:, 0], digest.time, run.steps - 1)
    for name, title, label, scale, (x, across) in (
        ("consistency", "Consistency", "", "magnitude", own_time),
        ("coherence", "Coherence", coherence_source(run), "share", (digest.time, AIR_TIME)),
        ("delay", "Feedback delay (s)", "", "magnitude", (digest.time, AIR_TIME)),
    ):
        if name in curves:
            line = (label, BLUE, x, curves[name][:, 0])
            charts.append(chart(title, figure_mark(run), draw_lines, [line], scale, across))
    each = f"In the smaller charts, a point is the mean of {run.steps // len(digest.time):,}"
    note = tag("p", f"{each} steps.", class_="facts") if run.steps >= 2 * len(digest.time) else ""
    return join([tag("h3", "Tracking"), chart_grid(*charts), note])


@np.errstate(all="ignore")
def _nodes(run: Run, digest: Digest) -> Html:
    curves, overall, paints = digest.curves, digest.overall, node_colours(len(run.names))

    def each(title: str, values: np.ndarray, scale: str = "magnitude", wide: bool = False) -> Html:
        nodes = zip(run.names, paints, values.T, strict=True)
        lines = [(short(name, 24), paint, digest.time, y) for name, paint, y in nodes]
        return chart(title, figure_mark(run), draw_lines, lines, scale, wide=wide)

    charts = [each("Channel magnitude", curves["channel"]), each("Power", curves["power"])]
    stored = (run.summary.get(name) for name in ("measured_power", "tx_power_dbm"))
    measured, dbm = (x if isinstance(x, dict) else {} for x in stored)
    columns = {
        "Node": [swatch(paint, name) for paint, name in zip(paints, run.names, strict=True)],
        "Channel magnitude": [number(x) for x in overall["channel"]],
        "Mean power": [number(x) for x in overall["power"]],
        "Measured power": [number(measured.get(name)) for name in run.names],
        "TX power (dBm)": [number(dbm.get(name), ".1f") for name in run.names],
        "Power limit": [number(node.power_limit) for node in run.experiment.nodes],
    }
    if "offset" in curves:
        # Each node's frequency offset is drawn about its own mean, because the means lie kilohertz
        # apart and would hide the wander.
        wander = curves["offset"] - overall["offset"]
        charts.append(each("Frequency offset about its mean (Hz)", wander, "free", wide=True))
        columns["Mean frequency offset (Hz)"] = [number(x, ",.1f") for x in overall["offset"]]
        columns["Locked"] = [number(x, ".1%") for x in overall["locked"]]
    figures = table(list(columns), zip(*columns.values(), strict=True))
    return join([tag("h3", "Nodes"), chart_grid(*charts), figures])


def _provenance(run: Run) -> list[Html]:
    provenance = read_provenance(run.folder)
    rows = [
        [
            f"node {x.node}" if x.node else "fusion center",
            x.host.name,
            x.host.software,
            x.radio.model,
            x.radio.firmware,
            x.radio.serial,
        ]
        for x in (provenance.agents[:_MOST_AGENTS] if provenance else [])
        if x.radio
    ]
    heads = ["Agent", "Host", "Software", "Radio", "Firmware", "Serial"]
    return [table(heads, [[short(x, 80) for x in row] for row in rows], "text")] if rows else []


def _settings(run: Run) -> Html:
    versions = [f"{short(a, 40)} {short(b, 60)}" for a, b in list(run.header.versions.items())[:20]]
    return join(
        [
            tag("h3", "Settings and versions"),
            tag("p", " · ".join([*versions, f"format {run.header.format}"]), class_="facts"),
            *_provenance(run),
            tag("details", tag("summary", "Experiment file"), tag("pre", dumps(run.experiment))),
        ]
    )


def _how_added(sums: Sums) -> str:
    """Describe a run's power control, packing and NMSE limit in a few words."""
    limit = "" if sums.nmse_limit is None else f", NMSE limit {sums.nmse_limit:g} dB"
    return f"{short(plain_name(sums.control))}, {sums.packing} packing{limit}"


def sums_section(run: Run) -> Html:
    """Give the report's HTML on a run of sums: its key figures, its charts and a list of its
    calls.
    """
    figures, calls = sum_figures(run), run.sums
    causes = ", ".join(f"{short(x, 40)} {n:,}" for x, n in list(figures["repeats"].items())[:12])
    expected = f"{number(figures['expected_nmse_db'], '.1f')} dB expected"
    boxes = [
        ("Calls", number(figures["calls"]), f"{figures['failed_calls']} failed"),
        ("NMSE (dB)", number(figures["nmse_db"], ".1f"), expected),
        ("Numbers a second", number(figures["numbers_per_second"], ",.0f"), "of air, in the calls"),
        ("Frames", number(figures["frames"]), f"sent again: {causes or 'none'}"),
    ]
    shown = calls[:: -(-len(calls) // _MOST_CALLS)]

    def plot(title: str, scale: str, *series: tuple[str, str, list]) -> Html:
        lines = [(label, colour, [x.call for x in shown], y) for label, colour, y in series]
        return chart(title, figure_mark(run), draw_lines, lines, scale, "call")

    measured = ("measured", BLUE, [decibels(x.mse, x.mean_square) for x in shown])
    stated = ("expected", ORANGE, [decibels(x.expected_mse, x.mean_square) for x in shown])
    charts = [
        plot("NMSE (dB)", "free", measured, stated),
        plot("Air time (s)", "magnitude", ("", BLUE, [x.air_time or None for x in shown])),
    ]
    if any(call.bias_mse for call in shown):
        known = [[x.weights[name] for name in x.nodes if name in x.weights] for x in shown]
        least = ("least", ORANGE, [min(row, default=None) for row in known])
        most = ("greatest", BLUE, [max(row, default=None) for row in known])
        charts.append(plot("Weights that the control gave the nodes", "free", most, least))
    head = ("Call", "Length", "Nodes", "Air time (s)", "Repeats", "NMSE (dB)", "Expected (dB)", "")
    rows = [
        (
            *map(number, (x.call, x.length, len(x.nodes), x.air_time, sum(x.repeats.values()))),
            *(number(decibels(error, x.mean_square), ".1f") for error in (x.mse, x.expected_mse)),
            short(x.failure, 300) or _kind_of_call(x),
        )
        for x in calls[:_LISTED]
    ]
    listing = tag("details", tag("summary", f"The first {len(rows)} calls"), table(head, rows))
    return join([tiles(boxes), tag("h3", "Sums"), chart_grid(*charts), listing])


def _kind_of_call(call: SumRecord) -> str:
    """Give a note on a sum for the report's list, such as "a dict of 3 entries, not rotated".

    It is empty for an ordinary sum.
    """
    notes = [f"a dict of {len(call.entries):,} entries"] if call.entries else []
    return ", ".join(notes if call.is_rotated else [*notes, "not rotated"])
