"""The iiod protocol on a bare socket. None of this needs libiio."""

import errno
import io
import socket
import time
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.sim.live import LiveBench
from hil.sim.pacing import Unplugged
from hil.virtual import VirtualPlutos
from hil.virtual.pluto import VirtualPluto
from hil.virtual.session import IiodSession
from testbed.errors import InputError, RunError
from testbed.experiment import load

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("BINARY", errno.EINVAL),  # with any other code a 1.x client gives up
        ("ZPRINT", errno.EINVAL),
        (f"GETTRIG {ADC}", errno.ENOENT),
        ("READ nothing name", errno.ENODEV),
        (f"READ {PHY} INPUT nothing raw", errno.ENXIO),
        (f"READ {PHY} nothing", errno.ENOENT),
        (f"OPEN {PHY} 1024 00000003", errno.EINVAL),
        (f"OPEN {ADC} 0 00000003", errno.EINVAL),
        (f"OPEN {ADC} 1024 00000004", errno.EINVAL),
        (f"OPEN {ADC} {2**24 + 1} 00000003", errno.ENOMEM),
        (f"READBUF {ADC} 4096", errno.EBADF),
        (f"WRITEBUF {DAC} 4096", errno.EBADF),
        (f"SET {DAC} BUFFERS_COUNT 0", errno.EINVAL),
        (f"CLOSE {DAC}", errno.ENXIO),
    ],
)
def test_error_reply_leaves_the_connection_usable(connect, line, code):
    wire = connect()
    assert wire.ask(line) == -code
    assert wire.ask("\r\nTIMEOUT 2500") == 0  # a blank line gets no reply


def test_refused_write_still_takes_its_payload(connect):
    wire = connect()
    assert wire.ask(f"WRITE {PHY} nothing 8", b"PRINT\r\n\0") == -errno.ENOENT
    assert wire.ask(f"WRITE {PHY} tx_path_rates 2", b"1\0") == -errno.EACCES
    assert wire.ask("TIMEOUT 1") == 0


def test_reading_all_attributes_at_once(connect):
    wire = connect()
    assert wire.ask(f"READ {PHY} DEBUG") == 16
    assert wire.incoming.read(17) == b"\0\0\0\x040x0\0" + b"\0\0\0\x020\0\0\0" + b"\n"


def test_long_read_comes_in_chunks_with_one_mask_and_nothing_after(connect):
    wire = connect()
    assert wire.ask(f"OPEN {ADC} 256 00000003") == 0
    assert wire.ask(f"READBUF {ADC} 1100") == 1024
    assert wire.incoming.read(9 + 1024).startswith(b"00000003\n")
    assert wire.number() == 76
    wire.incoming.read(76)
    assert wire.ask(f"READBUF {ADC} {2**40}") == -errno.EINVAL


def test_cyclic_buffer_takes_one_block_and_ends_with_its_connection(connect, bench):
    wire = connect()
    assert wire.ask(f"OPEN {DAC} 4 00000003 CYCLIC") == 0
    assert wire.ask(f"WRITEBUF {DAC} 16", bytes(16)) == 0
    assert wire.number() == 16
    assert wire.ask(f"WRITEBUF {DAC} 16") == -errno.EBUSY
    assert connect().ask(f"OPEN {DAC} 4 00000003") == -errno.EBUSY
    wire.close()
    while not bench.radios[0].settings.dds:
        time.sleep(0.01)
    assert connect().ask(f"OPEN {DAC} 4 00000003 CYCLIC") == 0


def test_reboot_resets_the_radio_and_drops_older_connections(connect, bench):
    old, radio = connect(), bench.radios[0]
    assert old.ask(f"WRITE {PHY} INPUT voltage0 rf_bandwidth 8", b"1000000\0") == 8
    assert old.ask(f"OPEN {DAC} 4 00000003 CYCLIC") == 0
    radio.reboot(bench.now)
    new = connect()
    assert (
        new.incoming.read(new.ask(f"READ {PHY} INPUT voltage0 rf_bandwidth") + 1)[:8] == b"18000000"
    )
    assert new.ask(f"OPEN {DAC} 4 00000003") == 0
    old.socket.sendall(b"VERSION\r\n")
    assert old.incoming.read() == b""
    assert radio.tx.open  # the old connection has not taken the new buffer with it


def test_unplugged_radio_drops_new_connections(connect, bench, monkeypatch):
    def unplugged(_):
        raise Unplugged

    monkeypatch.setattr(bench, "answer", unplugged)
    assert connect().incoming.read() == b""


