"""What travels in a datagram, inside its encryption. docs/protocol.md describes it in full.

The agent's datagrams hold one packet of a batch, a part of a packet that is too large for the
path, or a ping. There are hundreds of them a second, so their header is a few fixed fields. The
receiver's datagrams hold one `DatagramAck` each. No I/O happens here.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import msgspec
from msgspec import field

from anabranch.errors import ProtocolError
from anabranch.frames import Count, Data, Header, Micros, Payload, Ping
from anabranch.limits import MAX_BATCH
from anabranch.packing import Unpacker, pack

FEATURE = "udp"  # announced in `Hello` by an agent that would like keys for datagrams
ID_SIZE = 4  # bytes of a connection ID
SEAL_COST = 24  # bytes that encryption adds: a connection ID, a number and a tag
IP_COST = 28  # bytes of UDP and IPv4 headers
BASE_SIZE = 1200  # bytes of UDP payload that a path must pass to be used at all (RFC 8899)
LARGEST_SIZE = 1436  # bytes of UDP payload: one standard packet with its headers
MAX_NUMBER = 2**31 - 1  # of a datagram; before then, the path dials a new connection
MAX_SPAN = 1024  # datagrams that one ack can describe
TIME_UNIT = 1e-5  # seconds, in an ack's arrival times
CHALLENGE_SIZE = 8  # bytes
MOST_UNASKED = 32  # datagrams for one ack: they may wait in the receiver's kernel until it is asked

# The first byte of a body: one kind, and flags.
_PACKET, _PART, _PING, _KIND = 1, 2, 3, 0x3F
_BACKGROUND, _ACK_NOW = 0x40, 0x80
_PACKET_HEAD = struct.Struct("!IIHH")  # first byte and batch size; batch; index; packet size
_PART_HEAD = struct.Struct("!IIHIHH")  # likewise, with a wider packet size; part; parts
_PING_HEAD = struct.Struct("!BB")  # first byte; the length of the ping, which padding follows
PACKET_COST = SEAL_COST + _PACKET_HEAD.size

_unpack_ping = Unpacker[Ping](Ping)


class DatagramAck(Header, tag=9, frozen=True):
    """Says which of the latest datagrams have arrived, and when."""

    through: Count = field(name="n")  # it speaks of datagrams numbered below this
    clock: Micros = field(name="c")  # when the last of them arrived, on the receiver's clock
    span: Annotated[int, msgspec.Meta(ge=0, le=MAX_SPAN)] = field(name="s")  # of how many
    # A big-endian number in which bit i is set if datagram `through - 1 - i` is missing.
    missing: Annotated[bytes, msgspec.Meta(max_length=MAX_SPAN // 8)] = field(name="m", default=b"")
    # For each of the last few, oldest first, two bytes: how long before `clock` it arrived.
    ages: Annotated[bytes, msgspec.Meta(max_length=MAX_SPAN)] = field(name="a", default=b"")
    whole: Count = field(name="w", default=0)  # the marks, as in `Ack`
    taken: Count = field(name="o", default=0)
    background_whole: Count = field(name="W", default=0)
    background_taken: Count = field(name="O", default=0)
    # To be echoed in a ping. It is sent to an address that has not yet been shown to be real.
    challenge: Annotated[bytes, msgspec.Meta(max_length=CHALLENGE_SIZE)] = field(
        name="x", default=b""
    )
    dropped_parts: bool = field(name="d", default=False)  # of unfinished packets, at any time


_unpack_ack = Unpacker[DatagramAck](DatagramAck)


class Body(NamedTuple):
    """What datagrams of the agent's hold. A `Data.batch` here has only its lowest 32 bits."""

    frame: Data | Ping
    payload: bytes
    part: int = 0
    parts: int = 1


