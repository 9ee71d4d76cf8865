"""Takes one connection's datagrams, and decides what to acknowledge and when. No I/O and no clock.

Datagrams are numbered in the order of sending. An ack says which of the latest numbers are missing,
and the agent takes each of those as lost at once. So it is this side that allows for reordering,
which it can see directly: once a datagram has turned up late, acks stop short of any newer gap
until that gap is older than the lateness seen (as RACK does, RFC 8985).

Every ack repeats what the ones before it said, so a lost ack costs nothing.
"""

import math
from collections import deque
from collections.abc import Sequence

from msgspec.structs import replace

from anabranch.datagrams import MAX_SPAN, Body, DatagramAck, asks_for_ack, pack_ages, parse_bodies
from anabranch.errors import ProtocolError
from anabranch.frames import Data, Ping, to_micros
from anabranch.limits import MAX_BATCH
from anabranch.receiver.sends.acking import Intake

LEAST_SPAN = 256  # datagrams that an ack describes: some ten acks' worth, on most links
MOST_TIMED = 256  # datagrams whose arrival times one ack carries
MOST_PATIENCE = 0.1  # seconds that a gap may be given to fill by itself
PATIENCE_MEMORY = 30.0  # seconds in which that falls by two thirds, with nothing reordered
MOST_GAPS = 64  # that are remembered, to tell how late a datagram is
MOST_PARTS = MAX_BATCH  # bytes of unfinished packets that are kept; the oldest make way
PART_COST = 100  # bytes that a part counts beyond its own, which bounds their number

_MASK = (1 << 2 * MAX_SPAN) - 1


class DatagramAcker:
    def __init__(self, intake: Intake) -> None:
        self.due = math.inf  # when `ack` should next be called
        self.echo = b""  # the latest challenge that the agent has echoed
        self.received = self.lost = 0  # datagrams
        self._intake = intake
        self._parts = _Parts(intake)
        self._top = 0  # one more than the highest number so far
        self._missing = 0  # bit i stands for the number `_top - 1 - i`
        self._arrivals: list[float] = []  # of the numbers up to `_top` that no ack has covered
        self._gaps: deque[tuple[int, int, float]] = deque(maxlen=MOST_GAPS)  # from, to, and when
        self._patience, self._reordered_at = 0.0, 0.0

    def receive(self, datagrams: Sequence[tuple[int, bytes, float]]) -> None:
        """Take the numbers, bodies and arrival times of datagrams that are authentic and new.

        Raises `ProtocolError` if one is malformed.
        """
        for body in parse_bodies([data for _, data, _ in datagrams]):
            self._take(body)
        self.received += len(datagrams)
        for number, data, arrival in datagrams:
            if number < self._top:
                self._came_late(number, arrival)
                continue
            if number > self._top:
                self._note_gap(number, arrival)
            if self._missing:
                self._missing = self._missing << 1 & _MASK
            self._top = number + 1
            self._arrivals.append(arrival)
            if asks_for_ack(data):
                self.due = arrival
        if len(self._arrivals) >= MOST_TIMED // 2:
            del self._arrivals[:-MAX_SPAN]
            self.due = min(self.due, self._arrivals[-1])

    def ack(self, now: float) -> DatagramAck | None:
        """The ack to send now, unless all that it could say must wait for a gap."""
        through, self.due = self._settled(now)
        held = self._top - through
        if (fresh := len(self._arrivals) - held) <= 0:
            return None
        arrivals, self._arrivals = self._arrivals[:fresh], self._arrivals[fresh:]
        span = min(max(LEAST_SPAN, 4 * fresh), MAX_SPAN, through)
        missing = self._missing >> held & (1 << span) - 1
        last = max(arrivals)
        return DatagramAck(
            through,
            to_micros(last),
            span,
            missing.to_bytes((missing.bit_length() + 7) // 8),
            pack_ages([last - arrival for arrival in arrivals[-MOST_TIMED:]]),
            *self._intake.marks(),
            dropped_parts=self._parts.dropped,
        )

    def _settled(self, now: float) -> tuple[int, float]:
        """The number below which gaps are losses, and when the first gap above it will be one."""
        if self._patience:
            patience = self._patience * math.exp((self._reordered_at - now) / PATIENCE_MEMORY)
            for start, end, seen in self._gaps:
                if seen + patience > now and self._top - start < MAX_SPAN:
                    gap = self._missing >> self._top - end & (1 << end - start) - 1
                    if gap:
                        return end - gap.bit_length(), seen + patience
        return self._top, math.inf

    def _note_gap(self, number: int, arrival: float) -> None:
        self._gaps.append((self._top, number, arrival))
        self.lost += number - self._top
        gap = min(number - self._top, 2 * MAX_SPAN)
        self._missing = (self._missing << gap | (1 << gap) - 1) & _MASK
        self._arrivals += [arrival] * gap
        del self._arrivals[:-MAX_SPAN]
        self.due = arrival

    def _came_late(self, number: int, arrival: float) -> None:
        if (bit := self._top - 1 - number) < 2 * MAX_SPAN:
            self._missing &= ~(1 << bit)
        self.lost -= 1
        for start, end, seen in self._gaps:
            if start <= number < end:
                kept = self._patience * math.exp((self._reordered_at - arrival) / PATIENCE_MEMORY)
                self._patience = min(max(kept, 1.25 * (arrival - seen)), MOST_PATIENCE)
                self._reordered_at = arrival
        if self._arrivals:
            self.due = arrival

    def _take(self, body: Body) -> None:
        frame = body.frame
        if isinstance(frame, Ping):
            self.echo = frame.echo or self.echo
            self._intake.take(frame, b"")
            return
        # Of all numbers with these lowest 32 bits, it is the one nearest to the window.
        whole = self._intake.windows[frame.lane].whole
        if (batch := whole + (frame.batch - whole + 2**31) % 2**32 - 2**31) != frame.batch:
            frame = replace(frame, batch=batch)
        if batch < whole:
            return
        if body.parts == 1:
            self._intake.take(frame, body.payload)
        elif (packet := self._parts.add(frame, body)) is not None:
            if len(packet) > frame.packet_size:
                raise ProtocolError("a datagram holds more than one packet")
            self._intake.take(frame, packet)


class _Parts:
    """Packets that come in several datagrams. Parts are kept when a packet is sent again."""

    def __init__(self, intake: Intake) -> None:
        self.dropped = False  # some, to stay within the limit
        self._windows = intake.windows
        self._packets: dict[tuple[Data, int], dict[int, bytes]] = {}  # the last to grow is last
        self._size = 0

    def add(self, frame: Data, body: Body) -> bytes | None:
        """The packet, if this part completes it."""
        self._forget_needless()
        key = frame, body.parts
        parts = self._packets[key] = self._packets.pop(key, {})
        if body.part not in parts:
            parts[body.part] = body.payload
            self._size += len(body.payload) + PART_COST
        if len(parts) == body.parts:
            self._forget(key)
            return b"".join([parts[part] for part in range(body.parts)])
        while self._size > MOST_PARTS:
            self.dropped = True
            self._forget(next(iter(self._packets)))
        return None

    def _forget_needless(self) -> None:
        """Parity or another path may have made a batch whole without these."""
        while key := next(iter(self._packets), None):
            if key[0].batch >= self._windows[key[0].lane].whole:
                return
            self._forget(key)

    def _forget(self, key: tuple[Data, int]) -> None:
        self._size -= sum(len(part) + PART_COST for part in self._packets.pop(key).values())
