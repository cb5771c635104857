"""The project's own setup.py builds the small install too, afresh and with its commit."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).absolute().parents[1] / "setup.py"))
