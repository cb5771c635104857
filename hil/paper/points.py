"""The runs behind the measured figures: one for each number of nodes and each policy."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from hil.paper.fades import WARM_UP, fades, rows_a_fade, steps_a_fade
from hil.paper.one_step import mean_sizes
from testbed.experiment import Experiment
from testbed.experiment.schema import Channels, FilterSettings, Process
from testbed.experiment.writer import changed_keys
from testbed.frame import Layout

POLICIES = ("equal", "equal-limits", "sum-power")  # the paper's three
_FEW = 4  # nodes. A bench of so few is measured at every count, and a larger one at powers of two.
_EXPECTED = ("policy.kind", "simulator.fading", "air.emulate")  # These go without saying.


def as_in_the_paper(experiment: Experiment) -> tuple[Experiment, list[str]]:
    """The file's bench with the paper's signal, access and filter, and the keys that give way."""
    process, policy = experiment.process, experiment.policy
    paper = replace(
        experiment,
        process=Process(alpha=process.alpha, variance=process.variance),
        policy=replace(policy, kind=POLICIES[0], options={}, target_mse=None),
        filter=FilterSettings(),
        air=replace(
            experiment.air,
            access="coherent",
            send="reading",
            step_rate=None,
            emulate=experiment.has_radios,
        ),
        nodes=tuple(replace(x, sensor=None, column=None, offset=0.0) for x in experiment.nodes),
        simulator=replace(experiment.simulator, fading="none", rician_k=6.0, channels=Channels()),
        expect={},
    )
    keys = [key for key in changed_keys(experiment, paper) if key not in _EXPECTED]
    total = policy.total_power or sum(node.power_limit for node in experiment.nodes)
    return replace(paper, policy=replace(paper.policy, total_power=total)), keys


def points(paper: Experiment, draws: int) -> Iterator[Experiment]:
    """The whole bench comes first, so that a path that is too weak shows in the first run."""
    most = len(paper.nodes)
    for count in (n for n in range(most, 0, -1) if n == most or most <= _FEW or n.bit_count() == 1):
        some = replace(paper, nodes=paper.nodes[:count], node_count=count)
        faults = [x for x in paper.simulator.faults if x.node in (None, "fc", *some.names)]
        some = replace(some, simulator=replace(some.simulator, faults=tuple(faults)))
        some = replace(some, steps=(WARM_UP + draws) * steps_a_fade(some))
        for kind in POLICIES:
            yield replace(some, policy=replace(some.policy, kind=kind))


def air_time(point: Experiment) -> float:
    return (point.steps or 0) / Layout(point.air, len(point.nodes)).step_rate


def with_fades(point: Experiment, draws: int, path: Path) -> Experiment:
    """Write the point's channels to `path`, and give the experiment that plays them."""
    rows = rows_a_fade(point)
    np.save(path, fades(point.seed, len(point.nodes), draws, rows) * mean_sizes(point))
    # Steps are not evenly spaced in a frame, so the trace is made to last one frame longer.
    seconds = air_time(point) + Layout(point.air, len(point.nodes)).duration
    interval = seconds / (WARM_UP + draws) / rows if point.has_samples else None
    channels = Channels(trace=str(path), interval=interval)
    simulator = replace(point.simulator, channels=channels, doppler=0.0, path_loss_exponent=1.0)
    return replace(point, simulator=simulator)
