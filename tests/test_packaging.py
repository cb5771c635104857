"""The small install and the systemd unit keep up with the project. .ci/try-host installs it."""

import shlex
import tomllib
from pathlib import Path

import typer.main

from hil.cli import app

ROOT = Path(__file__).parents[1]


def test_the_small_install_has_the_same_code_and_some_of_the_same_libraries():
    full, small = (tomllib.loads((x / "pyproject.toml").read_text()) for x in (ROOT, ROOT / "host"))
    assert set(small["project"]["dependencies"]) < set(full["project"]["dependencies"])
    for key in ("requires-python", "scripts"):
        assert small["project"][key] == full["project"][key]
    assert small["tool"]["setuptools"]["packages"]["find"].pop("where") == [".."]
    assert small["tool"]["setuptools"] == full["tool"]["setuptools"]


def test_the_units_command_line_is_one_that_the_host_takes():
    text = (ROOT / "host/testbed-host.service").read_text().replace("\\\n", "")
    _, name, *words = shlex.split(text.split("ExecStart=")[1].splitlines()[0])
    options = typer.main.get_command(app).commands[name].make_context(name, words).params
    assert name == "host" and options["max_tx_gain"] == "-10" and options["keys"]
