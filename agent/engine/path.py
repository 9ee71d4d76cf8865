"""One path as the controller sees it: its queue, what it has in flight, and when that will land.

Predictions are times at which an ack is expected. The bytes arrive half a round trip before that.
"""

import math
from collections import deque

from anabranch.agent.engine.knobs import K
from anabranch.agent.engine.ledger import Entry, Run
from anabranch.agent.engine.liveness import Liveness
from anabranch.agent.engine.meter import Meter
from anabranch.agent.policy import ChunkTime, PathView
from anabranch.agent.route import Tier
from anabranch.errors import ProtocolError
from anabranch.frames import Data, Payload, Ping
from anabranch.limits import PACKET_SIZE

MAX_BURST = 1024 * 1024  # bytes written to a path in one step, and so the most in one frame
MAX_FRAME_DATA = 512 * 1024  # bytes; larger frames save nothing more
MAX_FLIGHTS = 4096  # frames in flight, however small they are
LIMIT_BURST = 0.05  # seconds' worth of a rate limit that may go out at once

Frame = tuple[Data | Ping, Payload]


class Path:
    def __init__(
        self, index: int, name: str, tier: Tier, rate_limit: float | None, *, windows: bool
    ) -> None:
        self.index = index
        self.name = name
        self.tier = tier
        self.meter = Meter(steady_route=not windows)
        self.life = Liveness()
        self.blocked = False  # its socket takes no more
        self.credit = math.inf  # bytes that its cap still allows
        self.outbox: list[Frame] = []
        self.queue: deque[Run] = deque()
        self.queued = 0  # bytes
        self.flights: deque[Run] = deque()
        self.written = 0  # bytes
        self.delivered = 0  # bytes
        self.last_data = -math.inf  # when it was last given packets
        self._windows = windows
        self.limit = rate_limit or math.inf
        self._paced_until = -math.inf
        self._frames_acked = 0
        self._sounding: Run | None = None  # the latest ping that met no queue
        self._chunk_size = 0
        self._chunk_time = 0.0
        # The forecast, as of the latest call of `forecast`:
        self.rate = min(self.meter.rate, self.limit)
        self.due = math.inf  # when the oldest frame in flight should be acknowledged
        self.overdue = 0.0  # seconds by which that has passed, beyond the path's usual jitter
        self.room = 0  # bytes
        self.window = 0.0  # bytes
        self._next_ack = 0.0
        self._target = K.target
        self._free = 0.0  # when the ack of an empty frame written now would come

    def forecast(self, now: float, backlog: float = 0.0) -> None:
        meter = self.meter
        self._target = min(K.target, max(meter.usual_rtt, backlog * K.bshare, K.least_target))
        rate = self.rate = min(meter.rate, self.limit)
        self._free = max(now, self._paced_until) + meter.usual_rtt
        self.due, self.overdue = math.inf, 0.0
        if self.flights:
            head = self.flights[0]
            expected = max(head.sent + meter.usual_rtt, self.life.heard) + head.size / rate
            self.due = expected + K.tolerance + K.tol_jitter * meter.jitter
            self.overdue = max(now - self.due, 0.0)
            self._next_ack = max(expected, now + self.overdue * K.stall)
            self._free = max(self._free, self.ack_time(self.flights[-1]))
        self.room = self._room(now)

    def ack_time(self, run: Run) -> float:
        """When the ack of a run in flight is expected now."""
        return max(
            self._next_ack + (run.end - self.flights[0].end) / self.rate,
            run.sent + self.meter.usual_rtt + run.size / self.rate,
        )

    def arrival(self, size: int) -> float:
        """When `size` bytes that jumped the queue would have arrived."""
        return self._free - self.meter.usual_rtt / 2 + size / self.rate

    def view(self, now: float) -> PathView:
        return PathView(
            self.index,
            self.name,
            self.rate,
            self.meter.rtt,
            self.written - self.delivered + self.queued,
            self.arrival(self.queued) - now + K.risk * self.meter.jitter,
            max(self.room - self.queued, 0),
        )

    def paced_until(self) -> float:
        """When its rate limit lets it write again."""
        return self._paced_until

    def _room(self, now: float) -> int:
        if not self._windows:
            return 1 << 60
        if self.blocked or len(self.flights) >= MAX_FLIGHTS or now < self._paced_until:
            return 0
        meter = self.meter
        if self.life.wants_drain(now) and not self.drained(now):
            return 0
        rate = max(self.rate, min(meter.usual_rate, self.limit) * K.win_slow)
        window = self.window = K.gain * rate * (meter.usual_rtt + self._target + K.win_jitter * meter.jitter)
        room = max(window, K.min_window * PACKET_SIZE) - self.written + self.delivered
        if room <= 0:
            return 0
        # Whole frames only, or every short frame's ack would make room for another short frame.
        frame = self._frame_size()
        room = math.ceil(room / frame) * frame
        return max(
            int(min(room, self.limit * LIMIT_BURST + PACKET_SIZE, MAX_BURST, self.credit)), 0
        )

    def enqueue(self, entry: Entry, first: int, count: int) -> None:
        run = Run(self, entry, first, count, entry.size_of(first, count))
        entry.runs.append(run)
        self.queue.append(run)
        self.queued += run.size

    def withdraw(self, run: Run) -> None:
        """Forget a run, unless it has been written."""
        if run.sent == math.inf:
            self.queued -= run.size
            self.queue.remove(run)

    def drain_queue(self, now: float) -> None:
        """Write from the queue while there is room."""
        while self.queue and self.room > 0:
            run = self.queue[0]
            entry = run.entry
            assert entry is not None
            count = min(run.count, self._frame_packets(entry))
            if count == run.count:
                self.queue.popleft()
                self.queued -= run.size
            else:
                rest, run = run, Run(self, entry, run.first, count, count * entry.packet_size)
                run.closes = False
                entry.runs.append(run)
                rest.first += count
                rest.count -= count
                rest.size -= run.size
                self.queued -= run.size
            self._write_packets(run, entry, now)

    def write_now(self, entry: Entry, first: int, count: int, now: float) -> int:
        """Write one frame of these packets, ahead of the queue. Returns how many it held."""
        count = min(count, self._frame_packets(entry))
        run = Run(self, entry, first, count, entry.size_of(first, count))
        entry.runs.append(run)
        self._write_packets(run, entry, now)
        return count

    def ping(self, header: Ping, padding: int, now: float) -> None:
        run, unqueued = Run(self, None, 0, 0, padding), self.drained(now)
        if unqueued:
            self._sounding = run
        self.life.pinged(now, unqueued=unqueued)
        self._write(run, (header, bytes(padding)), now)

    def drained(self, now: float) -> bool:
        """Whether a ping would meet no queue: all has left, and the rest is in the air."""
        rtt = self.meter.usual_rtt
        return not self.flights or (
            self.flights[-1].promised < now + rtt
            and self.written - self.delivered <= 0.7 * self.rate * rtt
        )

    def _frame_size(self) -> int:
        return (
            max(
                int(min(self.rate * min(K.frame, self._target * K.fshare), MAX_FRAME_DATA))
                // PACKET_SIZE,
                1,
            )
            * PACKET_SIZE
        )

    def _frame_packets(self, entry: Entry) -> int:
        size = min(self._frame_size(), self.room + PACKET_SIZE) if self._windows else MAX_BURST
        return max(size // entry.packet_size, 1)

    def _write_packets(self, run: Run, entry: Entry, now: float) -> None:
        entry.sent = True
        self.last_data = now
        header = Data(entry.number, entry.size, run.first, entry.packet_size)
        self._write(run, (header, entry.payload(run.first, run.count)), now)

    def _write(self, run: Run, frame: Frame, now: float) -> None:
        self.written += run.size
        self.credit -= run.size
        self.room -= run.size
        self._free += run.size / self.rate
        if self.limit < math.inf:
            self._paced_until = max(self._paced_until, now - LIMIT_BURST) + run.size / self.limit
        run.sent, run.end, run.promised = now, self.written, self._free
        if not self.flights:
            self._next_ack = self._free
            self.due = self._free + K.tolerance + K.tol_jitter * self.meter.jitter
        self.flights.append(run)
        self.outbox.append(frame)

    def acknowledge(
        self, frames: int, arrival: float, now: float
    ) -> tuple[list[Run], list[ChunkTime]]:
        """Take an ack. Returns the runs that it covers and the chunks that it completes."""
        count = frames - self._frames_acked
        if not 0 <= count <= len(self.flights):
            raise ProtocolError("the receiver acknowledged frames that were not sent")
        if not count:
            return [], []
        self._frames_acked = frames
        runs = [self.flights.popleft() for _ in range(count)]
        size = runs[-1].end - self.delivered
        self.delivered = runs[-1].end
        meter = self.meter
        seconds = meter.service(runs[0].sent, runs[-1].sent, arrival, now)
        self.life.acked(runs[-1].sent, now)
        if runs[-1] is self._sounding:
            meter.sounded(runs[-1].sent)
        if not size:
            return runs, []
        meter.missed(seconds - size / meter.rate)
        meter.carried(size, seconds)
        return runs, self._time_chunks(runs, seconds / size, now)

    def _time_chunks(self, runs: list[Run], seconds_a_byte: float, now: float) -> list[ChunkTime]:
        chunks = []
        following = [*runs[1:], self.flights[0] if self.flights else None]
        for run, after in zip(runs, following, strict=True):
            if run.entry is None:
                continue
            self._chunk_size += run.size
            self._chunk_time += run.size * seconds_a_byte
            # The rest of a chunk is never written if its batch was whole without it.
            if run.closes or (run.entry.settled and (not after or after.entry is not run.entry)):
                size, seconds = self._chunk_size, self._chunk_time
                chunks.append(
                    ChunkTime(self.index, run.entry.number, size, size / PACKET_SIZE, seconds, now)
                )
                self._chunk_size, self._chunk_time = 0, 0.0
        return chunks

    def give_back_queue(self) -> list[Entry]:
        """Empty the queue, and return the batches that it held."""
        entries = _abandon(self.queue)
        self.queued = 0
        return entries

    def disconnect(self, now: float) -> list[Entry]:
        """Forget the connection, and return the batches that were counting on it."""
        if self.life.silent and self.written > self.delivered:
            self.meter.carried(0, max(now - self.life.heard, 1.0))
        entries = _abandon(self.flights) + self.give_back_queue()
        self.outbox = []
        self.blocked = False
        self.delivered = self.written
        self._frames_acked, self._chunk_size, self._chunk_time = 0, 0, 0.0
        self.life.lost(now)
        return entries


def _abandon(runs: deque[Run]) -> list[Entry]:
    entries = []
    for run in runs:
        if run.entry is not None and not run.entry.settled:
            run.entry.runs.remove(run)
            entries.append(run.entry)
    runs.clear()
    return entries
