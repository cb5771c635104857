"""Makes the run of one point, and reduces it to rows of the two measured figures."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from hil.launch.run import run_experiment, without_folder
from hil.paper import one_step
from hil.paper.points import WARM_UP, steps_a_fade, with_fades
from hil.paper.scenario import PRIOR_MSE
from hil.paper.tables import Row
from hil.process.progress import Interrupted
from hil.runs.reading.run import Run
from hil.studies.sweep.overseer import Overseer
from testbed.errors import RunError, TestbedError
from testbed.experiment import Experiment
from testbed.experiment.effects import budget_warning

SCRATCH = ".run-"  # how the names of the runs' folders begin
_TARGETS = np.round(np.arange(1, 10) / 10 * PRIOR_MSE, 3).tolist()


class Measured(NamedTuple):
    mse: Row
    outage: list[Row]  # empty unless the policy is `equal`
    warnings: list[str]
    simulated: bool


def measure(point: Experiment, draws: int, out: Path, interrupted: Interrupted) -> Measured:
    """The run is made in `out`, and removed afterwards. The caller must hold the radios."""
    with TemporaryDirectory(prefix=SCRATCH, dir=out) as folder:
        experiment = with_fades(point, draws, Path(folder) / "fades.npy")
        run = _whole_run(experiment, Path(folder) / "run", interrupted)
        mses = one_step.measured_mses(run, WARM_UP * steps_a_fade(point))
        # The theory knows the nodes' limits too, so a total that is not spent needs no warning.
        unspent = budget_warning(point, run.summary["total_power"])
        warnings = [text for text in run.warnings if text != unspent]
        simulated = run.summary["simulated"]
    kind = point.policy.kind
    found = _columns(*one_step.mean_with_interval(mses, draws), one_step.theory_mse(point))
    outage = [
        {"target": target}
        | _columns(
            *one_step.share_with_interval(mses > target, draws),
            one_step.theory_outage(point, target),
        )
        for target in _TARGETS
        if kind == "equal"
    ]
    return Measured(
        {"nodes": len(point.nodes), "policy": kind} | found, outage, warnings, simulated
    )


def _whole_run(experiment: Experiment, folder: Path, interrupted: Interrupted) -> Run:
    """Raises an error unless the run had all its steps, and all its nodes throughout."""
    overseer = Overseer(experiment, interrupted, lambda text: None)
    try:
        run = run_experiment(
            experiment,
            folder,
            plot=False,
            held=True,
            listener=overseer.listen,
            interrupted=overseer.should_stop,
        )
    except TestbedError as error:
        raise (RunError(overseer.fault) if overseer.fault else without_folder(error)) from None
    if overseer.fault:
        raise RunError(overseer.fault)
    if not run.summary["complete"]:
        raise RunError("it was interrupted" if interrupted() else "the run ended early")
    return run


def _columns(measured: float, low: float, high: float, theory: float) -> Row:
    return {"measured": measured, "low": low, "high": high, "theory": theory}
