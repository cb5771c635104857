import os

import pytest

from testbed.errors import InputError
from testbed.experiment import load


@pytest.fixture
def experiment(libiio, request):
    """The bench of the file in TESTBED_EXPERIMENT, else a virtual one."""
    if file := os.environ.get("TESTBED_EXPERIMENT"):
        try:
            return load(file, ["backend=pluto"])
        except InputError as error:
            pytest.exit(f"TESTBED_EXPERIMENT: {error}", returncode=2)
    return request.getfixturevalue("virtual_bench").experiment


@pytest.fixture
def radios(experiment):
    """URIs by label."""
    return {"fc": experiment.fc.radio} | {f"node {n.name}": n.radio for n in experiment.nodes}
