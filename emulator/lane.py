"""One link at packet level, with no I/O: when each IP packet arrives, if it does."""

from collections import deque

from msgspec.structs import replace

from anabranch.config import Rate
from anabranch.emulator.config import BUFFER_PACKETS, LinkSpec
from anabranch.emulator.faults import Silence
from anabranch.emulator.link import Link

OPENING = 1.0  # seconds of a link's start whose mean is its opening rate


class Lane:
    """Up: random loss, then a drop-tail queue, then the delay. Down: the delay alone.

    A silence drops what enters or would arrive during it, where a TCP relay would hold it.
    """

    def __init__(self, spec: LinkSpec, seed: int) -> None:
        others = tuple(fault for fault in spec.faults if not isinstance(fault, Silence))
        self.link = Link(replace(spec, faults=others), seed)
        self._silent = Link(spec, seed).silent if others != spec.faults else None
        self._in_bytes = spec.buffer is not None
        self._room = spec.buffer or spec.buffer_packets or BUFFER_PACKETS
        self._queue: deque[tuple[float, int]] = deque()  # when each leaves, and the room it takes

    def up(self, now: float, size: int) -> float | None:
        link, queue = self.link, self._queue
        if (self._silent and self._silent(now)) or link.loses():
            return None
        while queue and queue[0][0] <= now:
            self._room += queue.popleft()[1]
        needed = size if self._in_bytes else 1
        if needed > self._room:
            return None
        self._room -= needed
        left = link.transmit(now, size)
        queue.append((left, needed))
        return None if self._silent and self._silent(left + link.delay) else left + link.delay

    def down(self, now: float) -> float | None:
        arrival = now + self.link.delay_back
        return None if self._silent and (self._silent(now) or self._silent(arrival)) else arrival


def opening(spec: LinkSpec, seed: int) -> LinkSpec:
    """The link held at its opening rate, with no faults, for programs to connect over."""
    link = Link(replace(spec, faults=()), seed)
    rate = (link.capacity.carried(OPENING) - link.capacity.carried(0.0)) / OPENING
    steady = Rate(max(rate or link.mean_rate, 1.0))
    return replace(spec, rate=steady, packet_time=None, markov=None, trace=None, faults=())
