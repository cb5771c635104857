"""No terminal can hold up code that prints through a LineWriter."""

import subprocess
import sys

from hil.process.terminal import LineWriter
from rigs.displays import terminal
from testbed.experiment import dumps
from tests.helpers import free_address, started, wait_for

# A Pluto's driver that has something to say about every block that it sends.
TALKATIVE = r"""
import itertools
import os
from pathlib import Path

from testbed.radio.driver import warn
from testbed.radio.pluto import transmitter

write, blocks = transmitter.PlutoTx.write, itertools.count()


def write_and_tell(radio, block):
    write(radio, block)
    warn(f"block {next(blocks)} has gone")
    os.write(2, b"a C library agrees\n")
    with Path("blocks").open("a") as file:
        file.write(".")


transmitter.PlutoTx.write = write_and_tell

from hil.cli import main

main()
"""


def test_a_held_terminal_later_gets_the_newest_lines_and_the_count_of_the_rest():
    with terminal() as (screen, stream):
        writer = LineWriter(stream)
        screen.hold()
        for i in range(5000):
            writer.write(f"line {i}")
        assert not writer.flush(0.05)
        screen.release()
        wait_for(lambda: "line 4999\r\n" in screen.text())
        lines = screen.text().splitlines()
    dropped = sum(int(line[1:].split()[0]) for line in lines if "dropped" in line)
    assert lines[-1000:] == [f"line {i}" for i in range(4000, 5000)]
    assert dropped + sum(line.startswith("line") for line in lines) == 5000 and dropped >= 3999


def test_captured_streams_keep_their_lines_their_order_and_the_last_words():
    program = (
        "import os, sys; from hil.process.terminal import never_wait_for_output as start; start()\n"
        "print('one', flush=True); os.write(2, b'two\\n'); print('three', flush=True)\n"
        "sys.exit('four')"
    )
    command = [sys.executable, "-c", program]
    apart = subprocess.run(command, capture_output=True, text=True)
    assert (apart.stdout, apart.stderr, apart.returncode) == ("one\nthree\n", "two\nfour\n", 1)
    joined = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert joined.stdout == "one\ntwo\nthree\nfour\n"


def test_a_node_whose_terminal_is_held_goes_on_and_ends_on_sigterm(make_virtual_bench, tmp_path):
    changes = ["nodes=[{name: a}]", "steps=null", f"fc.listen={free_address()}"]
    bench = make_virtual_bench(None, changes)
    (tmp_path / "lab.yaml").write_text(dumps(bench.experiment))
    command = [sys.executable, "-c", TALKATIVE, "node", "lab.yaml", "a"]
    blocks, radio = tmp_path / "blocks", bench.simulator.radios[1]
    with (
        terminal() as (screen, stream),
        started("fc", "lab.yaml", cwd=tmp_path),
        subprocess.Popen(command, cwd=tmp_path, stdout=stream, stderr=stream) as node,
    ):
        try:
            wait_for(lambda: "block 1 has gone" in screen.text())
            screen.hold()
            before = blocks.stat().st_size
            wait_for(lambda: blocks.stat().st_size > before + 10, 15)
            assert radio.settings.tx_on
            node.terminate()
            assert node.wait(15) == 0 and not radio.settings.tx_on
        finally:
            node.kill()
