"""Prints the lowest version that a pyproject.toml allows of each library, as constraints for pip.

The tools of the `dev` extra are left out, because users do not install them.
"""

import re
import sys
import tomllib
from pathlib import Path

file = Path(sys.argv[1])
project = tomllib.loads(file.read_text())["project"]
requirements = list(project["dependencies"])
for extra, libraries in project.get("optional-dependencies", {}).items():
    if extra != "dev":
        requirements += libraries
for requirement in requirements:
    match = re.fullmatch(r"([\w.-]+)(?:\[[\w,]+\])?[>=]=([\d.]+)", requirement)
    if match is None:
        sys.exit(f"{file}: {requirement} must have the form NAME>=VERSION or NAME==VERSION")
    print(f"{match[1]}=={match[2]}")
