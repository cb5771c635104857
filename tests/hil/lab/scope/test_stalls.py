"""Whatever holds up the scope's output, its transmitters go off and the command ends."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from hil.plotting import PALE_BLUE
from rigs.displays import pixels_of, terminal
from testbed.experiment import dumps
from tests.helpers import alive, children, started, wait_for

# A stall lasts until the test ends, so any limit tells waiting for it from not waiting.
SOON = 15  # s


@pytest.fixture
def is_on(make_virtual_bench, tmp_path):
    """Writes lab.yaml for two virtual Plutos, and gives a function: does the node's transmit?"""
    bench = make_virtual_bench(None, ["nodes=[{name: a}]"])
    (tmp_path / "lab.yaml").write_text(dumps(bench.experiment))
    return lambda: bench.simulator.radios[1].settings.tx_on


@contextmanager
def scope_printing_on(stream, *options, cwd):
    command = [sys.executable, "-m", "hil", "scope", "lab.yaml", "--plain", *options]
    with subprocess.Popen(command, cwd=cwd, stdout=stream, stderr=stream) as scope:
        try:
            yield scope
        finally:
            scope.kill()


def shows_a_snapshot(x_server):
    """The constellation's circle and the ADC's peak are pale blue, also under a stale veil."""
    return pixels_of(PALE_BLUE, x_server.screenshot(), within=26) > 2000


def test_sigterm_ends_a_scope_whose_display_has_stalled(x_server, is_on, tmp_path):
    with started("scope", "lab.yaml", cwd=tmp_path) as scope:
        wait_for(lambda: is_on() and shows_a_snapshot(x_server))
        processes = children(scope).values()
        x_server.process.send_signal(signal.SIGSTOP)
        with pytest.raises(subprocess.TimeoutExpired):
            scope.wait(0.5)  # The next drawing stalls meanwhile.
        scope.terminate()
        wait_for(lambda: not is_on(), SOON)
        assert scope.wait(SOON) == 0, scope.output()
        wait_for(lambda: not any(map(alive, processes)), SOON)


def test_a_display_that_dies_ends_the_scope_in_order(x_server, is_on, tmp_path):
    with started("scope", "lab.yaml", cwd=tmp_path) as scope:
        wait_for(lambda: is_on() and shows_a_snapshot(x_server))
        x_server.close()
        assert scope.wait(SOON) == 1 and not is_on()
    assert "error: the window was lost" in scope.output()


def test_seconds_end_a_scope_whose_terminal_is_held(is_on, tmp_path):
    with (
        terminal() as (screen, stream),
        scope_printing_on(stream, "--seconds=1.5", cwd=tmp_path) as scope,
    ):
        wait_for(lambda: "ADC rms" in screen.text() and is_on())
        screen.hold()
        wait_for(lambda: not is_on(), SOON)
        assert scope.wait(SOON) == 0


def test_a_scope_ends_when_the_reader_of_its_lines_has_gone(is_on, tmp_path):
    with scope_printing_on(subprocess.PIPE, cwd=tmp_path) as scope:
        assert any(b"ADC rms" in line for line in scope.stdout)
        scope.stdout.close()
        assert scope.wait(SOON) == 1 and not is_on()
        assert b"Traceback" not in scope.stderr.read()


def test_ctrl_c_ends_a_scope_whose_picture_cannot_be_finished(is_on, tmp_path):
    with started("scope", "lab.yaml", "--plain", "--out=scope.png", cwd=tmp_path) as scope:
        wait_for(lambda: is_on() and (tmp_path / "scope.png").exists())
        writer = children(scope)["the scope's picture"]
        os.kill(writer, signal.SIGSTOP)  # A stalled disk stops the process in the same way.
        scope.send_signal(signal.SIGINT)
        wait_for(lambda: not is_on(), SOON)
        assert alive(writer), "the transmitter went off only after the picture was given up"
        assert scope.wait(SOON) == 1
    assert "error: cannot write scope.png" in scope.output()
    wait_for(lambda: not alive(writer), SOON)
