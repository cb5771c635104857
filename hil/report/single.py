"""The part of the page that is about one run."""

from functools import partial

import numpy as np

from hil.report.charts import Line, chart, colours, framed
from hil.report.events import events_section
from hil.report.markup import Html, join, number, swatch, table, tag, tiles
from hil.runs.reading.digest import Digest
from hil.runs.reading.run import Run
from hil.runs.reading.sums import decibels, sum_figures
from hil.runs.views.table import assumption, erased_by
from hil.runs.views.terms import Terms, with_unit
from hil.runs.views.track import BLUE, GREEN, INK, ORANGE, Track, draw_track, drawable, read_track
from testbed.errors import short
from testbed.experiment import dumps
from testbed.recording.format import EventKind
from testbed.recording.provenance import read_provenance

_LAST = 300  # the number of steps, at the end of the run, that get a chart of their own
_MOST_POINTS = 2500
_MOST_NOTES = 20
_MOST_AGENTS = 300
_LISTED = 200  # calls
_MOST_CALLS = 2000


def run_section(run: Run, digest: Digest, label: str) -> Html:
    experiment = run.experiment
    facts = [
        experiment.backend,
        run.mark or "real radios",
        f"{len(run.names)} node{'s' * (len(run.names) > 1)}",
        f"{experiment.sums.packing} packing" if run.sums else short(experiment.policy.kind),
        f"seed {experiment.seed}",
        short(run.header.created, 40),
    ]
    if run.header.replay_of:
        facts.append(f"a replay of {short(run.header.replay_of)}")
    parts = [tag("h2", label), tag("p", " · ".join(facts), class_="facts")]
    if run.mark:
        parts.append(tag("p", f"This run is {run.mark}.", class_="note"))
    if run.sums:
        parts += [*_warnings(run), sums_section(run)]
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
    return "true" if run.has_truth else "estimated from the pilots"


