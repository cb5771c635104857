"""Virtual Plutos that carry several nodes each, for benchmarks and tests."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hil.channels.emulation.described import simulated_paths
from hil.sim.air import Medium
from hil.sim.live import LiveBench
from hil.sim.pacing import PATIENCE
from hil.virtual import VirtualPlutos, on_radios
from rigs.lab import Lab
from testbed.experiment import dumps, load
from testbed.experiment.lab_template import lab_template

_PATIENCE = 5.0  # s that the air waits for a client, so that a busy machine causes no slip


def two_radios(count: int, tx_gain: float) -> list[str]:
    """Overrides for `count` drawn nodes, which are dealt to two radios."""
    radios = ", ".join(f"{{radio: {name}, tx_gain: {tx_gain}}}" for name in "AB")
    return [
        f"random_nodes.count={count}",
        f"random_nodes.radios=[{radios}]",
        "air.share_radios=true",
    ]


@contextmanager
def served(file: Path, overrides: Sequence[str], patience: float = _PATIENCE) -> Iterator[Lab]:
    """Serve the radios of the built-in experiment with `overrides`, and write a file for them."""
    experiment = load(None, [*overrides, "backend=virtual"])
    air = Medium(experiment, simulated_paths(experiment))
    with LiveBench(experiment, patience, air) as simulator, VirtualPlutos(simulator) as plutos:
        file.write_text(dumps(on_radios(experiment, plutos.uris)))
        yield Lab(file, simulator, {})


@contextmanager
def one_pluto(folder: Path) -> Iterator[Lab]:
    """Serve one Pluto that hears its own leakage, with the file that `init --radio` writes.

    The air waits no longer than `testbed virtual` does, since `selftest` pauses streams on purpose.
    """
    shared = ["air.share_radios=true", "fc.radio=A", "nodes.*.radio=A"]
    with served(folder / "lab.yaml", shared, PATIENCE) as lab:
        lab.file.write_text(lab_template([load(lab.file).fc.radio or ""]))
        yield lab
