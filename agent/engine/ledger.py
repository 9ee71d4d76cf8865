"""Which packets the receiver still needs, and how much of its window is spoken for.

Sets of packets are integers with a bit for each index: data below K, parity from K up.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

from anabranch.errors import ProtocolError
from anabranch.limits import BATCH_COST

if TYPE_CHECKING:
    from anabranch.agent.engine.path import Path


def span(first: int, count: int) -> int:
    """The set of `count` packets from `first` on."""
    return ((1 << count) - 1) << first


def stretches(packets: int) -> Iterator[tuple[int, int]]:
    """Cut a set of packets into (first, count) pairs, lowest first."""
    while packets:
        first = (packets & -packets).bit_length() - 1
        count = (~(packets >> first) & (packets >> first) + 1).bit_length() - 1
        yield first, count
        packets ^= span(first, count)


class Entry:
    """One batch, from its arrival until it is settled: whole at the receiver, or given up."""

    __slots__ = (
        "acked", "born", "data", "expires", "needed", "number", "offered", "packet_size", "parity",
        "placed", "runs", "sent", "settled", "size", "skipped",
    )  # fmt: skip

    def __init__(
        self, number: int, data: bytes, packet_size: int, born: float, expires: float
    ) -> None:
        self.number = number
        self.data = data
        self.parity = b""
        self.size = len(data)
        self.packet_size = packet_size
        self.needed = -(-self.size // packet_size)  # K
        self.born = born
        self.expires = expires
        self.offered = math.inf  # when the policy first saw it
        self.placed = 0  # the data packets below this index have been given to a path
        self.acked = 0
        self.runs: list[Run] = []  # queued or in flight
        self.sent = False  # whether any of it may be in the receiver's window
        self.settled = False
        self.skipped = False

    def size_of(self, first: int, count: int) -> int:
        size = count * self.packet_size
        return min(size, self.size - first * self.packet_size) if first < self.needed else size

    def new_run(self, path: "Path", first: int, count: int) -> "Run":
        run = Run(path, self, first, count, self.size_of(first, count))
        self.runs.append(run)
        return run

    def payload(self, first: int, count: int) -> memoryview:
        source = self.data
        if first >= self.needed:
            source, first = self.parity, first - self.needed
        return memoryview(source)[first * self.packet_size : (first + count) * self.packet_size]


class Run:
    """Consecutive packets of one batch on one path. A run with no entry stands for a ping."""

    __slots__ = ("closes", "count", "end", "entry", "first", "path", "promised", "sent", "size")

    def __init__(
        self, path: "Path", entry: Entry | None, first: int, count: int, size: int
    ) -> None:
        self.path = path
        self.entry = entry
        self.first = first
        self.count = count
        self.size = size
        self.closes = True  # whether it is the end of a chunk
        self.sent = math.inf  # when it was written; infinite while it is queued
        self.end = 0  # the bytes written on its connection, up to its own last
        self.promised = math.inf  # when its ack was expected, as it was written


class Ledger:
    def __init__(self, window: float) -> None:
        self.open: deque[Entry] = deque()  # from the oldest batch that is not settled
        self.unplaced: deque[Entry] = deque()  # those that the policy has not finished with
        self.unplaced_bytes = 0
        self.count = 0
        self.largest_packet = 0  # bytes
        self.floor = 0  # the receiver should wait for no batch below this
        self.expired_bytes = 0
        self._window = window
        self._used = 0
        self._untaken: deque[tuple[int, int]] = deque()  # settled batches' numbers and costs

    def has_room(self, size: int) -> bool:
        return self._used + size + BATCH_COST <= self._window

    @property
    def untaken(self) -> int | None:
        """The oldest batch that the receiver has, and its sink has not taken."""
        return self._untaken[0][0] if self._untaken else None

    def add(self, data: bytes, packet_size: int, born: float, expires: float) -> Entry:
        entry = Entry(self.count, data, packet_size, born, expires)
        self.count += 1
        self.largest_packet = max(self.largest_packet, packet_size)
        self._used += entry.size + BATCH_COST
        self.unplaced_bytes += entry.size
        self.open.append(entry)
        self.unplaced.append(entry)
        return entry

    def place(self, entry: Entry, count: int) -> None:
        """Note that the next `count` data packets of `entry` need no more allocating."""
        if count:
            self.unplaced_bytes -= entry.size_of(entry.placed, count)
            entry.placed += count
            while self.unplaced and self.unplaced[0].placed == self.unplaced[0].needed:
                self.unplaced.popleft()

    def acknowledge(self, entry: Entry, run: Run) -> None:
        if not entry.settled:
            entry.runs.remove(run)
            entry.acked |= span(run.first, run.count)
            if entry.acked.bit_count() >= entry.needed:
                self._settle(entry)

    def skip(self, entry: Entry) -> None:
        entry.skipped = True
        self.expired_bytes += entry.size
        self._settle(entry)

    def confirm(self, whole: int) -> None:
        """Take the receiver's word that it needs nothing below `whole`."""
        if whole > self.count:
            raise ProtocolError("the receiver acknowledged a batch that does not exist")
        for entry in self.open:
            if entry.number >= whole:
                break
            if not entry.settled:
                self._settle(entry)

    def retire(self) -> Iterator[Entry]:
        """Drop the oldest batches while they are settled, and yield those that were delivered."""
        while self.open and self.open[0].settled:
            entry = self.open.popleft()
            if entry.sent:
                self._untaken.append((entry.number, entry.size + BATCH_COST))
            else:
                self._used -= entry.size + BATCH_COST
            if entry.skipped:
                self.floor = entry.number + 1
            else:
                yield entry

    def release(self, taken: int) -> None:
        while self._untaken and self._untaken[0][0] < taken:
            self._used -= self._untaken.popleft()[1]

    def _settle(self, entry: Entry) -> None:
        self.place(entry, entry.needed - entry.placed)
        entry.settled = True
        entry.data = entry.parity = b""
        for run in entry.runs:
            run.path.withdraw(run)
        entry.runs.clear()