def _warnings(run: Run) -> list[Html]:
    """What a reader must know before they trust a figure: warnings, and nodes with no power."""
    notes: dict[tuple[str | None, str], str] = {}
    for event in run.events():
        node = f"Node {event.node}: " if event.node else ""
        if event.is_warning and len(notes) < _MOST_NOTES:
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
    erased = ": ".join(
        filter(None, [f"{number(get('erased_steps'))} erased", erased_by(run.summary)])
    )
    estimated = get("ideal_source") == "estimated"
    ideal = ratio("mse_over_ideal") + "; from the estimated channels" * estimated
    boxes = [
        (with_unit("Measured MSE", unit), number(get("mse")), unknown),
        (with_unit("Expected MSE", unit), number(get("expected_mse")), ratio("mse_over_expected")),
        (with_unit("Ideal MSE", unit), number(get("ideal_mse")), ideal.lstrip("; ")),
        ("Steps", number(run.steps), erased),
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


def _tracks(run: Run, terms: Terms) -> list[Html]:
    def shown(title: str, track: Track, imaginary: bool = False) -> Html:
        part = "" if terms.real else ", imaginary part" if imaginary else ", real part"
        draw = partial(draw_track, track=track, terms=terms, names=run.names, imaginary=imaginary)
        return framed(with_unit(title + part, short(terms.unit)), draw, wide=True, mark=run.mark)

    last = read_track(run, max(0, run.steps - _LAST), _LAST)
    title = f"Last {len(last.steps)} steps"
    charts = [shown(title, last)] + ([] if terms.real else [shown(title, last, imaginary=True)])
    if terms.shows_whole and run.steps > _LAST:
        whole = read_track(run, 0, _MOST_POINTS)
        every = int(whole.steps[1])
        charts.insert(0, shown("Whole run" + f", one step in {every}" * (every > 1), whole))
    return charts


@np.errstate(all="ignore")
def _tracking(run: Run, digest: Digest) -> Html:
    curves, terms = digest.curves, Terms.of(run.experiment)
    x, across = terms.axis(curves["step"][:, 0], digest.time, run.steps - 1)

    def lines(x: np.ndarray, *series: tuple[str, str, str]) -> list[Line]:
        return [Line(a, b, x, curves[name][:, 0]) for a, b, name in series if name in curves]

    mses = lines(x, ("measured", BLUE, "mse"), ("to the wired filter", INK, "mse_to_wired"))
    mses += lines(x, ("expected", ORANGE, "expected_mse"), ("ideal", GREEN, "ideal_mse"))
    title, erased = with_unit("MSE", short(terms.squared_unit)), curves["erased"][:, 0]
    coherence = lines(digest.time, (coherence_source(run), BLUE, "coherence"))
    marked = partial(chart, mark=run.mark)
    charts = [
        *_tracks(run, terms),
        marked(title, mses, erased=erased, scale="size", across=across),
        marked("Consistency", lines(x, ("", BLUE, "consistency")), scale="size", across=across),
        marked("Coherence", coherence, scale="share"),
        marked("Feedback delay (s)", lines(digest.time, ("", BLUE, "delay")), scale="size"),
    ]
    each = f"In the smaller charts, a point is the mean of {run.steps // len(digest.time):,}"
    note = tag("p", f"{each} steps.", class_="facts") if run.steps >= 2 * len(digest.time) else ""
    return join([tag("h3", "Tracking"), tag("div", *charts, class_="charts"), note])


@np.errstate(all="ignore")
def _nodes(run: Run, digest: Digest) -> Html:
    curves, overall, paints = digest.curves, digest.overall, colours(len(run.names))

    def each(title: str, values: np.ndarray, scale: str, wide: bool = False) -> Html:
        nodes = zip(run.names, paints, values.T, strict=True)
        lines = [Line(short(name, 24), paint, digest.time, y) for name, paint, y in nodes]
        return chart(title, lines, scale=scale, wide=wide, mark=run.mark)

    charts = [
        each("Channel size", curves["channel"], "size"),
        each("Power", curves["power"], "size"),
    ]
    stored = (run.summary.get(name) for name in ("measured_power", "tx_power_dbm"))
    measured, dbm = (x if isinstance(x, dict) else {} for x in stored)
    columns = {
        "Node": [swatch(paint, name) for paint, name in zip(paints, run.names, strict=True)],
        "Channel size": [number(x) for x in overall["channel"]],
        "Mean power": [number(x) for x in overall["power"]],
        "Measured power": [number(measured.get(name)) for name in run.names],
        "TX power (dBm)": [number(dbm.get(name), ".1f") for name in run.names],
        "Power limit": [number(node.power_limit) for node in run.experiment.nodes],
    }
    if "offset" in curves:
        # Crystals lie kilohertz apart, which would hide how each one wanders.
        wander = curves["offset"] - overall["offset"]
        charts.append(each("Frequency offset about its mean (Hz)", wander, "free", wide=True))
        columns["Mean frequency offset (Hz)"] = [number(x, ",.1f") for x in overall["offset"]]
        columns["Locked"] = [number(x, ".1%") for x in overall["locked"]]
    figures = table(list(columns), zip(*columns.values(), strict=True))
    return join([tag("h3", "Nodes"), tag("div", *charts, class_="charts"), figures])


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


def sums_section(run: Run) -> Html:
    figures, calls = sum_figures(run.sums), run.sums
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
        x = np.array([call.call for call in shown], float)
        lines = [Line(label, colour, x, np.array(y, float)) for label, colour, y in series]
        return chart(title, lines, scale=scale, across="call", mark=run.mark)

    measured = ("measured", BLUE, [decibels(x.mse, x.mean_square) for x in shown])
    stated = ("expected", ORANGE, [decibels(x.expected_mse, x.mean_square) for x in shown])
    charts = [
        plot("NMSE (dB)", "free", measured, stated),
        plot("Air time (s)", "size", ("", BLUE, [x.air_time or None for x in shown])),
    ]
    head = ("Call", "Length", "Nodes", "Air time (s)", "Repeats", "NMSE (dB)", "Expected (dB)", "")
    rows = [
        (
            *map(number, (x.call, x.length, len(x.nodes), x.air_time, sum(x.repeats.values()))),
            *(number(decibels(error, x.mean_square), ".1f") for error in (x.mse, x.expected_mse)),
            short(x.failure, 300),
        )
        for x in calls[:_LISTED]
    ]
    listing = tag("details", tag("summary", f"The first {len(rows)} calls"), table(head, rows))
    return join([tiles(boxes), tag("h3", "Sums"), tag("div", *charts, class_="charts"), listing])
