import pytest

from rigs import readings


@pytest.fixture
def made_up():
    return readings.made_up
