"""The points of a sweep, each resolved and checked before anything runs."""

import dataclasses
import hashlib
import itertools
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from hil.backends import backend_for
from hil.process.jobs import Job
from hil.studies.series.journal import Outcome, Outcomes, Plan, without_places
from hil.studies.sweep.functions import UserFunction, title_of
from hil.studies.sweep.metrics import Metrics, make_metrics
from testbed.errors import InputError
from testbed.experiment import Experiment, dumps, load, override
from testbed.experiment.figures import FIGURES
from testbed.experiment.overrides import Varied
from testbed.experiment.schema import Security
from testbed.experiment.writer import fingerprint_text
from testbed.payload import require_tracking
from testbed.usercode import plugins
from testbed.usercode.objects import plain_name
from testbed.usercode.places import is_users_file

MOST_POINTS = 10_000
MOST_RUNS = 100_000
NODE_COLUMNS = ("mean_power", "measured_power", "tx_power_dbm")
# A tracking sweep's table has a column for each of the summary's figures. The per-node figures are
# listed apart, and `realtime_factor` is left out because it depends on the machine.
COLUMNS = tuple(
    name
    for name in dict.fromkeys(("steps", "air_time", *FIGURES))
    if name not in (*NODE_COLUMNS, "realtime_factor")
)
SUM_COLUMNS = (  # the summary's figures that are columns in a sweep of sums
    "nmse_db",
    "expected_nmse_db",
    "snr_db",
    "total_power",
    "total_power_dbm",
    "calls",
    "failed_calls",
    "air_time",
    "numbers_per_second",
    "frames",
    "repeats",
)
_TRACKING_KEYS = ("steps", "process", "policy", "filter", "expect", "air.step_rate")
# `FACTS` are the columns of a sweep's table that describe a run and are not numbers, so that they
# get no mean.
FACTS = ("simulated", "ideal_source", "full_scale_assumed")
# `OTHERS` are the columns of a sweep's table that the sweep adds itself, and that do not come from
# a run's summary.
OTHERS = ("seed", "status", "error", "started", "tries", "run", "runs")
# `_SOAPY_ARGUMENT` matches the start of a further NAME=VALUE argument after a comma in a soapy:
# URI. NAME may contain a colon, but must not be the start of another radio's URI.
_SOAPY_ARGUMENT = re.compile(r"(?!soapy:|driver:)[\w:.-]+ *=", re.IGNORECASE)

Base = Experiment | Path | None  # the experiment that a sweep varies; None is the built-in one
Adapt = Callable[[Experiment], Experiment]


class Point(NamedTuple):
    """One combination of the varied keys' values, with its experiment or its error."""

    values: tuple[str, ...]  # each varied key's value at this point, as the user wrote it
    experiment: Experiment | None = None
    text: str = ""  # the experiment as YAML
    user_code: bytes = b""  # the user's code that the experiment names, packed for a worker
    seed: int = 0  # the seed of the point's first run
    error: str = ""  # why the point's values give no valid experiment; empty if they do

    @property
    def names(self) -> list[str]:
        return self.experiment.names if self.experiment else []


