"""A bench of virtual Plutos on uneven paths, and a channel trace to emulate on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rigs import lab as labs
from rigs.overrides import clocks

# The paths differ by 12 dB, and the weaker has 11 dB in hand over the trace's strongest channel.
PATHS = ("node_count=2", "nodes.a.distance=0.25", "nodes.b.distance=1", clocks(1e-10))


def falling_trace(path: Path, steps: int) -> np.ndarray:
    """[steps, 2], a row for each step: channels that fall by 10 dB, while one of them turns."""
    share = np.linspace(0, 1, steps)[:, None]
    trace = [0.2, 0.28] * 10 ** (-share / 2) * np.exp(share * [0, 2j])
    np.save(path, trace)
    return trace


@contextmanager
def bench(folder: Path, *overrides: str, hosts: str = "") -> Iterator[Path]:
    """A `backend: pluto` file for virtual Plutos. The nodes named in `hosts` get a host each."""
    folder.mkdir()
    with labs.lab(folder, overrides, dict.fromkeys(hosts, ())) as lab:
        yield lab.file
