"""`testbed paper FILE`: the paper's figures 1 and 6, measured on a bench, beside their theory."""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from hil.launch.run import prepared
from hil.paper import measured_plots, one_step
from hil.paper.figures import KINDS, contents_of, require_free
from hil.paper.points import (
    POLICIES,
    WARM_UP,
    air_time,
    as_in_the_paper,
    points,
    steps_a_fade,
    with_fades,
)
from hil.paper.scenario import PRIOR_MSE
from hil.paper.tables import Row
from hil.process.jobs import Failure
from hil.process.progress import Interrupted
from hil.process.terminal import duration
from hil.runs.output import whole_file
from hil.studies.series.attempt import Attempt, distinct_warnings
from hil.studies.series.journal import Journal, Kind, Outcome, Plan, without_places
from hil.studies.series.runner import Planned, Series, radios_of
from testbed.errors import DAMAGE, InputError, RunError, TestbedError
from testbed.experiment import Experiment
from testbed.experiment.rules import require_one_antenna
from testbed.experiment.sharing import sharing_note
from testbed.recording.format import OnEvent

DRAWS = 300
UNFINISHED = Kind("`testbed paper`", "unfinished.json", "unfinished.jsonl", shares_folder=True)
# `--draws` is limited to this, because all the steps of one run are held in memory at once.
_MOST_DRAWS = 10_000
_STEMS = ("fig1_mse", "fig6_outage")
_WARNINGS = "warnings.txt"
_FILES = [*(f"{stem}.{kind}" for stem in _STEMS for kind in KINDS), _WARNINGS]
# `_TARGETS` are the target MSEs along the x axis of the paper's figure 6.
_TARGETS = np.round(np.arange(1, 10) / 10 * PRIOR_MSE, 3).tolist()
_COLUMNS = ("measured", "low", "high", "theory")  # the columns that both figures' CSV files have
_START = 4.0  # s that a run with agents takes for starting, locking and ending
_MODEL_STEP = 5e-6  # roughly the seconds that one step takes on the `model` backend


def measure_figures(
    experiment: Experiment,
    out: Path,
    draws: int,
    say: Callable[[str], None],
    on_event: OnEvent,
    interrupted: Interrupted,
) -> list[Path]:
    """Measure the paper's figures 1 and 6 on a bench, write them into the folder `out`, and give
    the files' paths.

    If the runs cannot be finished, the points measured so far are drawn and the error is raised.
    Repeating the call resumes from there.
    """
    if not 2 <= draws <= _MOST_DRAWS:
        raise InputError(f"--draws must be from 2 to {_MOST_DRAWS} with a file, not {draws}")
    require_one_antenna(experiment, "measuring the paper's figures")
    paper, replaced = as_in_the_paper(experiment)
    each = enumerate(points(prepared(paper), draws))
    runs = [Planned(i, point.seed, point, _label(point), _cost(point)) for i, point in each]
    require_free(out, [] if (out / UNFINISHED.plan_file).exists() else _FILES)
    plan = Plan(_digest([without_places(run.experiment) for run in runs]))
    with (
        radios_of(run.experiment for run in runs) as radios,
        closing(Journal(out, UNFINISHED, plan)) as journal,
    ):
        if journal.is_read_only:
            write_figures(runs, [*journal.outcomes.values()] or _of_release_0_3(out), out)
            raise InputError(journal.refusal())
        if missing := [run for run in runs if (run.point, run.seed) not in journal.outcomes]:
            if journal.outcomes:
                say(f"Resuming: {len(runs) - len(missing)} of {len(runs)} runs are done")
            say(_forecast([run.experiment for run in missing], draws))
            if replaced:
                say(f"The paper's own set-up takes the place of {', '.join(replaced)}")
        try:
            with Series(radios, journal, missing, len(runs), interrupted, on_event) as series:
                series.hold_radios()
                for event in journal.warnings:
                    on_event(event)
                with closing(series.in_turn(partial(_measure, runs, draws))) as outcomes:
                    series.record(outcomes, partial(_report, runs, say, on_event))
            if len(journal.outcomes) < len(runs):
                raise RunError("it was interrupted")
        except TestbedError as error:
            if not write_figures(runs, [x for x in journal.outcomes.values() if not x.error], out):
                journal.remove()
                raise
            resume = f"What was measured before it is in {out}; the same command resumes"
            raise type(error)(f"{error}\n{resume}") from None
        files = write_figures(runs, list(journal.outcomes.values()), out)
        journal.remove()
        return files


def write_figures(runs: list[Planned], done: list[Outcome], out: Path) -> list[Path]:
    """Draw and write the figures of the finished runs, and give the files' paths. Figure 6 uses
    only the first run, which is the whole bench under equal power."""
    if not done:
        return []
    mark = "Simulated" if any(x.facts["simulated"] for x in done) else "Measured on radios"
    rows: list[Row] = []
    for outcome in done:
        point = runs[outcome.point].experiment
        rows.append({"nodes": len(point.nodes), "policy": point.policy.kind} | _row(outcome, "mse"))
    rows.sort(key=lambda row: (POLICIES.index(row["policy"]), row["nodes"]))
    sharing = sharing_note(*(runs[outcome.point].experiment for outcome in done))
    contents = dict(contents_of(_STEMS[0], rows, measured_plots.mse(rows, mark, sharing)))
    for first in (outcome for outcome in done if outcome.point == 0):
        outage = [{"target": target} | _row(first, target) for target in _TARGETS]
        bench = runs[0].experiment
        figure = measured_plots.outage(outage, len(bench.nodes), mark, sharing_note(bench))
        contents |= contents_of(_STEMS[1], outage, figure)
    if lines := [f"{runs[x.point].label}: {event.message}\n" for x in done for event in x.events]:
        contents[_WARNINGS] = "".join(lines).encode()
    with ExitStack() as stack:
        for name, content in contents.items():
            stack.enter_context(whole_file(out / name)).write(content)
    return [out / name for name in contents]


