import json
import shutil

import pytest

from hil.launch.run import run_experiment
from testbed.experiment import load

NAMES = ["=1+1", 'a,"b"; c', "Küche <i>$x^", "01"]


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """A short run on each of `model` and `loopback`, with awkward node names."""
    folder = tmp_path_factory.mktemp("stored")
    names = [f"nodes.{i}.name={json.dumps(name)}" for i, name in enumerate(NAMES)]
    fading = ["simulator.fading=rayleigh", "simulator.doppler=2"]
    for backend, more in (("model", fading), ("loopback", [])):
        experiment = load(None, [*names, *more, "steps=700", f"backend={backend}"])
        run_experiment(experiment, folder / backend, plot=False, feed=False)
    return folder


@pytest.fixture
def copy_of(stored, tmp_path):
    return lambda backend, name="run": shutil.copytree(stored / backend, tmp_path / name)
