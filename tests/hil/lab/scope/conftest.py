import os
import shutil
from contextlib import closing

import pytest

from rigs.displays import XServer


@pytest.fixture
def x_server(tmp_path, monkeypatch):
    """An X server of the test's own, on which every process that it starts opens its windows."""
    pytest.importorskip("tkinter", exc_type=ImportError)
    if not shutil.which("Xvfb"):
        pytest.skip("Xvfb is not installed")
    with closing(XServer(tmp_path)) as server:
        for name in [x for x in os.environ if "DISPLAY" in x]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("DISPLAY", server.display)
        monkeypatch.setenv("MPLBACKEND", "TkAgg")
        yield server
