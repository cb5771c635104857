import pytest

from benchmarks import fit


@pytest.fixture
def made_up():
    return fit.made_up
