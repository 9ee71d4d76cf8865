"""What travels on a path: a length prefix, a msgpack header and a raw payload.

Header keys and tags are the wire format. Add keys with defaults; never rename or reuse one.
"""

import enum
import struct
from collections.abc import Iterator
from typing import Annotated, Generic, TypeVar

import msgspec
from msgspec import field

from anabranch.errors import ProtocolError
from anabranch.limits import BACKGROUND, MAX_BATCH, MAX_FRAME, MAX_HEADER, PACKET_SIZE
from anabranch.packing import Unpacker, pack

Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Micros = Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)]
Digest = Annotated[bytes, msgspec.Meta(max_length=64)]
Words = Annotated[str, msgspec.Meta(max_length=8192)]
MAX_WANTED = 256  # ranges in one report: seconds of lost frames, in a third of a header
Ranges = Annotated[tuple[tuple[Count, Count], ...], msgspec.Meta(max_length=MAX_WANTED)]
Payload = bytes | memoryview

STOPPED = "the agent was stopped"  # the `Bye.error` of a send that its user ended

_PREFIX = struct.Struct("!IH")  # bytes after the first four; bytes of header

T = TypeVar("T")


class Header(msgspec.Struct, frozen=True, gc=False, omit_defaults=True, tag_field="t"):
    """The base of every frame and record header."""


class Hello(Header, tag=1, frozen=True):
    """The agent's first frame on every connection."""

    versions: tuple[int, ...]
    token: bytes
    send: Annotated[bytes, msgspec.Meta(min_length=16, max_length=16)]  # the same on every path
    path: str = ""  # for display only
    features: tuple[str, ...] = ()
    probe: bool = False  # only test the path: acknowledge pings, and open no send

    def __repr__(self) -> str:
        return f"Hello(path={self.path!r})"  # never the token


class DatagramKeys(msgspec.Struct, frozen=True, omit_defaults=True):
    """What an agent needs to send this connection's data as datagrams."""

    id: Annotated[bytes, msgspec.Meta(min_length=4, max_length=4)]  # begins each of them
    up: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]  # a secret for each direction
    down: Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
    address: Annotated[str, msgspec.Meta(max_length=300)] = ""  # if not the one that was dialled

    def __repr__(self) -> str:
        return f"DatagramKeys(id={self.id.hex()})"  # never the secrets


class Welcome(Header, tag=2, frozen=True):
    """The receiver's answer to a good `Hello`."""

    version: int
    epoch: bytes  # names the receiver's memory of this send; a new one means starting at batch 0
    clock: Micros  # the receiver's, with an arbitrary origin
    device: Words = ""
    features: tuple[str, ...] = ()
    datagrams: DatagramKeys | None = None  # if the agent asked, and the receiver listens for them


class Refusal(Header, tag=3, frozen=True):
    """The receiver's last frame on a connection that it will not serve."""

    message: Words
    final: bool = False  # dialling again, on this path or another, cannot help


class Data(Header, tag=4, frozen=True):
    """A run of consecutive packets of one batch: all data (index below K) or all parity."""

    batch: Count = field(name="b")
    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_BATCH)] = field(name="s")  # of the whole batch
    first: Count = field(name="i", default=0)
    packet_size: Annotated[int, msgspec.Meta(ge=1, le=MAX_BATCH)] = field(
        name="p", default=PACKET_SIZE
    )
    lane: Annotated[int, msgspec.Meta(ge=0, le=BACKGROUND)] = field(name="l", default=0)


class Ping(Header, tag=5, frozen=True):
    """Asks for an `Ack`. Any payload is padding, sent to measure the path."""

    floor: Count = field(name="f", default=0)  # batches below this are not worth waiting for
    skew: Micros | None = field(name="k", default=None)  # the receiver's clock less the agent's
    echo: Annotated[bytes, msgspec.Meta(max_length=8)] = field(name="x", default=b"")  # a challenge


class Ack(Header, tag=6, frozen=True):
    """Acknowledges `Data` and `Ping` frames, and carries the state of the whole send."""

    frames: Count = field(name="n")  # received on this connection so far
    clock: Micros = field(name="c")  # when the last of them arrived, on the receiver's clock
    whole: Count = field(name="w", default=0)  # every batch below this is whole or skipped
    taken: Count = field(name="o", default=0)  # every batch below this has left the window
    background_whole: Count = field(name="W", default=0)  # the same marks, for that lane
    background_taken: Count = field(name="O", default=0)