def _measure(runs: list[Planned], draws: int, attempt: Attempt) -> Outcome:
    """Make the run for one point of the figures.

    Give its MSE and, under equal power, its outage probabilities, each with its 95% interval and
    its theory.
    """
    point = runs[attempt.point].experiment
    experiment = with_fades(point, draws, attempt.scratch / "fades.npy")
    run = attempt.run(experiment, attempt.scratch / "run", feed=True)
    mses = one_step.measured_mses(run, WARM_UP * steps_a_fade(point))
    figures = _named("mse", *one_step.mean_with_interval(mses, draws), one_step.theory_mse(point))
    for target in _TARGETS if point.policy.kind == "equal" else []:
        share = one_step.share_with_interval(mses > target, draws)
        figures |= _named(target, *share, one_step.theory_outage(point, target))
    return Outcome(
        attempt.point,
        attempt.seed,
        figures,
        # The warning about an unspent power budget is dropped. The theory respects the nodes' power
        # limits too, so that is no discrepancy.
        warnings=[
            event for event in distinct_warnings(run.events()) if event.code != "unspent_budget"
        ],
        facts={"simulated": run.summary["simulated"]},
    )


def _report(
    runs: list[Planned], say: Callable[[str], None], on_event: OnEvent, outcome: Outcome
) -> None:
    """Print a finished point's MSE and pass on its warnings.

    If the point's run failed, raise its error to end the series, since a figure with a missing
    point would mislead.
    """
    label = runs[outcome.point].label
    if outcome.error:
        raise Failure(outcome.error_class, f"{label}: {outcome.error}").error()
    for event in outcome.events:
        on_event(replace(event, node=None, time=None, text=f"{label}: {event.message}"))
    row = _row(outcome, "mse")
    result = f"MSE {row['measured']:.4g}, theory {row['theory']:.4g}"
    say(f"{outcome.point + 1}/{len(runs)}  {label}: {result}")


def _named(row: str | float, *values: float) -> dict[str, Any]:
    """Give one CSV row's values as an Outcome's figures, with keys such as "mse measured".

    `row` is "mse", or the target MSE of an outage probability.
    """
    return {f"{row} {name}": float(x) for name, x in zip(_COLUMNS, values, strict=True)}


def _row(outcome: Outcome, row: str | float) -> Row:
    return {name: outcome.figures[f"{row} {name}"] for name in _COLUMNS}


class _Release03(msgspec.Struct):
    """The plan file of an unfinished `testbed paper` from release 0.3. Each result holds a point's
    MSE row, its outage rows, its warnings, and whether the radios were simulated."""

    results: list[tuple[Row, list[Row], list[str], bool]] = []
    checksum: str = ""


def _of_release_0_3(out: Path) -> list[Outcome]:
    path, old = out / UNFINISHED.plan_file, None
    with suppress(OSError, *DAMAGE):
        old = msgspec.json.decode(path.read_bytes(), type=_Release03)
    if old is None or (old.results and old.checksum != _digest(old.results)):
        raise InputError(f"{path} is damaged or has been edited. Choose another --out")
    outcomes = []
    for point, (mse, outages, warnings, simulated) in enumerate(old.results):
        figures: dict[str, Any] = {}
        for row in (mse, *outages):
            figures |= _named(row.get("target", "mse"), *(row[name] for name in _COLUMNS))
        facts: dict[str, Any] = {"simulated": simulated}
        outcomes.append(Outcome(point, 0, figures, warnings=[*warnings], facts=facts))
    return outcomes


def _digest(values: object) -> str:
    return hashlib.sha256(msgspec.json.encode(values, order="sorted")).hexdigest()


def _forecast(runs: list[Experiment], draws: int) -> str:
    """Give a sentence that tells the user about how long the runs will take."""
    first, time = runs[0], duration(max(sum(map(_seconds, runs)), 1))
    text = f"{len(runs)} runs of {draws} fades on `{first.backend}` will take about {time}"
    if first.uses_simulator and first.has_samples:
        return f"{text} if the simulator keeps pace with the air"
    return text


def _seconds(point: Experiment) -> float:
    return _START + air_time(point) if point.has_samples else 0.2 + (point.steps or 0) * _MODEL_STEP


def _cost(point: Experiment) -> float:
    """Estimate a run's duration in arbitrary units, for the progress line.

    A simulated run takes longer the more radios it has.
    """
    return _seconds(point) * (len(point.nodes) + 2 if point.uses_simulator else 1)


def _label(point: Experiment) -> str:
    nodes = "1 node" if len(point.nodes) == 1 else f"{len(point.nodes)} nodes"
    return f"{nodes}, {point.policy.kind}"
