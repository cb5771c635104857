"""`testbed paper FILE`: the paper's figures 1 and 6, measured on a bench, beside their theory."""

import shutil
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from hil.launch.run import prepared
from hil.paper import measured_plots
from hil.paper.figures import KINDS, contents_of, require_free
from hil.paper.measure import SCRATCH, Measured, measure
from hil.paper.points import POLICIES, air_time, as_in_the_paper, points
from hil.paper.unfinished import UNFINISHED, Unfinished, alone_in
from hil.process.progress import Interrupted
from hil.runs.output import whole_file
from hil.studies.sweep.bench import Bench
from hil.studies.sweep.campaign import MOST_TRIES
from hil.studies.sweep.places import moves, places
from hil.studies.sweep.telling import duration
from testbed.errors import InputError, RadioError, RunError, TestbedError
from testbed.experiment import Experiment

DRAWS = 300
_MOST_DRAWS = 10_000  # limited because the steps of one point are held in memory at once
_STEMS = ("fig1_mse", "fig6_outage")
_WARNINGS = "warnings.txt"
_START = 4.0  # s that a run with agents takes to start, join and end
_MODEL_STEP = 5e-6  # s, roughly

Say = Callable[[str], None]


def measure_figures(
    experiment: Experiment, out: Path, draws: int, say: Say, interrupted: Interrupted
) -> list[Path]:
    """Gives the files. If it cannot finish, it writes the points that it has, and then raises.

    The same call then goes on from there.
    """
    if not 2 <= draws <= _MOST_DRAWS:
        raise InputError(f"--draws must be from 2 to {_MOST_DRAWS} with a file, not {draws}")
    paper, replaced = as_in_the_paper(experiment)
    runs = list(points(prepared(paper), draws))
    with alone_in(out):
        kept = Unfinished.of(runs, out)
        names = [*(f"{stem}.{kind}" for stem in _STEMS for kind in KINDS), _WARNINGS]
        require_free(out, [] if kept.results else names)
        if kept.results:
            say(f"Resuming: {len(kept.results)} of {len(runs)} runs are done")
            for text in moves(kept.places, places(runs)):
                say(f"warning: {text}")
        if len(kept.results) < len(runs):
            say(_plan(runs[len(kept.results) :], draws))
            if replaced:
                say(f"The paper's own set-up takes the place of {', '.join(replaced)}")
            with closing(Bench(runs, interrupted, lambda text: say(f"warning: {text}"))) as bench:
                bench.hold()
                _measure_the_rest(runs, kept, draws, bench, out, say, interrupted)
        files = write_figures(kept.results, out)
        (out / UNFINISHED).unlink(missing_ok=True)
        return files


def _measure_the_rest(
    runs: list[Experiment],
    kept: Unfinished,
    draws: int,
    bench: Bench,
    out: Path,
    say: Say,
    interrupted: Interrupted,
) -> None:
    for folder in out.glob(f"{SCRATCH}*"):  # A command that was killed has left it.
        shutil.rmtree(folder, ignore_errors=True)
    began, first = time.monotonic(), len(kept.results)
    for number, point in enumerate(runs[first:], start=first + 1):
        try:
            found = _tried(point, draws, bench, out, say, interrupted)
        except TestbedError as error:
            text = f"{_label(point)}: {error}"
            if write_figures(kept.results, out):
                text += f"\nWhat was measured before it is in {out}; the same command resumes"
            raise type(error)(text) from None
        kept.add(found, out)
        for text in found.warnings:
            say(f"warning: {_label(point)}: {text}")
        done, left = (sum(map(_cost, part)) for part in (runs[first:number], runs[number:]))
        say(
            f"{number}/{len(runs)}  {_label(point)}: MSE {found.mse['measured']:.4g}, theory "
            f"{found.mse['theory']:.4g}"
            + f"; about {duration((time.monotonic() - began) * left / done)} left"
            * bool(left)
        )


def write_figures(results: list[Measured], out: Path) -> list[Path]:
    """Figure 6 is that of the first result, which is of the whole bench under equal power."""
    if not results:
        return []
    mark = "Simulated" if any(x.simulated for x in results) else "Measured on radios"
    rows = sorted((x.mse for x in results), key=lambda x: (POLICIES.index(x["policy"]), x["nodes"]))
    outage, nodes = results[0].outage, results[0].mse["nodes"]
    contents = dict(contents_of(_STEMS[0], rows, measured_plots.mse(rows, mark)))
    contents |= contents_of(_STEMS[1], outage, measured_plots.outage(outage, nodes, mark))
    lines = [f"{_named(**x.mse)}: {text}\n" for x in results for text in x.warnings]
    if lines:
        contents[_WARNINGS] = "".join(lines).encode()
    with ExitStack() as stack:
        for name, content in contents.items():
            stack.enter_context(whole_file(out / name)).write(content)
    return [out / name for name in contents]


def _tried(
    point: Experiment, draws: int, bench: Bench, out: Path, say: Say, interrupted: Interrupted
) -> Measured:
    """On radios a failure may pass, so the run is tried again once they all answer."""
    bench.silence_the_rest(point)
    for _ in range(MOST_TRIES - 1 if point.has_radios else 0):
        if interrupted():
            break
        try:
            return measure(point, draws, out, interrupted)
        except (RunError, RadioError) as error:
            if not interrupted():
                say(f"warning: {_label(point)} failed, and is tried again: {error}")
                bench.wait_for(point)
    if interrupted():
        raise RunError("it was interrupted")
    return measure(point, draws, out, interrupted)


def _plan(runs: list[Experiment], draws: int) -> str:
    first, seconds = runs[0], sum(map(_seconds, runs))
    text = f"{len(runs)} runs of {draws} fades on `{first.backend}` will take about "
    pace = " if the simulator keeps pace with the air" * (
        first.uses_simulator and first.has_samples
    )
    return text + duration(max(seconds, 1)) + pace


def _seconds(point: Experiment) -> float:
    return _START + air_time(point) if point.has_samples else 0.2 + (point.steps or 0) * _MODEL_STEP


def _cost(point: Experiment) -> float:
    """In proportion to a run's time. A simulator has work for each radio."""
    return _seconds(point) * (len(point.nodes) + 2 if point.uses_simulator else 1)


def _label(point: Experiment) -> str:
    return _named(len(point.nodes), point.policy.kind)


def _named(nodes: int, policy: str, **_: float) -> str:
    return f"{nodes} node{'s' * (nodes > 1)}, {policy}"