@dataclass(frozen=True)
class Grid:
    """A sweep's plan: the varied keys, their points, and the number of seeds at each point."""

    keys: list[str]
    points: list[Point]
    seeds: int
    search_path: list[str]  # where the user's own modules are
    cautions: Sequence[str] = ()  # warnings about the sweep's arguments
    metrics: Sequence[UserFunction] = ()
    keep: bool = False  # whether the run directories are kept
    # `trial` is set for a sweep of sums. It is the user's function that is called with each run's
    # Bench.
    trial: UserFunction | None = None
    trial_columns: Sequence[str] = ()  # the names of the numbers that the trial has returned
    base_text: str = ""  # the experiment as YAML, before any key is varied

    def with_results(self, outcomes: Outcomes) -> "Grid":
        """Give a copy of the grid whose `trial_columns` are the names that the user's trial
        returned in these runs.
        """
        if not self.trial:
            return self
        names = dict.fromkeys(name for _, run in sorted(outcomes.items()) for name in run.figures)
        of_bench = self._bench_columns()
        return dataclasses.replace(self, trial_columns=[x for x in names if x not in of_bench])

    @cached_property
    def is_campaign(self) -> bool:
        """Whether the sweep is on radios, and must therefore make its runs one at a time."""
        return any(not backend_for(p.experiment).side_by_side for p in self.points if p.experiment)

    def round_of(self, point: int, seed: int) -> int:
        """Give the number of the round that a run belongs to, from 1.

        Round n runs every point with its nth seed.
        """
        return seed - self.points[point].seed + 1

    def runs(self) -> list[tuple[int, int]]:
        """Give (point, seed) for every run, in the order of the table."""
        return [(i, p.seed + k) for i, p in enumerate(self.points) for k in range(self.seeds)]

    def finished(self, outcomes: Outcomes, point: int) -> list[Outcome]:
        """Give the outcomes of a point's successful runs, in the order of their seeds."""
        first = self.points[point].seed
        runs = (outcomes.get((point, first + k)) for k in range(self.seeds))
        return [outcome for outcome in runs if outcome and not outcome.error]

    def job(self, point: int, seed: int, out: Path) -> Job:
        """Make the Job that tells a worker to run one point with one seed.

        `out` is the sweep's folder.
        """
        text, code, path = self.points[point].text, self.points[point].user_code, self.search_path
        job = Job(experiment=text, point=point, seed=seed, search_path=path, user_code=code)
        functions = (
            msgspec.msgpack.encode([self.trial, self.metrics]) if self.own_functions else b""
        )
        keep = str(out.absolute() / kept_name(point, seed)) if self.keep else ""
        return replace(job, functions=functions, keep=keep)

    @property
    def own_functions(self) -> list[UserFunction]:
        """The user's functions in this sweep: the trial, if there is one, and the metrics."""
        return [self.trial, *self.metrics] if self.trial else list(self.metrics)

    def figure_names(self) -> list[str]:
        """Give the names of the table's numeric columns, any of which can be drawn."""
        return [*self.trial_columns, *self._bench_columns(), *(x.title for x in self.metrics)]

    def require_distinct_columns(self) -> None:
        """Raise InputError if a metric has the name of another column of the table."""
        columns = [*self.keys, *OTHERS, *FACTS, *self.figure_names()]
        for metric in self.metrics:
            if columns.count(metric.title) > 1:
                raise InputError(
                    f"{metric.label}: the table has another column of that name. Rename the "
                    "function, or in Python give `metrics` as {name: function}"
                )

    def _bench_columns(self) -> list[str]:
        nodes = dict.fromkeys(name for point in self.points for name in point.names)
        by_node = (f"{column}_{name}" for column in NODE_COLUMNS for name in nodes)
        return [*(SUM_COLUMNS if self.trial else COLUMNS), *by_node]

    def settings(self, point: int) -> dict[str, Any]:
        """Give a point's value of each varied key."""
        return dict(zip(self.keys, self.points[point].values, strict=True))

    def label(self, point: int, without: str = "") -> str:
        """Name a point by its varied keys and values, except the key `without`."""
        pairs = self.settings(point).items()
        return ", ".join(f"{key}={value}" for key, value in pairs if key != without)

    def run_label(self, point: int, seed: int) -> str:
        return ", ".join(filter(None, [self.label(point), f"seed {seed}"]))

    def plan(self) -> Plan:
        """Give the Plan that identifies this sweep in its folder.

        Its digest leaves out the number of seeds and the radios' addresses, so that a sweep can be
        resumed with other ones.
        """
        text_of = without_places if self.is_campaign else fingerprint_text
        points = [(p.values, text_of(p.experiment) if p.experiment else "") for p in self.points]
        identity = [self.keys, points, self.trial.name] if self.trial else [self.keys, points]
        digest = hashlib.sha256(msgspec.json.encode(identity))
        return Plan(digest.hexdigest(), self.keys, self.seeds)


def kept_name(point: int, seed: int) -> str:
    """Give the path of a run that `--keep` keeps, relative to the sweep's folder.

    The name counts points from 1, like the rows of means.csv.
    """
    return f"runs/point{point + 1}-seed{seed}"


