"""A second command on a bench that is in use, Ctrl-Z, and warnings in the log."""

import os
import signal
from pathlib import Path

import msgspec
import pytest

from hil.process.progress import Notice
from hil.runs.reading.run import Run
from hil.runs.writing.recorder import Recorder
from hil.virtual import Variant
from testbed.errors import RadioBusyError
from testbed.experiment import dumps
from testbed.radio.pluto import reserved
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


def test_no_radio_is_changed_when_one_is_busy(lab, testbed, tmp_path):
    before = [radio.settings for radio in lab.simulator.radios]
    with reserved({"fc": lab.fc}):
        outputs = [testbed("fc", "lab.yaml", status=1, own_process=True)]
    with reserved({"b": lab.nodes["b"]}):
        commands = (["run", "lab.yaml"], ["check", "lab.yaml"], ["node", "lab.yaml", "b"])
        outputs += [testbed(*command, status=1, own_process=True) for command in commands]
    assert all("is busy" in text and f"process {os.getpid()} " in text for text in outputs)
    assert [radio.settings for radio in lab.simulator.radios] == before
    assert not (tmp_path / "runs").exists()


def test_ctrl_z_silences_the_nodes_and_fg_carries_on(lab, tmp_path):
    folder = tmp_path / "r"
    with started("run", "lab.yaml", "--out", "r", cwd=tmp_path) as run:
        wait_for(lambda: steps_logged(folder))
        ctrl_z(run)
        assert transmitting(lab) == []
        with pytest.raises(RadioBusyError, match=f"process {run.pid} .* is suspended"):
            reserved(lab.nodes).__enter__()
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


def test_every_event_is_logged_and_passed_on_unless_it_is_to_be_said_once(tmp_path):
    death = fmt.Event.of(fmt.EventKind.KILLED, "its process was killed", "a")
    firmware, passed_on = fmt.Event.warning("driver", "node a: old firmware"), []
    log = Recorder(tmp_path, lambda who, status: passed_on.append(status.event))
    for _ in range(2):
        log("node a", Notice(firmware, once=True))
        log.event(death)
    lines = (tmp_path / fmt.EVENTS).read_bytes().splitlines()
    assert passed_on == [msgspec.json.decode(x, type=fmt.Event) for x in lines]
    assert [(x.code, x.severity, x.message) for x in passed_on] == [
        ("driver", "warning", "node a: old firmware"),
        *2 * [("killed", "warning", "node a: its process was killed")],
    ]
