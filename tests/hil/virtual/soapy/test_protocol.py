"""SoapyRemote's protocol on bare sockets: its bytes, bad input, and clients that vanish."""

import io
import socket
import struct
import threading
from contextlib import ExitStack

import numpy as np
import pytest

from hil.sim.faults import ScheduledFault
from hil.virtual.soapy.wire import RemoteError, Type, Values, frame, pack
from tests.helpers import wait_for

TX, RX = pack(Type.CHAR, 0), pack(Type.CHAR, 1)
FIRST = pack(Type.INT, 0)
FIND, MAKE, DRIVER_KEY, SET_UP, SET_GAIN = 0, 1, 100, 300, 703
NO_ARGUMENTS = pack(Type.KWARGS, {})
VOID = b"\x0e"

# A thread of the server that dies of an exception fails the test.
pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")


class Wire:
    def __init__(self, stack, uri):
        self._stack = stack
        self.socket = self.dial(uri.split("127.0.0.1:")[1].split(",")[0])

    def dial(self, port):
        return self._stack.enter_context(socket.create_connection(("127.0.0.1", int(port)), 20))

    def answer(self):
        mark, _, length = struct.unpack(">4sII", self.socket.recv(12, socket.MSG_WAITALL))
        rest = b""
        while len(rest) < length - 12:
            rest += self.socket.recv(length - 12 - len(rest))
        assert (mark, rest[-4:]) == (b"SRPC", b"CPRS")
        return rest[:-4]

    def send(self, number, *values):
        self.socket.sendall(frame(b"\x0f" + pack(Type.INT, number) + b"".join(values)))

    def ask(self, number, *values):
        self.send(number, *values)
        return self.answer()

    def set_up(self, direction, format="CS16", channels=(0,), port="", **arguments):
        kwargs = {f"remote:{key}": value for key, value in ({"prot": "tcp"} | arguments).items()}
        values = [pack(Type.TEXT, format), pack(Type.SIZES, channels), pack(Type.KWARGS, kwargs)]
        return self.ask(SET_UP, direction, *values, *[pack(Type.TEXT, port)] * 2)

    def transmit(self):
        """Starts a burst, and gives the socket of its samples."""
        port = self.set_up(TX)[6:]
        data, _ = self.dial(port), self.dial(port)
        self.answer()
        data.sendall(struct.pack(">IIiiq", 24 + 400, 0, 100, 0, 0) + bytes(400))
        return data


@pytest.fixture
def lab(serve):
    return serve("rtlsdr", patience=0.01)


@pytest.fixture
def connect(lab):
    with ExitStack() as stack:
        yield lambda index=1: Wire(stack, lab.uris[index])


def refusal(answer):
    assert answer[0] == 13
    return answer[7:].decode()


def test_a_number_has_the_bytes_of_the_protocol():
    # 915e6 is 915e6 / 2**30 times 2 to the 30th, and the mantissa has 53 bits.
    assert pack(Type.FLOAT, 915e6) == struct.pack(">BBiBq", 4, 2, 30, 3, 915_000_000 * 2**23)
    for number in (0.0, -89.75, 1e-300):
        assert Values(io.BytesIO(frame(pack(Type.FLOAT, number)))).take(Type.FLOAT) == number
    with pytest.raises(RemoteError, match="too large"):
        Values(io.BytesIO(frame(struct.pack(">BBiBq", 4, 2, 9999, 3, 1)))).take(Type.FLOAT)


def test_a_bad_call_gets_an_exception_and_the_session_goes_on(connect):
    wire = connect()
    assert "no device has been made" in refusal(wire.ask(DRIVER_KEY))
    assert wire.ask(MAKE, NO_ARGUMENTS) == VOID
    gain = pack(Type.FLOAT, 1.0)
    endless = b"\x0b" + pack(Type.INT, 2**31 - 1)
    for answer, words in [
        (wire.ask(4711), "does not have SoapyRemote's call 4711"),
        (wire.ask(SET_GAIN, TX, FIRST), "ends in the middle"),
        (wire.ask(SET_GAIN, TX, FIRST, FIRST), "lacks a value of type FLOAT"),
        (wire.ask(SET_GAIN, TX, pack(Type.INT, -1), gain), "no TX channel -1"),
        (wire.ask(FIND, endless), "ends in the middle"),
        (wire.ask(302, pack(Type.INT, 7)), "no such stream"),
        (wire.set_up(RX, "CU4"), "the formats are"),
        (wire.set_up(RX, channels=(0, 0)), "same channel twice"),
        (wire.set_up(RX, mtu="10"), "remote:mtu must be"),
        (wire.set_up(RX, prot="sctp"), "tcp or udp"),
        (wire.set_up(RX, prot="udp", port="no port"), "could not be connected"),
    ]:
        assert words in refusal(answer)
    assert wire.ask(DRIVER_KEY).endswith(b"b200")


