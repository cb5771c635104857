"""Random valid experiments, and a verdict on whether the figures of each are true."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from hil.launch.run import run_experiment
from hil.runs.reading.run import Run
from testbed.errors import RunError
from testbed.experiment import load
from testbed.frame import Layout
from testbed.model import GaussMarkov

FIRST_WITH_GAIN = 300  # Draws from this one on also have a receive gain.
_HONEST = 1.3  # The error over its stated variance may be this far from 1, either way.
_CHANCE = 4.0  # It may be further if it is within so many of its own standard errors.
_TRACKS = 3.0  # A run tracks if its measured steps are within this factor of the ideal MSE.
_EXPLAINING = (
    "were erased",
    "came late",
    "did not add up",
    "out of reach",
    "was missed",
    "saves little",
    "interference raises",
    "the receiver clips",
)


class Outcome(NamedTuple):
    verdict: str  # "tracks", "says why", or what is wrong in capitals
    detail: str
    settings: list[str]


def draw(seed: int, folder: Path) -> tuple[list[str], np.ndarray | None]:
    """The overrides of one experiment, and its true series if the run will not know that."""
    rng = np.random.default_rng([19, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    nodes, limit, alpha = pick(1, 2, 3, 4, 4, 6, 8, 12, 20), pick(150, 1e3, 1e4), pick(0.9, 0.98)
    chosen = {
        "seed": seed,
        "nodes": "null",
        "random_nodes.count": nodes,
        "random_nodes.power_limit": limit,
        "random_nodes.distance": pick("[2, 8]", "[2, 4]", 2),
        "process.alpha": alpha,
        "process.real": pick("true", "false"),
        "policy.kind": pick("sum-power", "sum-power", "sensor-power", "equal-aligned", "min-total"),
        "air.access": pick("coherent", "coherent", "orthogonal"),
        "air.send": pick("reading", "reading", "innovation"),
        "air.sample_rate": pick(1e6, 1e6, 2e6, 10e6),
        "air.block": pick(2048, 4096, 4096, 8192, 16384),
        "simulator.allowance": pick(1e-3, 1e-3, 1e-3, 9e-3, 30e-3),
        "simulator.clock_allan_deviation": pick(0, 1e-10, 1e-9),
        "fc.lock_timeout": 3,
    }
    if chosen["policy.kind"] == "min-total":
        chosen["policy.target_mse"] = pick(0.1, 0.2)
    elif chosen["policy.kind"] != "sensor-power":
        chosen["policy.total_power"] = pick(10, limit, nodes * limit / 2)
    if rng.random() < 0.3:
        chosen |= {"simulator.fading": pick("rayleigh", "rician"), "simulator.doppler": pick(1, 3)}
    experiment = load(None, [f"{key}={value}" for key, value in chosen.items()])
    rate = Layout(experiment.air, nodes).step_rate
    chosen["steps"] = steps = int(np.clip(0.6 * rate, 400, 6000))
    if rng.random() < 0.4:
        chosen["simulator.faults"] = f"[{{kind: any, at: {0.3 * steps / rate:.3f}}}]"

    theta = None
    if rng.random() < 0.3:
        theta = GaussMarkov(alpha, 1.0, seed, real=True).take(0, steps).real
        noises = np.sqrt([node.noise_variance for node in experiment.nodes])
        readings = theta[:, None] + noises * rng.normal(size=(steps, nodes))
        readings[1:][rng.random((steps - 1, nodes)) < pick(0, 0.03, 0.3)] = np.nan
        table, header = folder / "readings.csv", ",".join(["step", *experiment.names])
        rows = np.column_stack([np.arange(steps), readings])
        np.savetxt(table, rows, "%.8g", ",", header=header, comments="")
        chosen |= {"process.readings": table, "process.real": "true"}
    if seed >= FIRST_WITH_GAIN:
        chosen["fc.rx_gain"] = pick(0, 10, 20, 30, 56, 59, 62, 65, 68, 73)
    return [f"{key}={value}" for key, value in chosen.items()], theta


def try_draw(seed: int) -> Outcome:
    """The verdict on a draw. If it advises a receive gain, that gain is tried as well."""
    outcome = _try(seed)
    advice = re.search(r"Set fc\.rx_gain to (-?\d+)", outcome.detail)
    if not advice or outcome.verdict.isupper():
        return outcome
    cured = _try(seed, f"fc.rx_gain={advice[1]}")
    detail = f"{outcome.detail}; and at {advice[1]} dB: {cured.detail}"
    if "the receiver clips" in cured.detail:
        return Outcome("NO CURE", detail, cured.settings)
    return (cured if cured.verdict.isupper() else outcome)._replace(detail=detail)


def _try(seed: int, *more: str) -> Outcome:
    with TemporaryDirectory() as folder:
        settings, theta = draw(seed, Path(folder))
        settings += more
        try:
            run = run_experiment(load(None, settings), Path(folder, "run"), plot=False, feed=False)
        except RunError as error:
            said = "not every node locked" in str(error)
            clipped = any(event.code == "clipping" for event in Run(Path(folder, "run")).events())
            if said and clipped and "the receiver clips" not in str(error):
                return Outcome("SILENT", str(error), settings)
            return Outcome("says why" if said else "FAILS", str(error), settings)
        error = abs(run.estimate - (run.theta if theta is None else theta)) ** 2
        # Each step counts alike here. In mse / expected_mse a few erased steps outweigh the rest.
        parts = [part.mean() for part in np.array_split(error / run.expected_mse, 16)]
        honesty, spread = np.mean(parts), np.std(parts, ddof=1) / 4
        measured = run.expected_mse[~run.erased].mean() if not run.erased.all() else np.inf
        over_ideal, erased = measured / run.summary["ideal_mse"], run.summary["erased_fraction"]
        warnings = [text for text in run.warnings if any(x in text for x in _EXPLAINING)]
    detail = f"error / stated {honesty:.2f}, stated / ideal {over_ideal:.2f}, erased {erased:.1%}"
    detail = "; ".join([detail, *warnings])
    if not 1 / _HONEST < honesty < _HONEST and (abs(honesty - 1) > _CHANCE * spread or honesty > 2):
        return Outcome("FALSE", detail, settings)
    if erased <= 0.05 and over_ideal < _TRACKS:
        return Outcome("tracks", detail, settings)
    return Outcome("says why" if warnings else "SILENT", detail, settings)
