import pickle
from contextlib import suppress

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import MessageError
from testbed.link import messages
from testbed.link.messages import Burst, Hello, Report, Steer, Trouble, decode, encode

SAMPLES = [
    Hello("Küche", {"seed": "1"}),
    Burst(1, 2, 3.0, -0.25),
    Report(1, 2, 3.5, 1.00001, 0.1, -20.0, (1.0, -2.0), 5),
    Steer(1, 2, 7, None, 3.5, 1.0, 0.25, 0.1, 2.0, (1.0, 0.0)),
    Trouble("source", "hung"),
    messages.Stop(),
]


@pytest.mark.parametrize("message", SAMPLES)
def test_a_message_survives_the_wire(message):
    assert decode(encode(message)) == message


def test_the_wire_form_is_as_documented():
    assert encode(SAMPLES[1]) == b"\x02" + msgspec.msgpack.encode(["Burst", 1, 2, 3.0, -0.25, None])


@pytest.mark.parametrize(
    "data",
    [
        b"",
        pickle.dumps(SAMPLES[1]),
        b"\x02" + b"\x91" * 8000,
        encode(Trouble("source", "x" * 9000)),
    ],
)
def test_what_is_not_a_message_is_refused(data):
    with pytest.raises(MessageError):
        decode(data)


@given(st.sampled_from(SAMPLES), st.integers(0, 200), st.binary(max_size=9), st.integers(0, 9))
def test_a_damaged_message_is_an_error_or_valid(message, at, junk, cut):
    data = encode(message)
    at %= len(data)
    with suppress(MessageError):
        damaged = decode(data[:at] + junk + data[at + cut :])
        assert decode(encode(damaged)) == damaged  # NaN would not be equal


@pytest.mark.parametrize("parts, packets", [(0, 1), (2, 1), (7, 4)])
def test_a_nodes_messages_share_packets_as_far_as_they_fit_and_keep_their_order(parts, packets):
    mail = [SAMPLES[3], *(messages.Values(7, part, bytes(32_000)) for part in range(parts))]
    packed = messages.pack(mail)
    assert len(packed) == packets and max(map(len, packed)) <= messages.MAX_BYTES_TO_NODE
    assert [message for packet in packed for message in messages.unpack(packet)] == mail


def test_a_lone_command_is_packed_as_older_nodes_read_it_and_only_a_node_takes_a_batch():
    assert messages.pack([SAMPLES[3]]) == [encode(SAMPLES[3])]
    batch = messages.Batch([messages.Wait(), messages.Stop()])
    with pytest.raises(MessageError):
        decode(encode(batch))
    for wrong in (messages.Batch([batch]), messages.Values(1, 0, bytes(1 << 16))):
        with pytest.raises(MessageError):
            messages.unpack(encode(wrong))