def make_grid(
    base: Base,
    vary: Sequence[str] | Mapping[str, Any],
    seeds: int,
    changes: Sequence[str],
    metrics: Metrics = (),
    keep: bool = False,
    adapt: Adapt = lambda experiment: experiment,
    trial: Any = None,
) -> Grid:
    """Build a sweep's Grid, with a checked experiment for every combination of the varied values.

    `vary` holds KEY=V1,V2,..., or each key's values as a list of text. A point that is no valid
    experiment is marked as failed, and InputError is raised only if all are. `adapt` is applied
    last to each point's experiment. `trial` is a function or its MODULE:FUNCTION, and makes this a
    sweep of sums.
    """
    axes: dict[str, list[str]] = {}
    for key, values in vary.items() if isinstance(vary, Mapping) else map(parse_axis, vary):
        if key == "seed":
            raise InputError("--vary seed: use --seeds N, and --set seed=S for the first of them")
        if not values or len(set(values)) < len(values):
            raise InputError(f"--vary {key}: {'a value is repeated' if values else 'no values'}")
        if key in axes:
            raise InputError(f"--vary {key} is given twice; list all its values in one")
        axes[key] = values
    count = math.prod(map(len, axes.values()))
    if count > MOST_POINTS or count * seeds > MOST_RUNS:
        raise InputError(
            f"{count} points times {seeds} seeds is over the limit of {MOST_POINTS} points "
            f"and {MOST_RUNS} runs; split the sweep"
        )
    keys = list(axes)
    combinations, tracks = itertools.product(*axes.values()), trial is None
    points = [_point(base, changes, keys, values, adapt, tracks) for values in combinations]
    valid = next((point for point in points if not point.error), None)
    if valid is None:
        raise InputError(points[0].error)
    points = [point._replace(seed=valid.seed) if point.error else point for point in points]
    beside = valid.experiment.location.folder if valid.experiment else None
    folders = [str(Path(path).absolute()) for path in (beside, *sys.path, "") if path is not None]
    search_path = [path for path in folders if is_users_file(f"{path}/")]
    set_keys = list(dict.fromkeys(change.partition("=")[0].strip() for change in changes))
    cautions = [
        f"the value that was set for {name} is not used, because {key} is varied"
        for name in set_keys
        if (key := varied_over(name, keys))
    ]
    folder, function = plugins.folder_of(valid.experiment), None
    if not tracks:
        function = UserFunction.of("trial", title_of(trial), trial, folder)
        function.load()  # The trial is loaded now, so that a wrong name is found early.
        cautions += [
            f"{name} has no effect: it is for tracking, and a trial's bench adds vectors"
            for name in dict.fromkeys([*keys, *set_keys])
            if varied_over(name, _TRACKING_KEYS)
        ]
    try:
        base_text = dumps(adapt(_edited(base, changes)))
    except InputError:  # The base is no valid experiment without the varied keys.
        base_text = valid.text
    own = make_metrics(metrics, folder)
    grid = Grid(keys, points, seeds, search_path, cautions, own, keep, function, (), base_text)
    grid.require_distinct_columns()
    return grid


def varied_over(name: str, keys: Iterable[str]) -> str:
    """Give the first of `keys` that equals the experiment key `name` or is a section that contains
    it, or else "".
    """
    return next((key for key in keys if f"{name}.".startswith(f"{key}.")), "")


def parse_axis(text: str) -> tuple[str, list[str]]:
    """Split KEY=V1,V2,... into key and values. Commas in brackets, braces or quotes are kept."""
    key, *rest = _split(text, "=")
    key, values = key.strip(), split_values("=".join(rest))
    if not (key and all(values) and text.isprintable()):
        raise InputError(f"--vary {text!r}: write KEY=V1,V2,..., as policy.total_power=10,30,100")
    return key, values


def split_values(text: str) -> list[str]:
    """Split V1,V2,... at its commas. A URI such as soapy:driver=rtlsdr,serial=1 stays one value."""
    values: list[str] = []
    for part in map(str.strip, _split(text, ",")):
        if values and values[-1].lower().startswith("soapy:") and _SOAPY_ARGUMENT.match(part):
            values[-1] += f",{part}"
        else:
            values.append(part)
    return values


def _split(text: str, mark: str) -> list[str]:
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'" and not parts[-1][-1:].isalnum():
            quote = character
        elif character == mark and not depth:
            parts.append("")
            continue
        elif character in "[{":
            depth += 1
        elif character in "]}":
            depth -= 1
        parts[-1] += character
    return parts


def _edited(base: Base, edits: Sequence[str]) -> Experiment:
    return override(base, edits) if isinstance(base, Experiment) else load(base, edits)


def _point(
    base: Base,
    changes: Sequence[str],
    keys: list[str],
    values: tuple[str, ...],
    adapt: Adapt,
    tracks: bool,
) -> Point:
    """Make the Point for one combination of varied `values`.

    Its experiment is checked for tracking if `tracks`, and otherwise for sums.
    """
    varied = [Varied(f"{key}={value}") for key, value in zip(keys, values, strict=True)]
    values = tuple(map(plain_name, values))
    try:
        experiment = adapt(_edited(base, [*changes, *varied]))
        if tracks:
            require_tracking(experiment)
        else:
            # The code for sums is imported only here, so that a tracking sweep does not load it.
            from hil.studies.sums.bench import for_sums

            experiment = for_sums(experiment)
    except InputError as error:
        return Point(values, error=str(error))
    process, trace = experiment.process, experiment.simulator.channels.trace
    if tracks and not (experiment.steps or process.source or process.readings or trace):
        raise InputError(
            "a sweep's runs must end: set `steps`, as in --set steps=20000. "
            "A sweep of sums needs --trial instead"
        )
    if backend_for(experiment).side_by_side:
        # A simulated run of a sweep ignores the experiment's addresses and security keys, because
        # each such run takes a free loopback port of its own.
        fc = replace(experiment.fc, listen=None, feed=None)
        experiment = replace(experiment, fc=fc, security=Security())
    user_code = plugins.pack(experiment, imported=False) if plugins.names_in(experiment) else b""
    return Point(values, experiment, dumps(experiment), user_code, experiment.seed)
