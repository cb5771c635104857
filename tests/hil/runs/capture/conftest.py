import json
import shutil
from contextlib import closing

import numpy as np
import pytest

import hil
from hil.runs.capture.replay import Replay

FAULTS = """[{kind: underflow, at: 0.15}, {kind: overflow, at: 0.3},
    {kind: node-dies, at: 0.5, duration: 0.1, node: b},
    {kind: radio-unplugged, at: 0.75, duration: 0.05, node: fc}]"""


@pytest.fixture(scope="session")
def rough(tmp_path_factory):
    """A captured run with slips, a node that restarts and a receiver that does."""
    changes = {"steps": 6000, "simulator.faults": FAULTS}
    return hil.run(None, changes, out=tmp_path_factory.mktemp("rough"), capture=True)


@pytest.fixture(scope="session")
def calm(tmp_path_factory):
    return hil.run(None, {"steps": 4000}, out=tmp_path_factory.mktemp("calm"), capture=True)


@pytest.fixture
def replay(tmp_path_factory):
    def call(capture, *overrides, own=None):
        with closing(Replay(capture, own, overrides)) as job:
            return job.run(tmp_path_factory.mktemp("replay"), plot=False)

    return call


@pytest.fixture
def copy(calm, tmp_path):
    """The calm run's directory, to be damaged."""
    return shutil.copytree(calm.folder, tmp_path / "copy")


@pytest.fixture
def iq(calm):
    """[samples, 2] of the calm run, in ADC counts."""
    return np.fromfile(calm.folder / "capture.sigmf-data", "<i2").reshape(-1, 2).astype(float)


@pytest.fixture
def save(tmp_path):
    """Writes a bare recording as another tool would, and gives its metadata's path."""

    def call(data, datatype="cf32_le", captures=({"core:sample_start": 0},), **fields):
        whole = {"core:datatype": datatype, "core:version": "1.2.0", "core:sample_rate": 1e6}
        whole |= {f"core:{key}": value for key, value in fields.items()}
        path = tmp_path / "other.sigmf-meta"
        path.write_text(json.dumps({"global": whole, "captures": captures, "annotations": []}))
        if not isinstance(data, bytes):
            data = (data.astype("<f4") if datatype == "cf32_le" else data).tobytes()
        path.with_suffix(".sigmf-data").write_bytes(data)
        return path

    return call
