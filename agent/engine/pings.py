"""Decides when to ping. A ping costs about 200 bytes with its ack, so it is sent only by need.

- At rest, one every ten seconds keeps a NAT's state and shows that the path is there.
- While a source is busy, more are paid for from a small share of its bytes. They find a cut before
  data is trusted to an idle path. Sent when a path's queue is empty, a ping is also an RTT probe,
  which shows the path's own delay.
- When batches have missed their deadline, a ping tells the receiver to stop waiting for them.
- When datagrams are overdue, nothing would reveal that the last of them were lost, or that an
  outage has ended. A ping does both, and is repeated at growing intervals.
"""

import math
from collections.abc import Sequence

from anabranch.agent.engine.ledger import Ledger
from anabranch.agent.engine.path import DRAIN_AFTER, Path
from anabranch.frames import Ping, to_micros

AT_REST = 10.0  # seconds; NATs forget UDP after 30, and a receiver misses an agent after 20
WHILE_BUSY = 2.0  # seconds; the receiver learns the clocks' offset from each
WHILE_IDLE = 0.25  # seconds on a path that the busy source is not using
RTT_PROBE_EVERY = 0.5  # seconds
BUSY_FOR = 2.0  # seconds after a batch in which the next is expected
PING_COST = 200  # bytes
SHARE = 0.02  # of the payload that may be spent on the pings of a busy source
SAVINGS = 40 * PING_COST  # bytes of that which are granted at first, and can be saved up
OVERDUE_PINGS = (0.01, 0.25, 1.0)  # seconds between them: at first, in an outage, in a long one
LONG_OUTAGE = 10.0  # seconds


class Pinger:
    def __init__(self, ledger: Ledger, paths: Sequence[Path]) -> None:
        self._ledger = ledger
        self._paths = paths
        self._last_batch = -math.inf
        self._credit: float = SAVINGS
        self._floor_told = 0

    def earn(self, size: int, now: float) -> None:
        self._last_batch = now
        self._credit = min(self._credit + SHARE * size, SAVINGS)

    def lost(self) -> None:
        """A ping was lost, and with it perhaps the news of the floor."""
        if self._ledger.confirmed < self._floor_told:
            self._floor_told = 0

    def header(self, echo: bytes = b"") -> Ping:
        # The shortest path bounds the error of assuming that each way takes as long.
        connected = (path for path in self._paths if path.life.connected)
        nearest = min(connected, key=lambda path: (not path.life.up, path.meter.rtt))
        return Ping(self._ledger.floor, to_micros(nearest.meter.skew), echo)

    def ping(self, path: Path, now: float) -> None:
        if not path.transport.blocked:
            path.ping(self.header(), now)

    def probe_rtt(self, usable: Sequence[Path], now: float) -> None:
        """Ping streams whose queues happen to be empty, before new packets fill them."""
        for path in usable:
            if now - path.last_rtt_probe > RTT_PROBE_EVERY and path.drained(now):
                if not path.transport.reliable:
                    path.last_rtt_probe = now  # the first datagram of any burst serves
                elif path.life.up and self._busy(now):
                    self._credit -= PING_COST
                    self.ping(path, now)
                elif path.life.up and self._ledger.open and now - path.last_rtt_probe > DRAIN_AFTER:
                    self.ping(path, now)  # the end of a file earns no credit, and the path waits

    def keep_in_touch(self, usable: Sequence[Path], now: float) -> float:
        """Send the pings that are due, and return when the next is."""
        floor_moved = self._ledger.floor > self._floor_told
        self._floor_told = self._ledger.floor
        wake, busy = math.inf, self._busy(now)
        for path in self._paths:
            if path.life.connected:
                used = path in usable
                due = self._due(path, busy and used, now)
                if now >= due or (floor_moved and used):
                    if busy and used and not path.flights:
                        self._credit -= PING_COST
                    self.ping(path, now)
                    due = max(self._due(path, busy and used, now), now + OVERDUE_PINGS[0])
                wake = min(wake, due)
        return wake

    def _busy(self, now: float) -> bool:
        recent = bool(self._ledger.open) or now - self._last_batch < BUSY_FOR
        return recent and self._credit >= PING_COST

    @staticmethod
    def _due(path: Path, busy: bool, now: float) -> float:
        if path.flights and not path.transport.reliable and now >= path.due:
            waited = path.last_ping - path.due
            most = OVERDUE_PINGS[2] if waited > LONG_OUTAGE else OVERDUE_PINGS[1]
            return now if waited < 0 else path.last_ping + min(max(waited, OVERDUE_PINGS[0]), most)
        if not path.life.up:
            return math.inf
        if not busy:
            return path.last_ping + AT_REST
        due = path.last_ping + WHILE_BUSY
        return due if path.flights else min(due, path.life.heard + WHILE_IDLE)
