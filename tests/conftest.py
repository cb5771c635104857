from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded and without deadlines, so that a busy machine cannot fail a property.
settings.register_profile(
    "steady",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("steady")


@pytest.fixture
def shared():
    """The folder of example files and third-party data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("../shared is absent")
    return folder