class ReportState(enum.StrEnum):
    """How far an upload has got at the receiver, in the order in which it gets there."""

    UNKNOWN = "unknown"  # any state that a newer receiver has added; an agent ignores the report
    READY = "ready"
    STORED = "stored"
    DONE = "done"
    FAILED = "failed"

    @classmethod
    def _missing_(cls, value: object) -> "ReportState":
        return cls.UNKNOWN


class Report(Header, tag=7, frozen=True):
    """The receiver's word on one upload. It goes on every path, so it may come twice or late.

    `state` only moves forward: `ready`, then `stored` any number of times, then `done` or
    `failed`. Each report repeats `held` and `digest`, so the latest one tells everything.
    """

    upload: Count
    state: ReportState
    held: Count = 0  # bytes that the receiver already had, durably, when it was offered
    digest: Digest = b""  # SHA-256 of those bytes, for a file
    stored: Count = 0  # the offset below which the agent need keep nothing
    missing: Count = 0  # bytes of a stream that were skipped
    name: Words = ""  # where it landed, if not under the offered name
    message: Words = ""  # why it failed
    final: bool = False  # offering it again cannot mend that
    # Bytes below `held` that a stream's recording lacks, if one is continued. `missing` adds to it.
    missing_before: Count | None = None
    durable: bool | None = None  # a folder or a store keeps it; None from version 1.0.0
    # For a stream that is being filled in (`Offer.fill`):
    serial: Count = 0  # rises with each report, since gaps can change while `stored` stands still
    reached: Count = 0  # the receiver knows that the stream goes at least this far
    unfilled: Count = 0  # bytes below `reached` that it lacks
    wanted: Ranges = ()  # the first stretches of those bytes, in order
    check: Digest = b""  # SHA-256 of the bytes from `Begin` to `stored`, unless any were lost


class Bye(Header, tag=8, frozen=True):
    """The send is over, on every path."""

    error: Words = ""  # why, unless every upload was completed
    reached: Count | None = None  # with `STOPPED`: how many bytes a live source had given


AgentFrame = Hello | Data | Ping | Bye
ReceiverFrame = Welcome | Refusal | Ack | Report


def encode(header: Header, payload: Payload = b"") -> bytes:
    packed = pack(header)
    return b"".join((_PREFIX.pack(2 + len(packed) + len(payload), len(packed)), packed, payload))


class Decoder(Generic[T]):
    """Cuts a byte stream into frames whose headers are of the type `kind`.

    `limit` caps a frame, and is checked on the prefix, before the body is waited for.
    """

    def __init__(self, kind: object, limit: int = MAX_FRAME) -> None:
        self.limit = limit
        self._unpack = Unpacker[T](kind)
        self._parts: list[Payload] = []
        self._held = 0
        self._wanted = _PREFIX.size

    def feed(self, data: bytes) -> Iterator[tuple[T, memoryview]]:
        """Yield each frame that `data` completes. Exhaust the iterator before feeding more."""
        self._parts.append(data)
        self._held += len(data)
        if self._held < self._wanted:
            if len(self._parts) > 1 and len(data) < 256 > len(self._parts[-2]):
                # A trickle of tiny reads must not cost an object a byte.
                self._parts[-2:] = [b"".join(self._parts[-2:])]
            return
        view = memoryview(b"".join(self._parts))
        while len(view) >= (size := self._size(view)):
            yield self.parse(view[:size])
            view = view[size:]
        self._parts = [bytes(view)] if view else []
        self._held, self._wanted = len(view), size

    def parse(self, frame: Payload) -> tuple[T, memoryview]:
        """The header and payload of exactly one frame."""
        view = memoryview(frame)
        if len(view) != self._size(view):
            raise ProtocolError("a frame's length does not match its prefix")
        end = _PREFIX.size + _PREFIX.unpack_from(view)[1]
        try:
            return self._unpack(view[_PREFIX.size : end]), view[end:]
        except ValueError as error:
            raise ProtocolError(f"a frame's header is malformed ({str(error)[:100]})") from None

    def _size(self, view: memoryview) -> int:
        """The bytes needed to go on: those of the next frame, or else those of its prefix."""
        if len(view) < _PREFIX.size:
            return _PREFIX.size
        length, header = _PREFIX.unpack_from(view)
        if length > self.limit:
            raise ProtocolError(f"a frame of {length} bytes is over the limit of {self.limit}")
        if not 0 < header <= min(MAX_HEADER, length - 2):
            raise ProtocolError(f"a frame of {length} bytes claims a header of {header}")
        return int(length) + 4


def to_micros(seconds: float) -> int:
    return round(seconds * 1e6)