def parts_of(size: int, packet_size: int, datagram_size: int) -> int:
    """How many datagrams a packet of `size` bytes takes. A batch's last is below `packet_size`."""
    if size + PACKET_COST <= datagram_size:
        return 1 if packet_size <= 0xFFFF else 2  # only a part's head has room for such a size
    return -(-size // (datagram_size - SEAL_COST - _PART_HEAD.size))


def cut(
    frame: Data,
    payload: Payload,
    parts: int,
    only: Sequence[int] = (),
    ask_every: int = MOST_UNASKED,
) -> list[bytes]:
    """The bodies that carry a run of packets, `parts` for each, or `only` those parts.

    The last asks for an ack, and so does one in `ask_every`.
    """
    step, batch = frame.packet_size, frame.batch & 0xFFFFFFFF
    first_byte = (_PACKET if parts == 1 else _PART) | (_BACKGROUND if frame.lane else 0)
    lead, bodies = first_byte << 24 | frame.size, []
    for index, at in enumerate(range(0, len(payload), step), frame.first):
        packet = payload[at : at + step]
        if parts == 1:
            bodies.append(_PACKET_HEAD.pack(lead, batch, index, step) + packet)
            continue
        size = -(-len(packet) // parts)
        for part in only or range(parts):
            head = _PART_HEAD.pack(lead, batch, index, step, part, parts)
            bodies.append(head + packet[part * size : (part + 1) * size])
    for at in range(len(bodies) - 1, -1, -ask_every):
        bodies[at] = bytes((first_byte | _ACK_NOW,)) + bodies[at][1:]
    return bodies


def asks_for_ack(body: bytes) -> bool:
    return body[0] >= _ACK_NOW


def ping_body(ping: Ping, datagram_size: int = 0) -> bytes:
    """A ping, padded so that its datagram has `datagram_size` bytes. It asks for an ack."""
    packed = pack(ping)
    body = _PING_HEAD.pack(_PING | _ACK_NOW, len(packed)) + packed
    return body.ljust(datagram_size - SEAL_COST, b"\0")


def parse_body(body: bytes) -> Body:
    """Raises `ProtocolError` unless it is something that `cut` or `ping_body` could have made."""
    try:
        kind = body[0] & _KIND
        if kind == _PACKET:
            lead, batch, index, step = _PACKET_HEAD.unpack_from(body)
            part, parts, start = 0, 1, _PACKET_HEAD.size
        elif kind == _PART:
            lead, batch, index, step, part, parts = _PART_HEAD.unpack_from(body)
            start = _PART_HEAD.size
        elif kind == _PING:
            return Body(_unpack_ping(body[_PING_HEAD.size : _PING_HEAD.size + body[1]]), b"")
        else:
            raise ValueError("its kind is unknown")
    except (IndexError, ValueError, struct.error) as error:
        raise ProtocolError(f"a datagram is malformed ({str(error)[:100]})") from None
    size = lead & 0xFFFFFF
    if not (0 < size <= MAX_BATCH and 0 < step <= MAX_BATCH and part < parts):
        raise ProtocolError("a datagram's sizes are impossible")
    if len(body) - start > step:
        raise ProtocolError("a datagram holds more than one packet")
    frame = Data(batch, size, index, step, 1 if body[0] & _BACKGROUND else 0)
    return Body(frame, body[start:], part, parts)


def parse_bodies(bodies: Sequence[bytes]) -> Iterator[Body]:
    """As `parse_body`, but full packets in a row become one run again, which costs far less."""
    at, head_size = 0, _PACKET_HEAD.size
    while at < len(bodies):
        first = parse_body(opening := bodies[at])
        frame, packets = first.frame, [first.payload]
        at += 1
        if isinstance(frame, Data) and len(opening) == head_size + frame.packet_size:
            lead, batch, index, step = _PACKET_HEAD.unpack_from(opening)
            full = frame.size // step if opening[0] & _KIND == _PACKET else 0  # data packets
            while (
                (index := index + 1) < full
                and at < len(bodies)
                and len(body := bodies[at]) == len(opening)
                and _PACKET_HEAD.unpack_from(body) == (lead, batch, index, step)
            ):
                packets.append(body[head_size:])
                at += 1
        yield Body(frame, b"".join(packets)) if len(packets) > 1 else first


def parse_ack(body: bytes) -> DatagramAck:
    try:
        return _unpack_ack(body)
    except ValueError as error:
        raise ProtocolError(f"an ack is malformed ({str(error)[:100]})") from None


def pack_ages(ages: list[float]) -> bytes:
    units = [min(round(age / TIME_UNIT), 0xFFFF) for age in ages]
    return struct.pack(f"!{len(units)}H", *units)


def unpack_ages(packed: bytes) -> tuple[int, ...]:
    """In `TIME_UNIT`s."""
    return struct.unpack_from(f"!{len(packed) // 2}H", packed)
