"""The controller of one send: it takes the events, and calls the rest of the engine in order.

Its driver reports what has happened (`submit`, `connected`, `acknowledged`, `disconnected`), then
calls `poll`, writes what that returns, and calls `poll` again no later than `wake`.

Each decision starts from fresh predictions for every path. It then gives up batches that cannot
meet their deadline, hands out the paths' room (to lost and overdue packets first, then to new
ones), and sends the pings that are due.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from anabranch.agent.driver.route import Tier
from anabranch.agent.engine.batches import Entry
from anabranch.agent.engine.deadline import hopeless
from anabranch.agent.engine.guard import GuardedPolicy
from anabranch.agent.engine.lane import Lane
from anabranch.agent.engine.latency import LatencyRecord
from anabranch.agent.engine.ledger import Ledger
from anabranch.agent.engine.life import Life
from anabranch.agent.engine.path import Path, release
from anabranch.agent.engine.pings import Pinger
from anabranch.agent.engine.rescue import free_queues
from anabranch.agent.engine.spare_room import SpareRoom
from anabranch.agent.engine.tiers import Tiers
from anabranch.agent.engine.transports.base import Transport
from anabranch.agent.engine.transports.choice import Choice
from anabranch.agent.policies.auto import Auto
from anabranch.agent.policy import ChunkTime, Context
from anabranch.agent.settings import Settings
from anabranch.agent.status import PathState
from anabranch.datagrams import LARGEST_SIZE, DatagramAck
from anabranch.frames import Ack
from anabranch.limits import BACKGROUND, PACKET_SIZE, URGENT, WINDOW

TICK = 0.01  # seconds between looks at a path that is overdue or a batch that is held back
BACKGROUND_AHEAD = 1.0  # seconds of all paths' work that may wait in the background lane
SINK_PATIENCE = 5.0  # seconds for which a whole batch may wait for the sink without remark
DIP = 1.5  # times below its usual rate that a path must fall for it to be more than noise
DEGRADED_RATE = 12_500.0  # bytes a second: 100 kbit/s
DEGRADED_SHARE = 0.02  # of the fastest path's rate
HEALTHY_RATE = 125_000.0  # bytes a second: 1 Mbit/s is not degraded beside any path


class Controller:
    def __init__(
        self,
        policy: GuardedPolicy,
        settings: Settings,
        *,
        coding: bool = True,
        window: float = WINDOW,
        latency: LatencyRecord | None = None,
        on_chunk: Callable[[str, ChunkTime], None] | None = None,
    ) -> None:
        self.paths: list[Path] = []
        self.wake = self._timers = math.inf  # the latter leaves out overdue acks
        self.latency = latency or LatencyRecord()
        self._policy = policy
        self._settings = settings
        self._on_chunk = on_chunk
        # A policy may queue packets far ahead, and so is not trusted with the background.
        self._lanes = self._urgent, self._background = (
            Lane(Ledger(URGENT, window), policy, settings, coding=coding),
            Lane(
                Ledger(BACKGROUND, window),
                GuardedPolicy(Auto(), Context()),
                settings,
                coding=coding,
            ),
        )
        self._ledger = self._urgent.ledger
        self._tiers = Tiers()
        self._usable: list[Path] = []
        self._next_cull = -math.inf  # the search for hopeless batches is too long for every ack
        self._spare = SpareRoom()
        self._refill = math.inf  # when the background may next find room
        self._pinger = Pinger(self._ledger, self.paths)

    # Events

    def add_path(
        self, index: int, name: str, life: Life, tier: Tier = "always", limit: float | None = None
    ) -> Path:
        path = Path(index, name, tier, limit, life)
        self.paths.append(path)
        self.paths.sort(key=lambda path: path.index)
        return path

    def remove_path(self, path: Path, now: float) -> None:
        self.disconnected(path, now)
        self.paths.remove(path)
        self._usable = [each for each in self._usable if each is not path]

    def connected(self, path: Path, hello_sent: float, welcome_clock: int, now: float) -> None:
        """A new connection replaces any that the path had."""
        if path.life.connected:
            self.disconnected(path, now)
        path.connect(hello_sent, welcome_clock / 1e6, now)
        self._pinger.ping(path, now)
        self.wake = now

    def allow_datagrams(self, path: Path, now: float, largest: int = LARGEST_SIZE) -> None:
        """Its connection may try datagrams, of up to `largest` bytes."""
        if not path.choice:
            path.choice = Choice(path, path.life, path.stream, largest, path.needs_datagrams, now)
        path.choice.hurry(now)
        self.wake = now

    def disconnected(self, path: Path, now: float) -> None:
        self.wake = now
        self._strand(path.disconnect(now))

    def has_room(self, size: int, lane: int = URGENT) -> bool:
        """Whether a lane can take a batch of `size` bytes."""
        ledger = self._lanes[lane].ledger
        if lane == BACKGROUND and ledger.unplaced_bytes > BACKGROUND_AHEAD * self._rate():
            return False  # so that its feeder can still put something more pressing first
        return ledger.has_room(size)

    def submit(
        self,
        data: bytes,
        now: float,
        *,
        born: float | None = None,
        deadline: float | None = None,
        lane: int = URGENT,
    ) -> int:
        """Take a batch for which there is room, and return its number in its lane."""
        chosen = self._lanes[lane]
        chosen.live, born = born is not None, now if born is None else born
        expires = math.inf if deadline is None else born + deadline
        if lane == URGENT:
            self._spare.urgent(now)
        self._pinger.earn(len(data), now)
        chosen.rescuer.earn(len(data), now)
        chosen.parity.budget.earn(len(data), now)
        fitting = min([path.transport.packet_size for path in self._usable], default=PACKET_SIZE)
        packet_size = chosen.policy.packet_size(len(data), fitting)
        return chosen.ledger.add(data, packet_size, born, expires).number

    def expect_report(self, now: float) -> None:
        """A batch asks for a report, which only a stream can bring."""
        for path in self.paths:
            if path.choice:
                path.choice.expect_report()
        self.wake = now

    def acknowledged(self, path: Path, ack: Ack | DatagramAck, now: float) -> None:
        """Raises `ProtocolError` if the ack is impossible."""
        if path.life.silent:
            self.wake = now
        transport: Transport[Any, Any] = path.stream
        if (choice := path.choice) and isinstance(ack, DatagramAck):
            transport = choice.datagrams
        receipt = transport.acknowledge(ack, now)
        chunks = path.take(receipt, now) if transport is path.transport else []
        for run in receipt.delivered:
            if entry := run.entry:
                self._lanes[entry.lane].ledger.acknowledge(entry, run)
        if receipt.lost:
            self._strand(release(receipt.lost))
            self._pinger.lost()
            self.wake = now
        if choice:
            choice.take(transport, receipt, now)
            if isinstance(ack, DatagramAck) and ack.challenge:
                choice.challenged(self._pinger.header(ack.challenge), now)
            self.wake = min(self.wake, choice.wake)
        if now < self.wake and not self._waiting:
            path.forecast(now)
            self._timers = min(self._timers, choice.wake if choice else math.inf)
            self._set_wake(now)
        for chunk in chunks:
            self._policy.observe(chunk)
            if self._on_chunk:
                self._on_chunk(path.name, chunk)
        self._ledger.confirm(ack.whole)
        self._retire(now - path.meter.rtt / 2, now)
        self._ledger.release(ack.taken)
        if (background := self._background.ledger).count:
            background.confirm(ack.background_whole)
            background.retire(now)
            background.release(ack.background_taken)

    def _strand(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._lanes[entry.lane].rescuer.strand(entry)

    # Decisions

    def poll(self, now: float) -> list[Path]:
        """Decide what to write now, and set `wake`. Returns the paths whose outboxes hold it."""
        # Most acks of a live stream come when all of it has been written, and change nothing.
        if now < self.wake and not self._waiting:
            return []
        self._decide(now)
        return [
            path
            for path in self.paths
            if path.stream.outbox or (path.choice and path.choice.datagrams.outbox)
        ]

    @property
    def _waiting(self) -> bool:
        return self._urgent.waiting or self._background.waiting or any(p.queue for p in self.paths)

    def _waiting_bytes(self) -> int:
        return self._ledger.unplaced_bytes + sum([path.queued for path in self.paths])

    def _decide(self, now: float) -> None:
        ledger = self._ledger
        connected = [path for path in self.paths if path.life.connected]
        for path in connected:
            if path.choice and (now >= path.choice.wake or path.life.silent):
                self._strand(path.review(self._pinger.header(), now))
        self._pinger.probe_rtt(self._usable, now)
        backlog = self._waiting_bytes() / (sum([path.rate for path in connected]) or 1)
        for path in connected:
            path.quota.packet = max(ledger.largest_packet, self._background.ledger.largest_packet)
            path.forecast(now, backlog, len(connected) == 1)
            path.life.awaiting(path.due, now)
        lifetime = ledger.open[0].expires - ledger.open[0].born if ledger.open else math.inf
        usable = self._usable = self._tiers.usable(self.paths, ledger.unplaced_bytes, lifetime, now)
        if lifetime < math.inf and now >= self._next_cull:
            self._next_cull = now + TICK / 2
            for entry in hopeless(ledger.open, usable, now):
                ledger.skip(entry)
            self._retire(now, now)
        self._fill(connected, usable, now)
        self._timers = min(
            now + TICK
            if (self._urgent.offering or self._background.waiting) and usable
            else math.inf,
            self._pinger.keep_in_touch(usable, now),
            self._next_look(connected, now),
            self._refill if self._background.waiting else math.inf,
        )
        self._set_wake(now)

    def _set_wake(self, now: float) -> None:
        """An ack moves its path's `due` on, and with it the next wake-up: most never happen."""
        due = min([path.due for path in self.paths if path.life.up], default=math.inf)
        self.wake = min(self._timers, max(due, now + TICK / 2))

    def _fill(self, connected: Sequence[Path], usable: Sequence[Path], now: float) -> None:
        rescue = self._settings.rescue and bool(usable)
        if rescue:
            self._strand(free_queues(connected, usable))
        self._urgent.fill(connected, usable, now)
        if rescue and self._ledger.open:
            self._urgent.rescuer.probe(usable, now)
        self._refill = math.inf
        if self._background.ledger.open or self._background.waiting:
            self._fill_background(connected, usable, now)

    def _fill_background(
        self, connected: Sequence[Path], usable: Sequence[Path], now: float
    ) -> None:
        if (queue := self._spare.queue(now)) < math.inf and usable:
            emptied = min([path.leave_room(queue, now) for path in usable])
            self._refill = max(emptied, now + TICK / 4)
        # Dearer paths that the urgent lane has called in are for it alone.
        cheap = [path for path in usable if path.tier == "always"]
        self._background.fill(connected, cheap or usable, now)

    def _next_look(self, connected: Sequence[Path], now: float) -> float:
        """When something may have become overdue, possible or too late without any event."""
        wake = max(self._ledger.open[0].expires, now + TICK) if self._ledger.open else math.inf
        waiting = self._urgent.waiting or self._background.waiting
        for path in connected:
            if path.choice:
                wake = min(wake, path.choice.wake)
            if path.life.silent:
                continue
            if path.queue or waiting:
                wake = min(wake, max(path.quota.paced_until, now + TICK))
                if path.room <= 0 and path.transport.wake > now:
                    wake = min(wake, max(path.transport.wake, now + TICK / 10))
        return wake

    def _retire(self, arrived: float, now: float) -> None:
        for entry in self._ledger.retire(now):
            self.latency.add(arrived - entry.born, arrived)
            self._policy.delivered(entry.number, entry.size, entry.born, now)

    # Questions

    def state(self, path: Path) -> PathState:
        """Its state for a status, which tells more of a path that is up."""
        if not path.life.up:
            return path.life.shown
        if path.tier != "always" and path not in self._usable:
            return "standby"
        best = max(other.meter.usual_rate for other in self.paths if other.life.up)
        poor = path.meter.usual_rate < max(DEGRADED_RATE, min(best * DEGRADED_SHARE, HEALTHY_RATE))
        return "degraded" if poor else "up"

    def capacity(self) -> float:
        """Bytes a second that the paths in use have shown that they can keep up together."""
        return sum(
            min(_rate_of(path), path.meter.lasting_rate) for path in self._usable if path.life.up
        )

    def _rate(self) -> float:
        return sum([_rate_of(path) for path in self._usable if path.life.up])

    def queue_delay(self, now: float) -> float:
        """Seconds that a batch submitted now would wait before it is written."""
        if rate := self._rate():
            return self._waiting_bytes() / rate
        return now - self._ledger.open[0].born if self._ledger.open else 0.0

    @property
    def idle(self) -> bool:
        """Whether every batch is settled."""
        return not (self._ledger.open or self._background.ledger.open)

    @property
    def working(self) -> bool:
        """Whether a path is up that does more than answer greetings, or has nothing more to do."""
        return any(path.carries and (self.idle or not path.dropped_data) for path in self.paths)

    @property
    def untaken(self) -> int | None:
        """The oldest batch that the receiver's sink had left waiting for long, at the last ack."""
        heard = max((path.life.heard for path in self.paths), default=-math.inf)
        return self._ledger.untaken(heard - SINK_PATIENCE)

    @property
    def rescued_bytes(self) -> int:
        return sum(lane.rescuer.rescued_bytes for lane in self._lanes)

    @property
    def expired_bytes(self) -> int:
        return self._ledger.expired_bytes


def _rate_of(path: Path) -> float:
    meter = path.meter
    return min(meter.usual_rate, meter.rate * DIP, path.quota.limit, path.transport.allowed_rate)
