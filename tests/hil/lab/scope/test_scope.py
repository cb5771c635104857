import math
import re
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

import hil
from hil.lab.plain import streaming_backend
from hil.lab.scope.center import ScopeCenter
from hil.lab.scope.command import look
from hil.lab.scope.printer import Printer
from hil.lab.scope.snapshot import NodeSnapshot, lines
from hil.lab.scope.view import View
from hil.process.progress import Result
from hil.process.terminal import LineWriter
from hil.runs.views.spectrum import FREQUENCIES
from hil.sim.air import Medium
from hil.sim.faults import ScheduledFault
from rigs import lab as labs
from rigs.displays import terminal
from tests.helpers import SHARED_CLOCK, started, wait_for

LAB = Path(__file__).parents[4] / "examples/three_plutos.yaml"


def snapshot_of(amplitude):
    """Of a tone at a quarter of the sample rate, with no node."""
    center = ScopeCenter(hil.load(None), print)
    tone = amplitude * 1j ** (np.arange(center.receiver.layout.length) % 4)
    center.command(tone.astype(np.complex64), 0)
    center.estimate()
    return center.snapshot()


def test_a_tones_level_and_frequency_and_its_clipping():
    snapshot = snapshot_of(204.8)
    assert (snapshot.rms, snapshot.peak, snapshot.clipped) == pytest.approx((-20, -20, 0), abs=0.01)
    assert FREQUENCIES[np.argmax(snapshot.spectrum)] == 0.25
    assert {node.state for node in snapshot.nodes} == {"missing"}
    assert "CLIPPING in 50%" in lines(snapshot_of(2047), "")[0]
    assert math.isfinite(snapshot_of(0).rms)


def test_a_nodes_figures_are_the_simulators_and_an_unheard_one_is_missing(tmp_path):
    experiment = hil.load(LAB, ["backend=loopback", "nodes.right.distance=1e4"])
    with (tmp_path / "printed").open("w") as stream:
        writer = LineWriter(stream)

    def has_seen_enough():
        return view.snapshot is not None and view.snapshot.time > 1

    with View(experiment, Printer(writer, writer), has_seen_enough, 120, plain=True) as view:
        look(streaming_backend(experiment, "signals"), view)
    left, right = view.snapshot.nodes
    center, node = (1 + radio.clock.offset for radio in Medium(experiment, None).radios[:2])
    assert left.state == "locked" and left.snr == pytest.approx(41, abs=1)  # the guide's budget
    assert left.offset == pytest.approx((node / center - 1) * 915e6, abs=30)
    assert np.mean(left.pilots, axis=0) == pytest.approx([1, 0], abs=0.3)
    assert (right.state, right.snr, right.pilots) == ("missing", None, [])
    assert writer.flush(60)
    printed = (tmp_path / "printed").read_text()
    assert re.search(r"simulated.*\n  left +locked.*\n  right +missing", printed)


def test_a_terminals_rows_are_replaced_and_say_when_they_are_stale():
    snapshot = replace(
        snapshot_of(100), nodes=[NodeSnapshot("a", "locked")], taken=time.monotonic() + 600
    )
    with terminal() as (screen, stream):
        writer = LineWriter(stream)
        with View(hil.load(None), Printer(writer, writer), lambda: False, plain=True) as view:
            view.listen("", Result.of(snapshot))
            wait_for(lambda: "a  locked" in screen.text())
            assert "STALE" not in screen.text()
            view.listen("", Result.of(replace(snapshot, taken=time.monotonic() - 1.01)))
            wait_for(lambda: "a  was locked" in screen.text())
        assert screen.text().split("\x1b[2F\x1b[J")[1].startswith("STALE")


def test_a_held_terminal_gets_the_newest_snapshot_and_no_backlog():
    snapshot = replace(snapshot_of(100), taken=time.monotonic() + 600)
    with terminal() as (screen, stream):
        writer = LineWriter(stream)
        screen.hold()
        with View(hil.load(None), Printer(writer, writer), lambda: False, plain=True) as view:
            for second in range(1, 6):
                view.listen("", Result.of(replace(snapshot, time=second)))
                time.sleep(0.06)  # The view looks at each of them.
            screen.release()
            wait_for(lambda: "5.0 s" in screen.text())
        assert screen.text().count("ADC rms") == 1


def test_a_radio_and_a_host_that_come_late_appear_and_all_end_up_off(libiio, tmp_path):
    changes = ["nodes.d=null", *SHARED_CLOCK, "air.tx_buffers=8"]
    with labs.lab(tmp_path, changes, {"a": ()}) as lab:
        lab.hosts["a"].kill()

        def unplug_b(start):
            with lab.simulator._lock:
                lab.simulator.air.faults = [
                    ScheduledFault("radio-unplugged", 2, start, math.inf, 0)
                ]

        unplug_b(0.0)
        wait_for(lambda: "b" not in lab.transmitting())
        with started("scope", lab.file, "--plain", cwd=tmp_path) as scope:

            def shows(*states):
                rows = zip("abc", states, strict=True)
                assert scope.poll() is None, scope.output()
                return re.search("".join(rf"  {x}  {y}.*\n" for x, y in rows), scope.output())

            wait_for(lambda: shows("missing.*host", "missing.*ip:127.0.0.1", "locked"), 120)
            unplug_b(math.inf)
            lab.hosts["a"].start()
            wait_for(lambda: shows("locked", "locked", "locked"))
            assert lab.transmitting() == list("abc")
            scope.send_signal(signal.SIGINT)
            assert scope.wait(60) == 0, scope.output()
            assert lab.transmitting() == []
    assert "attenuator" in scope.output().splitlines()[0]
    assert "(simulated)" in scope.output() and "may still be on" not in scope.output()


def test_a_backend_with_no_signals_is_bad_input(testbed):
    assert "no signals to look at" in testbed("scope", LAB, "--backend=model", status=2)