def test_closing_drops_connections_and_frees_the_ports(server, connect, bench):
    wire = connect()
    assert wire.ask(f"OPEN {ADC} 256 00000003") == 0
    server.close()
    assert wire.incoming.read() == b""
    with pytest.raises(ConnectionRefusedError):
        connect()


def test_ports(bench):
    with pytest.raises(InputError, match="first port from 1 to 65531"):
        VirtualPlutos(bench, 65533)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(RunError, match=f"port {port}: Address already in use"):
            VirtualPlutos(bench, port)
    for base in range(21000, 30000, 100):
        try:
            server = VirtualPlutos(bench, base)
        except RunError:
            continue
        server.close()
        break
    assert server.uris == [f"ip:127.0.0.1:{base + index}" for index in range(5)]


def serve(bench, data):
    """All that a fresh radio answers to `data`."""
    answers = []
    IiodSession(VirtualPluto(bench, bench.radios[0]), io.BytesIO(data), answers.append).serve()
    return answers


@pytest.mark.parametrize("data", [b"A" * 10**6, f"WRITE {PHY} ensm_mode {2**40}\n".encode()])
def test_oversized_input_is_refused_without_being_stored(bench, data):
    tracemalloc.start()
    answers = serve(bench, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert answers == [b"-22\n"]
    assert peak < 900_000


VERBS = [
    "READ",
    "WRITE",
    "OPEN",
    "CLOSE",
    "READBUF",
    "WRITEBUF",
    "SET",
    "TIMEOUT",
    "GETTRIG",
    "SETTRIG",
    "PRINT",
    "VERSION",
]
NUMBERS = [
    "0",
    "1",
    "2",
    "4",
    "-1",
    "0.5",
    "-0",
    "1e9",
    "1e99",
    "1e-99",
    "nan",
    "inf",
    "0x88",
    "3000000",
    "3840000",
    "915000000",
]
WORDS = [
    PHY,
    DAC,
    ADC,
    *["INPUT", "OUTPUT", "DEBUG", "BUFFER", "BUFFERS_COUNT", "CYCLIC", "voltage0"],
]
WORDS += [*NUMBERS, "00000003", "00000001", "9" * 900, "\N{SUPERSCRIPT TWO}", "\0"]
LINES = st.builds(
    lambda verb, words: " ".join([verb, *words]).encode() + b"\r\n",
    st.sampled_from(VERBS),
    st.lists(st.sampled_from(WORDS), max_size=5),
)
OPENS = st.sampled_from([f"OPEN {d} 4 0000000{m}\n".encode() for d in (DAC, ADC) for m in "13"])
TRANSFERS = st.builds(
    lambda verb, device, count: f"{verb} {device} {count}\n".encode(),
    st.sampled_from(["READBUF", "WRITEBUF"]),
    st.sampled_from([DAC, ADC]),
    st.integers(0, 40),
)


def test_any_input_gets_numbers_and_leaves_no_buffer_open(bench):
    @settings(max_examples=200)
    @given(st.lists(LINES | OPENS | TRANSFERS | st.binary(max_size=40), max_size=8))
    def check(pieces):
        for answer in serve(bench, b"".join(pieces)):
            first = answer.partition(b"\n")[0]
            assert first == b"0.24.virtual" or first.lstrip(b"-").isdigit()
        assert not bench.radios[0].tx.open
        assert not bench.radios[0].rx.open

    check()


def test_any_value_for_any_attribute_is_taken_or_refused():
    bench = LiveBench(load(None))
    paths = []
    for device in VirtualPluto(bench, bench.radios[0]).devices:
        paths += [f"{device.id} {name}" for name in device.attributes]
        paths += [f"{device.id} DEBUG {name}" for name in device.debug]
        for channel in device.channels:
            kind = "OUTPUT" if channel.output else "INPUT"
            paths += [f"{device.id} {kind} {channel.id} {name}" for name in channel.attributes]
    values = [word.encode() for word in WORDS] + [b"", b"\xff\xfe", b"9" * 60_000, b"1 2 3"]
    commands = [
        b"WRITE %s %d\n%sREAD %s\n" % (path.encode(), len(value), value, path.encode())
        for path in paths
        for value in values
    ]
    answers = serve(bench, b"".join(commands))
    assert len(answers) == 2 * len(commands)
    assert not any(answer.startswith(b"-") for answer in answers[1::2])
