"""pytest fixtures that serve virtual Plutos. Every pytest run loads this, so it imports little."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.sim.live import LiveBench
    from hil.virtual import Variant
    from testbed.experiment import Experiment


@dataclass(frozen=True)
class VirtualBench:
    """The virtual Plutos that a fixture serves, and an experiment that runs on them."""

    fc: str  # the URI of the fusion center's radio
    nodes: dict[str, str]  # the URI of each node's radio, by the node's name
    uris: list[str]  # the URIs of the fusion center's radio, then of the nodes'
    experiment: Experiment  # the experiment with `backend: pluto` and these URIs
    simulator: LiveBench  # `simulator.radios[i].settings` is the state of the radio at `uris[i]`


@pytest.fixture(scope="session")
def libiio() -> None:
    """Skip the test if libiio is missing. If the environment variable CI is set, fail it."""
    from testbed.errors import RadioError
    from testbed.radio.pluto.library import load_adi

    try:
        load_adi()
    except RadioError as error:
        _skip_outside_ci(str(error))


@pytest.fixture(scope="session")
def soapy() -> None:
    """Skip the test if SoapySDR or its module `remote` is missing. If the environment variable CI
    is set, fail it."""
    from testbed.errors import RadioError
    from testbed.radio.soapy.library import require_remote_module

    try:
        require_remote_module()
    except RadioError as error:
        _skip_outside_ci(str(error))


def _skip_outside_ci(problem: str) -> None:
    if os.environ.get("CI"):
        pytest.fail(f"CI is set, so this test may not be skipped: {problem}", pytrace=False)
    pytest.skip(problem)


@pytest.fixture
def make_virtual_bench(libiio: None) -> Iterator[Callable[..., VirtualBench]]:
    """Give a function that serves virtual Plutos for this test: `make_virtual_bench(file=None,
    overrides={"KEY": value})`.

    `overrides` may also be a list of "KEY=VALUE", as for `hil.run`.
    `variants={"fc": Variant(reads_fail=True)}` makes a radio one that is not a healthy stock Pluto.
    """
    from msgspec.structs import replace

    from hil.channels.emulation.described import simulated_paths
    from hil.process.calling import Call
    from hil.sim.air import Medium
    from hil.sim.live import LiveBench
    from hil.virtual import VirtualPlutos, on_radios
    from testbed.experiment import load

    with contextlib.ExitStack() as running:

        def make(
            file: Path | str | None = None,
            overrides: Mapping[str, Any] | Sequence[str] = (),
            variants: Mapping[str, Variant] | None = None,
        ) -> VirtualBench:
            experiment = load(file, running.enter_context(Call("return")).changes(overrides))
            air = None
            if experiment.air.emulate:
                air = Medium(experiment, simulated_paths(replace(experiment, backend="virtual")))
            simulator = running.enter_context(LiveBench(experiment, air=air))
            uris = running.enter_context(VirtualPlutos(simulator, variants=variants)).uris
            nodes = dict(zip(experiment.names, uris[1:], strict=True))
            return VirtualBench(uris[0], nodes, uris, on_radios(experiment, uris), simulator)

        yield make


@pytest.fixture
def virtual_bench(make_virtual_bench: Callable[..., VirtualBench]) -> VirtualBench:
    """Freshly booted virtual Plutos for the built-in experiment."""
    return make_virtual_bench()
