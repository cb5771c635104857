"""The project's own setup.py writes the commit into the small install too."""

import runpy
from pathlib import Path

runpy.run_path(str(Path(__file__).absolute().parents[1] / "setup.py"))
