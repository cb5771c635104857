"""A run's or a sweep's folder tells a colleague how it was made, and holds no secret."""

import shlex
import sys

import numpy as np
import pytest

import hil
from hil import cli
from testbed.link.access import make_keys
from tests.helpers import free_address

FILES = {
    "mine/__init__.py": "",
    "mine/policies.py": "import helper\n\ndef flat(net, request):\n    return helper.ones(net)\n",
    "helper.py": "import numpy\n\ndef ones(net):\n    return numpy.ones(len(net.channel))\n",
    "scores.py": "def last(run):\n    return run.expected_mse[-1]\n",
    "unrelated.py": "",
}
LAB = """
steps: 50
backend: model
policy: {kind: "mine.policies:flat"}
nodes: [{name: a}]
security: {keys: mine/keys}
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """An experiment file beside the user's modules. Its keys lie inside the policy's package."""
    for name, text in (FILES | {"lab.yaml": LAB}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    make_keys(tmp_path / "mine/keys", ["a"])
    monkeypatch.chdir(tmp_path)
    return tmp_path / "lab.yaml"


def code_in(folder):
    files = (path for path in (folder / "code").rglob("*") if path.is_file())
    return {path.relative_to(folder / "code").as_posix(): path.read_text() for path in files}


def assert_no_secret(lab, folder):
    secrets = [path.read_bytes().strip() for path in lab.parent.rglob("*.key_secret")]
    assert len(secrets) >= 3 and all(len(secret) == 40 for secret in secrets)
    for path in folder.rglob("*"):
        assert path.is_dir() or not any(secret in path.read_bytes() for secret in secrets), path


def test_a_run_keeps_the_modules_that_it_names_and_no_key(lab):
    """The run uses its keys, and it fails, so that it writes every kind of file."""
    changes = ["nodes.a.distance=1e4", "fc.lock_timeout=0.1", f"fc.listen={free_address()}"]
    folder = lab.parent / "mine/results"
    with pytest.raises(hil.RunError, match="not every node locked"):
        hil.run(lab, changes, backend="loopback", capture=True, out=folder)
    used = {name: FILES[name] for name in ("mine/__init__.py", "mine/policies.py", "helper.py")}
    assert code_in(folder) == used
    assert_no_secret(lab, folder)
    assert code_in(hil.run(lab, out="next").folder) == used  # The first run's copy is not copied.


def test_a_run_with_no_module_of_the_users_has_no_code(lab):
    assert not (hil.run(lab, policy="sum-power", out="r").folder / "code").exists()


def test_a_sweep_keeps_its_experiment_its_command_and_its_code(lab, monkeypatch):
    words = ["sweep", "lab.yaml", "--out", "a sweep", "--seeds=1", "--workers=1", "--keep"]
    words += ["--set", "steps=30", "--vary", "process.alpha=0.5,0.9", "--metric", "scores:last"]
    monkeypatch.setattr(sys, "argv", ["/somewhere/testbed", *words])
    with pytest.raises(SystemExit) as ended:
        cli.main()
    folder = lab.parent / "a sweep"
    assert not ended.value.code
    assert shlex.split((folder / "command.txt").read_text()) == ["testbed", *words]
    assert hil.load(folder / "experiment.yaml") == hil.load(lab, ["steps=30"])
    assert set(code_in(folder)) == set(FILES) - {"unrelated.py"}
    assert_no_secret(lab, folder)
    (folder / "planted.py").write_text("flat = None")
    with pytest.raises(hil.UserCodeError, match="cannot import planted"):
        hil.run(folder / "experiment.yaml", policy="planted:flat", out="r")


def test_a_sweep_from_python_keeps_its_call(lab, monkeypatch):
    def length(run):
        return run.steps

    # No run is needed for this, and starting a worker would take seconds.
    monkeypatch.setattr("hil.studies.sweep.runner.run_locally", lambda *_: (x for x in ()))
    vary = {"process.alpha": (x for x in [0.5])}
    with pytest.raises(hil.RunError, match="stopped after 0 of 1 runs"):
        hil.run_sweep(lab.name, vary, seeds=1, out="s", metrics=[length], source=np.zeros(50))
    assert (lab.parent / "s/command.txt").read_text() == (
        "hil.run_sweep(experiment='lab.yaml', vary={'process.alpha': ['0.5']}, seeds=1, out='s', "
        "metrics=[length], source=<an array of shape [50]>)\n"
    )
