"""A run's own modules are imported afresh, and leave nothing behind."""

import signal
import sys

from testbed.usercode.modules import Modules


def value_in(folder, name="own_module"):
    modules = Modules(str(folder))
    with modules:
        return modules.load(name).VALUE


def test_two_folders_keep_their_modules_of_one_name_apart(tmp_path):
    before = (list(sys.path), list(sys.meta_path))
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "own_module.py").write_text("from own_helper import VALUE")
        (tmp_path / name / "own_helper.py").write_text(f"VALUE = {name!r}")
    assert [value_in(tmp_path / name) for name in "aba"] == ["a", "b", "a"]
    assert not {"own_module", "own_helper"} & set(sys.modules)
    assert (sys.path, sys.meta_path) == before


def test_an_edit_of_the_same_length_counts_at_once(tmp_path):
    for value in (1, 2):
        (tmp_path / "own_module.py").write_text(f"VALUE = {value}")
        assert value_in(tmp_path) == value


def test_a_module_keeps_its_state_within_one_run(tmp_path):
    (tmp_path / "own_module.py").write_text("VALUE = 1")
    modules = Modules(str(tmp_path))
    with modules:
        modules.load("own_module").VALUE = 2
    with modules:
        assert modules.load("own_module").VALUE == 2


def test_a_file_with_the_name_of_a_standard_module_does_not_replace_that(tmp_path):
    (tmp_path / "signal.py").write_text("import signal\nVALUE = signal.SIGINT")
    assert value_in(tmp_path, "signal") is signal.SIGINT and sys.modules["signal"] is signal
