"""One path as the controller sees it: its queue, what it has in flight, and when that will land.

Packets that the policy gives to a path wait in its queue, where they can still be taken back.
They are written as the path's transport and quota make room. Each run is promised a time when it
is written, from the path's rate and round trip. `forecast` revises those times as acks come or fail
to come, and a run that falls behind its promise is a candidate for rescue.

Predictions are times at which an ack is expected. The bytes arrive half a round trip before that.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

from anabranch.agent.driver.route import Tier
from anabranch.agent.engine.batches import Entry, Run
from anabranch.agent.engine.life import Event, Life
from anabranch.agent.engine.meter import Meter
from anabranch.agent.engine.quota import Quota
from anabranch.agent.engine.transports.base import Receipt, Transport
from anabranch.agent.engine.transports.choice import Choice
from anabranch.agent.engine.transports.stream import StreamTransport
from anabranch.agent.policy import ChunkTime, PathView
from anabranch.frames import Data, Payload, Ping
from anabranch.limits import PACKET_SIZE, URGENT

MAX_FLIGHTS = 4096  # frames in flight, however small they are
TOLERANCE = 0.01  # seconds that an ack may be late, beyond the path's jitter, and not be overdue
STALL_FACTOR = 3.0  # times its length so far that a stall is expected to go on; the tail is long
IDLE = 1e-4  # seconds of predicted queue that count as none
DRAINED = 0.7  # of rate × round trip in flight, below which there is surely no queue
DRAIN_AFTER = 9.0  # seconds with no RTT probe, after which a path pauses until its queue is empty


class Path:
    def __init__(
        self, index: int, name: str, tier: Tier, rate_limit: float | None, life: Life
    ) -> None:
        self.index = index
        self.name = name
        self.tier = tier
        self.life = life
        self.meter = Meter()
        self.quota = Quota(rate_limit)
        self.stream = StreamTransport(self.meter)  # of its present connection
        self.choice: Choice | None = None  # if that may carry datagrams too
        self.transport: Transport[Any, Any] = self.stream  # the one that carries its data
        self.flights = self.transport.flights
        self.scattered_loss = 0.0
        self.needs_datagrams = False  # it must carry no data on its stream
        self.fresh = True  # none of its connections has ended in this epoch
        self.dropped_data = False  # a connection ended with data in flight, and none got by since
        self.queue: deque[Run] = deque()
        self.queued = 0  # bytes
        self.last_data = -math.inf  # when it was last given packets
        self.last_ping = -math.inf
        self.last_rtt_probe = math.inf  # the latest ping that met no queue
        self._chunk_size, self._chunk_time = 0, 0.0  # of the chunk being acknowledged
        # As of the latest `forecast`, and what has been written since:
        self.rate = self._link_rate = self.meter.rate  # to plan with, and to predict acks with
        self._penalty = 0.0  # seconds
        self.room = 0  # bytes
        self.due = math.inf  # when the oldest frame in flight becomes overdue
        self._next_ack = 0.0
        self._burst = 0.0, 0  # when a run last found the link idle, and the bytes before it
        self._free = 0.0  # when the ack of an empty frame written now would come

    @property
    def in_flight(self) -> int:
        return self.transport.in_flight

    @property
    def transports(self) -> tuple[Transport[Any, Any], ...]:
        return (self.stream, self.choice.datagrams) if self.choice else (self.stream,)

    @property
    def carries(self) -> bool:
        """Whether it can be given packets."""
        # A socket that is blocked with nothing in flight would never be found overdue.
        if not self.life.up or (self.transport.blocked and not self.flights):
            return False
        return not self.needs_datagrams or not self.transport.reliable

    # Connecting

    def connect(self, hello_sent: float, welcome_clock: float, now: float) -> None:
        self.meter.restart(hello_sent, welcome_clock, now)
        self.life.welcomed(now - hello_sent, now)
        self.last_ping, self.last_rtt_probe = -math.inf, now
        self.forecast(now)

    def disconnect(self, now: float) -> list[Entry]:
        """Forget the connection, and return the batches that were counting on it."""
        if self.life.silent and self.in_flight:
            # It must earn its share again: it may be a path that passes only small packets.
            self.meter.carried(0, max(now - self.life.heard, 1.0))
        self.dropped_data |= self.in_flight > 0
        self.fresh = False
        self.life.on(Event.CLOSED)
        runs = [run for transport in self.transports for run in transport.abandon()]
        self.stream, self.choice = StreamTransport(self.meter), None
        self._carry_on(self.stream)
        return release(runs) + self.give_back_queue()

    def review(self, ping: Ping, now: float) -> list[Entry]:
        """Let its `choice` act, and return the batches that have lost packets by that."""
        assert self.choice is not None
        stranded = self.choice.review(ping, self.due, now)
        if self.choice.current is not self.transport:
            if self.life.silent and not self.choice.current.flights:
                self.life.acked(-math.inf, now)  # it is the stream's answer that has moved it there
            self._carry_on(self.choice.current)
        return release(stranded)

    def _carry_on(self, transport: Transport[Any, Any]) -> None:
        self.transport, self.flights = transport, transport.flights
        self._chunk_size, self._chunk_time = 0, 0.0

    # Predicting

    def forecast(self, now: float, backlog: float = 0.0, alone: bool = True) -> None:
        """Revise the predictions and the room. The arguments are `Transport.room`'s."""
        meter, quota, transport = self.meter, self.quota, self.transport
        rtt = meter.usual_rtt
        rate = self._link_rate = min(meter.rate, quota.limit)
        ceiling, self._penalty = transport.outlook(now)
        self.rate = min(rate, ceiling)
        self.scattered_loss = transport.scattered_loss
        self._free = max(now, quota.paced_until) + rtt
        self.due = math.inf
        if self.flights:
            head = self.flights[0]
            expected = max(head.sent + rtt, self.life.heard) + head.size / rate
            self.due = expected + TOLERANCE + meter.jitter
            self._next_ack = max(expected, now, now + (now - self.due) * STALL_FACTOR)
            self._free = max(self._free, self.ack_time(self.flights[-1]))
        if transport.blocked or len(self.flights) >= MAX_FLIGHTS or self._draining(now):
            self.room = 0
        else:
            queued = self._free - rtt - now
            self.room = min(transport.room(rate, queued, backlog, alone, now), quota.room(now))

    def ack_time(self, run: Run) -> float:
        """When the ack of a run in flight is expected now."""
        if not self.flights or run.sent < self.flights[0].sent:
            return run.promised  # it is on the transport that the path has just left
        head, rate = self.flights[0], self._link_rate
        # It waits for all before it, and for those that were written since the link was last idle.
        began, before = (
            self._burst if head.end <= self._burst[1] < run.end else (run.sent, run.end - run.size)
        )
        return max(
            self._next_ack + (run.end - head.end) / rate,
            max(began + (run.end - before) / rate, run.sent + run.size / rate)
            + self.meter.usual_rtt,
        )

    def arrival(self, size: int) -> float:
        """When `size` bytes that jumped the queue would have arrived."""
        return self._free - self.meter.way_back + self._penalty + size / self.rate

    def view(self, now: float) -> PathView:
        return PathView(
            self.index,
            self.name,
            self.rate,
            self.meter.rtt,
            self.in_flight + self.queued,
            self.arrival(self.queued) - now,
            max(self.room - self.queued, 0),
            self.meter.srtt,
            self.meter.rtt_variation,
            self.transport.loss,
            int(self.transport.window),
        )

    def has_spare(self, size: int) -> bool:
        """Whether a few more packets may follow the last at once, a little beyond its room."""
        transport, quota = self.transport, self.quota
        within = transport.in_flight < transport.window and size < quota.credit - quota.packet
        return self.room > 0 or (within and quota.limit == math.inf and not transport.blocked)

    def leave_room(self, queue: float, now: float) -> float:
        """Cut the room down, so that at most `queue` seconds of work wait for the link.

        Returns when the link's queue will have emptied, if nothing more is written.
        """
        empty = self._free - self.meter.usual_rtt
        packets = (now + queue - empty - self._penalty) * self.rate // PACKET_SIZE
        if empty <= now + IDLE and queue > self._penalty:
            packets = max(packets, 1)
        self.room = min(self.room, int(packets) * self.transport.packet_size)
        return empty + max(self.room, 0) / self._link_rate

    def drained(self, now: float) -> bool:
        """Whether a ping would meet no queue: all has left, and the rest is in the air."""
        rtt = self.meter.usual_rtt
        return not self.flights or (
            self.flights[-1].promised < now + rtt
            and self.in_flight <= DRAINED * self._link_rate * rtt
        )

    def _draining(self, now: float) -> bool:
        return now - self.last_rtt_probe > DRAIN_AFTER and not self.drained(now)

    # Writing

    def enqueue(self, entry: Entry, first: int, count: int) -> None:
        run = entry.new_run(self, first, count)
        self.queue.append(run)
        self.queued += run.size

    def withdraw(self, run: Run) -> None:
        """Forget a run, unless it has been written."""
        if run.sent == math.inf:
            self.queued -= run.size
            self.queue.remove(run)

    def give_back_queue(self) -> list[Entry]:
        """Empty the queue, and return the batches that it held."""
        self.queued = 0
        queue, self.queue = self.queue, deque()
        return release(queue)

    def drain_queue(self, now: float) -> None:
        """Write from the queue while there is room."""
        while self.queue and self.room > 0:
            run = self.queue[0]
            entry = run.entry
            assert entry is not None
            count = self._frame_packets(entry)
            if count >= run.count or run.size <= min(self.room, self.transport.last_frame):
                self.queue.popleft()
            else:
                run = run.split(count)
            self.queued -= run.size
            self._write_packets(run, entry, now)

    def write_now(self, entry: Entry, first: int, count: int, now: float) -> int:
        """Write one frame of these packets, ahead of the queue. Returns how many it held."""
        count = min(count, self._frame_packets(entry))
        run = entry.new_run(self, first, count)
        run.rescue = True
        self._write_packets(run, entry, now)
        return count

    def ping(self, header: Ping, now: float) -> None:
        run = Run(self, None, 0, 0, 0)
        self.last_ping = now
        if self.drained(now):
            run.times_rtt, self.last_rtt_probe = True, now
        self._write(run, header, b"", now)

    def _frame_packets(self, entry: Entry) -> int:
        return max(min(self.transport.frame, self.room + PACKET_SIZE) // entry.packet_size, 1)

    def _write_packets(self, run: Run, entry: Entry, now: float) -> None:
        entry.sent = True
        self.last_data = now
        header = Data(entry.number, entry.size, run.first, entry.packet_size, entry.lane)
        self._write(run, header, entry.payload(run.first, run.count), now)

    def _write(self, run: Run, header: Data | Ping, payload: Payload, now: float) -> None:
        self.room -= run.size
        if self._free <= now + self.meter.usual_rtt + IDLE:
            self._burst = now, self.transport.written
        self._free += run.size / self._link_rate
        run.sent, run.promised = now, self._free
        if not self.flights:
            self._next_ack = self._free
            self.due = self._free + TOLERANCE + self.meter.jitter
        self.transport.write(run, header, payload)
        self.quota.spend(run.size, self.transport.wire_size(run.written), now)

    # Hearing back

    def take(self, receipt: Receipt, now: float) -> list[ChunkTime]:
        """Note what an ack has settled, and return the chunks that it completes."""
        runs = receipt.delivered
        if not runs:
            return []
        self.life.acked(runs[-1].sent, now)
        if not (size := sum([run.size for run in runs])):
            return []
        self.dropped_data = False
        return self._time_chunks(runs, receipt.seconds / size or 1 / self.rate, now)

    def _time_chunks(
        self, runs: Sequence[Run], seconds_a_byte: float, now: float
    ) -> list[ChunkTime]:
        chunks = []
        following = [*runs[1:], self.flights[0] if self.flights else None]
        for run, after in zip(runs, following, strict=True):
            if (entry := run.entry) is None or entry.lane != URGENT:
                continue
            size, seconds = run.size, run.size * seconds_a_byte
            if not run.rescue:
                size = self._chunk_size = self._chunk_size + size
                seconds = self._chunk_time = self._chunk_time + seconds
                # The rest of a chunk is never written if its batch was whole without it.
                if not (run.closes or (entry.settled and (not after or after.entry is not entry))):
                    continue
                self._chunk_size, self._chunk_time = 0, 0.0
            packets = size / PACKET_SIZE
            chunks.append(
                ChunkTime(self.index, entry.number, size, packets, seconds, now, run.rescue)
            )
        return chunks


def release(runs: Iterable[Run]) -> list[Entry]:
    """Stop counting on runs, and return the batches that still need their packets."""
    entries = []
    for run in runs:
        if run.entry is not None and not run.entry.settled:
            run.entry.runs.remove(run)
            entries.append(run.entry)
    return entries
