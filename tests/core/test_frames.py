import struct

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anabranch.errors import ProtocolError
from anabranch.frames import Ack, AgentFrame, Data, Decoder, Hello, Ping, ReceiverFrame, encode
from anabranch.limits import MAX_FRAME, PACKET_SIZE
from anabranch.records import Block, parse_record


def framed(header, payload=b""):
    return struct.pack("!IH", 2 + len(header) + len(payload), len(header)) + header + payload


def decode(stream, kind=AgentFrame):
    return [(header, bytes(payload)) for header, payload in Decoder(kind).feed(stream)]


def test_version_1_frames_are_these_bytes():
    data = bytes.fromhex("00000012 000d 84 a17404 a16207 a17303 a16901") + b"abc"
    assert encode(Data(7, 3, 1), b"abc") == data
    ack = bytes.fromhex("00000012 0010 85 a17406 a16e02 a16309 a17701 a16f01")
    assert decode(ack, ReceiverFrame) == [(Ack(frames=2, clock=9, whole=1, taken=1), b"")]


def test_one_packet_fills_no_more_than_one_segment():
    tls_record, segment = 22, 1448
    assert len(encode(Data(60_000, 60_000, 42), bytes(PACKET_SIZE))) + tls_record <= segment


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(st.lists(st.binary(max_size=600), max_size=6), st.integers(1, 700))
def test_frames_survive_any_cutting_of_the_stream(payloads, cut):
    stream = b"".join(encode(Ping(i), payload) for i, payload in enumerate(payloads))
    decoder = Decoder(AgentFrame)
    frames = [f for at in range(0, len(stream), cut) for f in decoder.feed(stream[at : at + cut])]
    assert [(header.floor, bytes(payload)) for header, payload in frames] == [*enumerate(payloads)]


def test_unknown_header_keys_are_ignored():
    header = msgspec.msgpack.encode({"t": 5, "f": 3, "later": {"x": [1, 2]}})
    assert decode(framed(header)) == [(Ping(3), b"")]


def test_an_oversized_frame_is_refused_on_its_prefix_alone():
    with pytest.raises(ProtocolError, match="over the limit"):
        decode(struct.pack("!IH", MAX_FRAME + 1, 10))


@pytest.mark.parametrize(
    "stream",
    [
        struct.pack("!IH", 0, 0),
        struct.pack("!IH", 5, 9) + b"abc",
        framed(b"\xc1"),
        framed(msgspec.msgpack.encode({"t": 99})),
        framed(msgspec.msgpack.encode({"t": 4, "b": -1, "s": 1})),
        framed(msgspec.msgpack.encode({"t": 4, "b": 1, "s": 2**40})),
        framed(b"\x82\xa1t\x05\xa1z" + b"\x91" * 16_000 + b"\x00"),
        framed(b"\x82\xa1t\x08\xa5error\xa2\xff\xfe"),
    ],
    ids=["empty", "long header", "not msgpack", "tag", "negative", "huge", "nested", "not utf-8"],
)
def test_a_malformed_frame_is_a_protocol_error(stream):
    with pytest.raises(ProtocolError):
        decode(stream)


def test_a_batch_holds_exactly_one_record():
    batch = encode(Block(5), b"xyz")
    assert parse_record(batch) == (Block(5), b"xyz")
    for wrong in (batch[:-1], batch + b"!", b"ab"):
        with pytest.raises(ProtocolError):
            parse_record(wrong)


def test_a_hello_does_not_show_its_token():
    assert "secret" not in repr(Hello((1,), b"secret", bytes(16)))
