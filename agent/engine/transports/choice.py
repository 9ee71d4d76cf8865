"""Which of a connection's two transports carries its data.

A connection begins as a stream, which also carries its reports for as long as it lasts. If the
receiver has given keys for datagrams, a small one is sent. Once that has made the round trip, a
train of large ones finds the size that the path passes (RFC 8899) and gives a first idea of its
rate. Then data moves to datagrams.

It moves back when datagrams stop while the stream still answers, or when only small ones get
through. Datagrams are then tried again, at growing intervals. It also moves back while a clean path
carries so much that the kernel's TCP does it far more cheaply. No move loses anything: whatever the
transport that was left behind does not deliver soon is sent again.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from anabranch.agent.engine.batches import Holder, Run
from anabranch.agent.engine.life import Event, Life
from anabranch.agent.engine.transports.base import Receipt, Transport
from anabranch.agent.engine.transports.black_hole import BlackHole
from anabranch.agent.engine.transports.datagram import DatagramTransport
from anabranch.agent.engine.transports.stream import StreamTransport
from anabranch.datagrams import BASE_SIZE, LARGEST_SIZE
from anabranch.frames import Ping

# Bytes of UDP payload that IPv6 and IPv4 leave of common MTUs: 1280, 1358, 1400, 1428 and 1450.
SIZES = (BASE_SIZE, 1232, 1252, 1310, 1330, 1352, 1372, 1400, 1422, LARGEST_SIZE)
TRAIN = 7  # datagrams of the largest size, sent together to show a rate
RETRIES = (0.25, 60.0)  # seconds between tries of datagrams: at first, and at most
SIZE_RETRIES = (1.0, 600.0)  # likewise for a larger size; the last is RFC 8899's
TRUSTED_AFTER = 30.0  # seconds on datagrams after which an earlier failure is forgotten
# Seconds between pings on a stream that carries no data: a balancer or a relay closes an idle one.
STREAM_AT_REST, STREAM_WHILE_BUSY = 25.0, 3.0
BUSY = 30_000  # bytes since the last such ping: beside them, the next costs under 1%
STREAM_PATIENCE = 1.0  # seconds, plus some round trips, before such a ping is overdue
FAST = 12.5e6  # bytes a second: from 100 Mbit/s, datagrams take a large part of a core
FAST_SAMPLE, FAST_FOR = 0.05, 2.0  # seconds over which that is judged, going up and going down
CLEAN = 0.001  # the share of lost packets below which TCP keeps up


class Choice:
    """`only` keeps data off the stream, as `transport=udp` asks."""

    def __init__(
        self,
        path: Holder,
        life: Life,
        stream: StreamTransport,
        largest: int,
        only: bool,
        now: float,
    ) -> None:
        self.stream = stream
        self.datagrams = DatagramTransport(stream.meter)
        self.current: Transport[Any, Any] = stream
        self.wake = now  # when `review` should next be called
        self.only = only
        self._path, self._life, self._meter = path, life, stream.meter
        self._sizes = [size for size in SIZES if size <= largest]
        self._works = False  # datagrams of `datagrams.size` are known to pass
        self._hole = BlackHole()
        self._probes: dict[Run, int] = {}  # those in flight, and their sizes
        self._passed: list[tuple[int, float]] = []  # the sizes and arrivals of those that came
        self._probing: Sequence[int] = ()
        self._next_probes: Sequence[int] = (0,)
        self._probe_at, self._pause = math.inf, RETRIES[0]
        self._moved = now
        self._left_behind = math.inf  # when what the other transport has in flight is given up
        self._stream_pinged, self._written_by_then = now, 0
        self._stream_answered = -math.inf
        self._fast_until = -math.inf
        self._sample_began, self._sample_from = now, 0

    def hurry(self, now: float) -> None:
        """There is a fresh socket, so datagrams are worth trying at once."""
        if self._sizes and not self._works and not self._probes:
            self.wake = self._probe_at = now

    def review(self, ping: Ping, due: float, now: float) -> list[Run]:
        """Send what probes are due, and choose. Returns the runs that must be sent again.

        `due` is when the path's oldest frame becomes overdue.
        """
        stranded: list[Run] = []
        if self.current is self.datagrams and self._failed(ping, due, now):
            stranded = self.datagrams.abandon()
            if now - self._moved > TRUSTED_AFTER:
                self._pause = RETRIES[0]
            self._works, self._hole = False, BlackHole()
            self.datagrams.resize(BASE_SIZE)
            self._probes.clear()
            self._retry((0,), now)
        if now >= self._probe_at:
            stranded += self._probe(ping, now)
        wanted = self.datagrams if self._works and now >= self._fast_until else self.stream
        other = self.stream if wanted is self.datagrams else self.datagrams
        if wanted is not self.current:
            self.current, self._moved = wanted, now
            self._left_behind = now + self._patience(0.1)
            self._life.on(Event.STREAM_ACKED)
        if now >= self._left_behind:
            self._left_behind = math.inf
            stranded += other.abandon()
        self.wake = min(self._probe_at, self._left_behind, self._watch_stream(ping, now))
        if not self._life.up and self.current is self.datagrams:
            self.wake = min(self.wake, now + FAST_SAMPLE)
        return stranded

    def take(self, transport: Transport[Any, Any], receipt: Receipt, now: float) -> None:
        """Note what an ack says of probes and pings."""
        self._sample(now)
        if transport is self.datagrams and self._hole.take(receipt, self._meter.srtt):
            self.wake = now
        if self.current is self.datagrams and not self.stream.flights:
            self.wake = min(self.wake, self._stream_due)
        if transport is self.stream:
            if receipt.delivered and not self.stream.flights and self.current is not transport:
                self._stream_answered = self.wake = now
                self._life.on(Event.STREAM_ACKED)
        elif self._probes:
            for run in receipt.delivered:
                if run in self._probes:
                    self._passed.append((self._probes.pop(run), run.arrived))
            for run in receipt.lost:
                self._probes.pop(run, None)
            if not self._probes:
                self._conclude(now)

    def challenged(self, ping: Ping, now: float) -> None:
        """The receiver sees a new address: prove it, and find out whether the stream survived."""
        self.datagrams.write(self._run(now), ping, b"")
        self.wake = now
        if self.current is self.datagrams and not self.stream.flights:
            self._ping_stream(ping, now)

    def expect_report(self) -> None:
        """The send will wait for the stream, so it is checked as soon as a busy one would be."""
        self._written_by_then = -BUSY - 1
        self.wake = min(self.wake, self._stream_due)

    # Probing

    def _probe(self, ping: Ping, now: float) -> list[Run]:
        """Returns the runs that were given up along with probes."""
        if self._probes:  # the small one at the end has not come back
            self._probes.clear()
            self._conclude(now)
            return [] if self.current is self.datagrams else self.datagrams.abandon()
        self._probing, self._passed = self._next_probes, []
        for size in (*filter(None, self._probing), 0):
            self._probes[run := self._run(now)] = size
            self.datagrams.probe(run, ping, size)
        self._probe_at = now + self._patience(0.3)
        return []

    def _conclude(self, now: float) -> None:
        sizes, largest = self._sizes, self._sizes[-1]
        large = [(size, arrival) for size, arrival in self._passed if size]
        self.wake = self._probe_at = now
        if large:
            self._found(large)
        if not any(self._probing):
            # A stream that has carried data has shown the rate, and a slow link needs the room.
            self._next_probes = [largest] * (2 if self.stream.written else TRAIN)
            if not self._passed:
                self._retry((0,), now)
        elif self._works and self.datagrams.size == largest:
            self._probe_at = math.inf
        elif self._works:
            larger = next(size for size in sizes if size > self.datagrams.size)
            self._retry((larger, largest), now)
        elif self._passed and self._probing[0] == largest > BASE_SIZE:
            self._next_probes = [BASE_SIZE, *sizes[:-1]]
        else:
            self._retry((0,), now)

    def _found(self, large: list[tuple[int, float]]) -> None:
        self.datagrams.resize(max(self.datagrams.size, *(size for size, _ in large)))
        gaps = [after[1] - before[1] for before, after in itertools.pairwise(large)]
        if not self._works and 0 < (seconds := sum(gaps)) < math.inf:
            if max(gaps) > 2 * seconds / len(gaps):  # a wait for a grant, more than for the link
                seconds -= max(gaps) / 2
            self._meter.suggest(sum(size for size, _ in large[1:]), seconds)
        self._works = True

    def _retry(self, sizes: Sequence[int], now: float) -> None:
        least, most = SIZE_RETRIES if self._works else RETRIES
        pause = min(max(self._pause, least), most)
        self._next_probes, self._probe_at, self._pause = sizes, now + pause, 2 * pause

    # Watching

    def _failed(self, ping: Ping, due: float, now: float) -> bool:
        if self._life.up:  # pings are answered; are packets too?
            return self._hole.found
        if self._stream_answered < due:
            if not self.stream.flights:
                self._ping_stream(ping, now)
            return False
        # After an outage the stream may be the first to answer, so datagrams get a last chance.
        if self.datagrams.flights[-1].sent < self._stream_answered:
            self.datagrams.write(self._run(now), ping, b"")
        return now > self._stream_answered + self._patience(0.05)

    def _watch_stream(self, ping: Ping, now: float) -> float:
        """Keep a stream that carries no data alive. Returns when to look again."""
        if self.current is self.stream:
            return math.inf
        if self.stream.flights:
            overdue = self.stream.flights[0].sent + self._patience(STREAM_PATIENCE)
            if now < overdue:
                return overdue
            self._life.on(Event.STREAM_OVERDUE)
            return math.inf
        due = self._stream_due
        if now < due:
            return due
        self._ping_stream(ping, now)
        return now + self._patience(STREAM_PATIENCE)

    @property
    def _stream_due(self) -> float:
        busy = self.datagrams.written - self._written_by_then > BUSY
        return self._stream_pinged + (STREAM_WHILE_BUSY if busy else STREAM_AT_REST)

    def _ping_stream(self, ping: Ping, now: float) -> None:
        self._stream_pinged, self._written_by_then = now, self.datagrams.written
        self.stream.write(self._run(now), ping, b"")

    def _sample(self, now: float) -> None:
        written = self.stream.written + self.datagrams.written
        rate = (written - self._sample_from) / max(now - self._sample_began, FAST_SAMPLE)
        if now < self._sample_began + FAST_SAMPLE and rate < FAST:
            return
        self._sample_began, self._sample_from = now, written
        enough = FAST / 2 if now < self._fast_until else FAST
        if rate > enough and self.datagrams.loss < CLEAN and not self.only:
            self._fast_until = now + FAST_FOR
        if (now < self._fast_until) != (self._works and self.current is self.stream):
            self.wake = now

    def _patience(self, seconds: float) -> float:
        return seconds + 2 * self._meter.srtt

    def _run(self, now: float) -> Run:
        run = Run(self._path, None, 0, 0, 0)
        run.sent, run.promised = now, now + self._meter.usual_rtt
        return run
