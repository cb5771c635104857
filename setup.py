"""Writes the commit into each wheel and source archive. The rest is in pyproject.toml."""

import sys
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

sys.path.insert(0, str(Path(__file__).absolute().parent))

from testbed.release import STAMP, commit


class BuildWithCommit(build_py):
    def run(self):
        super().run()
        if not self.editable_mode:  # an editable install asks git when it runs
            Path(self.build_lib, STAMP).write_text(commit())


class ArchiveWithCommit(sdist):
    def make_release_tree(self, base_dir, files):
        super().make_release_tree(base_dir, files)
        Path(base_dir, STAMP).write_text(commit())


setup(cmdclass={"build_py": BuildWithCommit, "sdist": ArchiveWithCommit})