def test_random_calls_are_all_answered(connect):
    wire, rng = connect(), np.random.default_rng(1)
    wire.ask(MAKE, NO_ARGUMENTS)
    pieces = [TX, RX, FIRST, NO_ARGUMENTS, pack(Type.TEXT, "RF"), pack(Type.BOOL, True)]
    pieces += [pack(Type.FLOAT, number) for number in (0.0, -1.0, 1e308)]
    for number in (0, 202, *range(301, 308), 501, *range(700, 710), *range(800, 808), 900, 903):
        for start in (b"", TX + FIRST, RX + FIRST):
            for piece in (*pieces, rng.bytes(9)):
                assert wire.ask(number, start, piece)


@pytest.mark.parametrize(
    "garbage",
    [
        b"PRINT\r\nPRINT\r\n",
        b"SRPC" + struct.pack(">II", 0x400, 2**32 - 1),
        b"SRPC" + struct.pack(">II", 0x400, 3),
        frame(VOID)[:-1] + b"x",
        frame(VOID)[:-2],
    ],
)
def test_what_is_no_frame_ends_the_connection_and_frees_the_radio(connect, garbage):
    wire = connect()
    wire.ask(MAKE, NO_ARGUMENTS)
    wire.socket.sendall(garbage)
    wire.socket.shutdown(socket.SHUT_WR)
    assert wire.socket.recv(1) == b""
    assert connect().ask(MAKE, NO_ARGUMENTS) == VOID


def test_a_client_that_vanishes_leaves_its_transmitter_off_and_its_radio_free(lab, connect):
    radio, wire, other = lab.bench.radios[1], connect(), connect()
    wire.ask(MAKE, NO_ARGUMENTS)
    wire.transmit()
    wait_for(lambda: radio.settings.tx_on)
    assert "No devices found" in refusal(other.ask(MAKE, NO_ARGUMENTS))
    wire.socket.close()
    wait_for(lambda: other.ask(MAKE, NO_ARGUMENTS) == VOID)
    assert not radio.settings.tx_on
    assert not [thread for thread in threading.enumerate() if thread.name == "soapy-stream"]


@pytest.mark.parametrize("header", [(2**31, 1, 1), (24, 1, 100), (24, 1, -1), (0, 0, 0)])
def test_a_bad_packet_ends_the_burst(lab, connect, header):
    radio, wire = lab.bench.radios[1], connect()
    wire.ask(MAKE, NO_ARGUMENTS)
    data = wire.transmit()
    wait_for(lambda: radio.settings.tx_on)
    data.sendall(struct.pack(">IIiiq", *header, 0, 0))
    wait_for(lambda: not radio.settings.tx_on)
    assert wire.ask(301, FIRST) == VOID


def strike(lab, kind, duration=1e9):
    """Replaces the faults with one of the node's radio, which began with the air."""
    with lab.bench._lock:
        lab.bench.air.faults = [ScheduledFault(kind, 1, 0.0, duration, 0.0)]


def test_an_unplugged_radio_is_not_found_and_must_be_opened_anew(lab, connect):
    radio, wire, other = lab.bench.radios[1], connect(), connect()
    wire.ask(MAKE, NO_ARGUMENTS)
    wire.transmit()
    wait_for(lambda: radio.settings.tx_on)
    strike(lab, "radio-unplugged")
    wait_for(lambda: b"Virtual USRP B200" not in other.ask(FIND, NO_ARGUMENTS))
    assert "No devices found" in refusal(other.ask(MAKE, NO_ARGUMENTS))
    strike(lab, "radio-hangs")  # A search still lists a radio that hangs.
    wait_for(lambda: b"Virtual USRP B200" in other.ask(FIND, NO_ARGUMENTS))
    strike(lab, "radio-hangs", duration=0)
    assert "no longer on USB" in refusal(wire.ask(DRIVER_KEY))
    assert not radio.settings.tx_on
    assert wire.ask(2) == other.ask(MAKE, NO_ARGUMENTS) == VOID


def test_a_radio_that_hangs_answers_afterwards(lab, connect):
    wire = connect()
    wire.ask(MAKE, NO_ARGUMENTS)
    strike(lab, "radio-hangs")
    wire.send(DRIVER_KEY)
    wire.socket.settimeout(0.05)
    with pytest.raises(TimeoutError):
        wire.socket.recv(1)
    wire.socket.settimeout(20)
    strike(lab, "radio-hangs", duration=0)
    assert wire.answer().endswith(b"b200")
