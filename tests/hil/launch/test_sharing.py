"""A second command on a bench that is in use, Ctrl-Z, and warnings in the log."""

import signal
from pathlib import Path

import pytest

from hil.launch.warning_log import WarningLog, add_event
from hil.runs.reader import Run
from hil.virtual import Variant
from testbed.experiment import dumps
from testbed.recording import format as fmt
from tests.helpers import alive, children, events, free_address, started, steps_logged, wait_for


@pytest.fixture
def lab(make_virtual_bench, tmp_path):
    changes = ["nodes.d=null", "nodes.c=null", "steps=null", f"fc.listen={free_address()}"]
    bench = make_virtual_bench(None, changes, {"a": Variant(firmware="v0.29")})
    (tmp_path / "lab.yaml").write_text(dumps(bench.experiment))
    return bench


def transmitting(lab):
    return [radio.name for radio in lab.simulator.radios if radio.settings.tx_on]


def ctrl_z(process):
    process.send_signal(signal.SIGTSTP)
    wait_for(lambda: ") T " in Path(f"/proc/{process.pid}/stat").read_text())


def test_a_second_command_is_refused_and_changes_nothing(lab, testbed, tmp_path):
    with started("run", "lab.yaml", "--out", "r", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(tmp_path / "r"))
        before = [radio.settings for radio in lab.simulator.radios]
        for command, *name in (["run"], ["check"], ["fc"], ["node", "a"]):
            output = testbed(command, "lab.yaml", *name, "--set", "air.carrier=868e6", status=1)
            assert "is busy" in output and f"process {run.pid} " in output
        assert [radio.settings for radio in lab.simulator.radios] == before
        assert transmitting(lab) == ["a", "b"] and not (tmp_path / "runs").exists()


def test_ctrl_z_silences_the_nodes_and_fg_carries_on(lab, tmp_path):
    folder = tmp_path / "r"
    with started("run", "lab.yaml", "--out", "r", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(folder))
        ctrl_z(run)
        assert transmitting(lab) == []
        steps = steps_logged(folder)
        run.send_signal(signal.SIGCONT)
        wait_for(lambda: transmitting(lab) == ["a", "b"])
        wait_for(lambda: (~Run(folder).erased[steps:]).sum() > 500)

        ctrl_z(run)
        pids = children(run).values()
        run.kill()
        wait_for(lambda: not any(map(alive, pids)))
    # Node a was started twice, and warned both times.
    assert sum("firmware v0.29" in event.text for event in events(folder, "warning")) == 1


def test_a_warning_that_its_sender_has_logged_is_not_logged_again(tmp_path):
    logged, said = (fmt.Event(None, "warning", None, text) for text in ("late", "still on"))
    add_event(tmp_path, logged)
    log = WarningLog(tmp_path)
    assert [log.admit(event) for event in (logged, said, said)] == [True, True, False]
    assert len((tmp_path / fmt.EVENTS).read_bytes().splitlines()) == 2
