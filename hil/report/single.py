"""The part of the page that is about one run."""

import numpy as np

from hil.report.charts import BLUE, GREEN, INK, ORANGE, Line, chart, colours, drawable
from hil.report.digest import Digest
from hil.report.events import events_section
from hil.report.markup import Html, join, number, short, swatch, table, tag
from hil.runs.reader import Run
from testbed.experiment import dumps


def run_section(run: Run, digest: Digest, label: str) -> Html:
    experiment = run.experiment
    facts = [
        experiment.backend,
        f"{len(run.names)} node{'s' * (len(run.names) > 1)}",
        short(experiment.policy.kind),
        f"seed {experiment.seed}",
        short(run.header.created, 40),
    ]
    if run.header.replay_of:
        facts.append(f"a replay of {short(run.header.replay_of)}")
    parts = [tag("h2", label), tag("p", " · ".join(facts), class_="facts")]
    if not run.steps:
        parts.append(tag("p", "This run logged no step. Its events may say why.", class_="note"))
    else:
        if experiment.steps and run.steps < experiment.steps:
            note = f"This run has {run.steps:,} of its {experiment.steps:,} steps."
            parts.append(tag("p", note, class_="note"))
        parts += [_tiles(run), _tracking(run, digest), _nodes(run, digest)]
    air_time = float(np.nan_to_num(drawable(digest.tail["time"][-1]))) if run.steps else 0.0
    return tag("section", *parts, events_section(run, air_time), _settings(run))


def coherence_source(run: Run) -> str:
    return "true" if run.has_truth else "estimated from the pilots"


def _tiles(run: Run) -> Html:
    get = run.summary.get

    def ratio(name: str) -> str:
        return "" if get(name) is None else f"measured is {number(get(name), '.3f')} times this"

    unknown = "the truth is not known" if get("mse") is None else "over all steps"
    tiles = [
        ("Measured MSE", number(get("mse")), unknown),
        ("Expected MSE", number(get("expected_mse")), ratio("mse_over_expected")),
        ("Ideal MSE", number(get("ideal_mse")), ratio("mse_over_ideal")),
        ("Coherence", number(get("coherence"), ".3f"), coherence_source(run)),
        ("Steps", number(run.steps), f"{number(get('erased_steps'))} erased"),
        ("Air time (s)", number(get("air_time")), f"{number(get('slips'))} locks lost"),
    ]
    boxes = (tag("div", tag("span", a), tag("b", b), tag("small", c)) for a, b, c in tiles)
    return tag("div", *boxes, class_="tiles")


@np.errstate(all="ignore")
def _tracking(run: Run, digest: Digest) -> Html:
    tail, curves = digest.tail, digest.curves

    def track(part: str, wide: bool) -> Html:
        of = np.real if part == "real" else np.imag
        lines = [
            Line("true", INK, tail["time"], of(tail["theta"])),
            Line("estimate", BLUE, tail["time"], of(tail["estimate"])),
        ]
        band = 1.96 * np.sqrt(tail["expected_mse"] / 2)  # each part has half of the error
        return chart(f"Last {len(tail)} steps, {part} part", lines, band=band, wide=wide)

    def lines(*series: tuple[str, str, str]) -> list[Line]:
        return [
            Line(a, b, digest.time, curves[name][:, 0]) for a, b, name in series if name in curves
        ]

    means = lines(("true", INK, "theta"), ("estimate", BLUE, "estimate"))
    mses = lines(("measured", BLUE, "mse"), ("expected", ORANGE, "expected_mse"))
    mses += lines(("ideal", GREEN, "ideal_mse"))
    charts = [
        track("real", wide=True),
        track("imaginary", wide=False),
        chart("Whole run, real part", means),
        chart("MSE", mses, erased=curves["erased"][:, 0], scale="size"),
        chart("Coherence", lines((coherence_source(run), BLUE, "coherence")), scale="share"),
    ]
    each = f"Over the whole run, a point is the mean of {run.steps // len(digest.time):,}"
    note = tag("p", f"{each} steps.", class_="facts") if run.steps >= 2 * len(digest.time) else ""
    return join([tag("h3", "Tracking"), tag("div", *charts, class_="charts"), note])


@np.errstate(all="ignore")
def _nodes(run: Run, digest: Digest) -> Html:
    curves, overall, paints = digest.curves, digest.overall, colours(len(run.names))

    def each(title: str, values: np.ndarray, scale: str, wide: bool = False) -> Html:
        nodes = zip(run.names, paints, values.T, strict=True)
        lines = [Line(short(name, 24), paint, digest.time, y) for name, paint, y in nodes]
        return chart(title, lines, scale=scale, wide=wide)

    charts = [
        each("Channel size", curves["channel"], "size"),
        each("Power", curves["power"], "size"),
    ]
    columns = {
        "Node": [swatch(paint, name) for paint, name in zip(paints, run.names, strict=True)],
        "Channel size": [number(x) for x in overall["channel"]],
        "Mean power": [number(x) for x in overall["power"]],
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


def _settings(run: Run) -> Html:
    versions = [f"{short(a, 40)} {short(b, 40)}" for a, b in list(run.header.versions.items())[:20]]
    return join(
        [
            tag("h3", "Settings and versions"),
            tag("p", " · ".join([*versions, f"format {run.header.format}"]), class_="facts"),
            tag("details", tag("summary", "Experiment file"), tag("pre", dumps(run.experiment))),
        ]
    )
