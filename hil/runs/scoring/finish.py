"""The last stage of every run and replay, which writes the ideal MSE, the summary and the plot."""

import json
from pathlib import Path
from typing import Any

import msgspec

from hil.process.progress import FUSION_CENTER, Timing
from hil.runs.output import write_whole
from hil.runs.reading.run import Run
from hil.runs.summary import summarise
from testbed.errors import UserCodeError, UserCodeHung
from testbed.experiment import Experiment
from testbed.recording import format as fmt


def score_ideal(folder: Path, experiment: Experiment, on_event: fmt.OnEvent) -> None:
    """Compute a run's ideal MSE, and write it into the run's `folder`.

    `experiment` must be the user's own and not a stored one, since its policy is imported. If the
    policy fails here, a warning is logged and the ideal MSE is left out.
    """
    if not Run(folder).steps:
        return
    from hil.runs.scoring.ideal import write_ideal

    try:
        write_ideal(Run(folder), experiment)
    except (UserCodeError, UserCodeHung) as error:
        (folder / fmt.IDEAL).unlink(missing_ok=True)
        text = f"ideal_mse is not known: with the channels known, {error}"
        on_event(fmt.Event.warning("no_ideal", text))


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_whole(folder / fmt.SUMMARY, json.dumps(summary, indent=2).encode() + b"\n")


def finish(folder: Path, timings: dict[str, Timing], plot: bool) -> Run:
    """Write a run's summary, each process's timing and, if asked, the plot. Give the finished
    Run.
    """
    run, timing = Run(folder), timings.get(FUSION_CENTER)
    summary = summarise(run, timing.air / timing.wall if timing and timing.wall else None)
    write_summary(folder, summary)
    write_whole(folder / fmt.TIMING, msgspec.json.encode(timings) + b"\n")
    if plot and run.steps:
        from hil.runs.views.plot import track_png  # matplotlib is slow to import

        write_whole(folder / fmt.PLOT, track_png(run))
    return Run(folder)
