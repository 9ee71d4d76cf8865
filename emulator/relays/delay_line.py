"""One direction of a relayed connection: bytes wait here until their time to arrive."""

import enum
from collections import deque
from collections.abc import Callable

import trio

from anabranch.emulator.links.link import Link

ENTRY_COST = 100  # bytes that an entry counts beyond its own, which bounds their number
LOOK_EVERY = 0.005  # seconds, for the end of a silence that no script foretells


class Ending(enum.Enum):
    CLOSED = enum.auto()
    BROKEN = enum.auto()


class Clock:
    """A scene's time, which stays at 0 until it is started.

    A `held` clock first times a lead-in, and goes back to 0 at `release`. Whoever keeps a time for
    later keeps it with `lead` added, so that what is on its way then is neither late nor early.
    """

    def __init__(self, *, held: bool = False) -> None:
        self.lead = 0.0  # seconds that the lead-in took, once it is over
        self.begun = trio.Event()  # the scene itself has
        self.on_release: list[Callable[[], None]] = []
        self._held = held
        self._zero: float | None = None

    def start(self) -> None:
        if self._zero is None:
            self._zero = trio.current_time()
            if not self._held:
                self.begun.set()

    def release(self) -> None:
        self.lead, self._zero = self.now(), trio.current_time()
        for tell in self.on_release:
            tell()
        self.begun.set()

    def now(self) -> float:
        return 0.0 if self._zero is None else trio.current_time() - self._zero

    def deadline(self, time: float) -> float:
        """A time on trio's clock by which `time` has come."""
        return trio.current_time() + (time - self.now()) + 1e-9

    async def outlast_silence(self, link: Link) -> None:
        while link.silent(now := self.now()):
            await self.sleep_until(now + LOOK_EVERY if link.silenced else link.clear(now))

    async def sleep_until(self, time: float) -> None:
        # Rounding may end a sleep a hair before `time`, and callers rely on its having come.
        kept = time + self.lead
        while (left := kept - self.lead - self.now()) > 0:
            await trio.sleep(left + 1e-9)


class DelayLine:
    def __init__(self, link: Link, clock: Clock, limit: Callable[[], float]) -> None:
        self._link, self._clock, self._limit = link, clock, limit
        self._entries: deque[tuple[float, bytes]] = deque()
        self._ending: tuple[float, Ending] | None = None
        self._held = 0  # bytes
        self._filled, self._drained = trio.lowlevel.ParkingLot(), trio.lowlevel.ParkingLot()
        self._last_arrival = 0.0  # this and the times above include the clock's lead

    @property
    def last_arrival(self) -> float:
        return self._last_arrival - self._clock.lead

    async def wait_for_room(self) -> None:
        while self._held >= self._limit():
            await self._drained.park()

    def put(self, arrival: float, data: bytes) -> None:
        arrival += self._clock.lead
        self._entries.append((arrival, data))
        self._held += len(data) + ENTRY_COST
        self._last_arrival = max(self._last_arrival, arrival)
        self._filled.unpark()

    def end(self, arrival: float, ending: Ending) -> None:
        self._ending = arrival + self._clock.lead, ending
        self._filled.unpark()

    async def take(self) -> bytes | Ending:
        """All that has arrived, once anything has."""
        entries = self._entries
        while not (entries or self._ending):
            await self._filled.park()
        if self._ending and not entries:
            await self._pass(self._ending[0])
            return self._ending[1]
        await self._pass(entries[0][0])
        now, due = self._clock.now() + self._clock.lead, []
        while entries and entries[0][0] <= now:
            due.append(entries.popleft()[1])
        self._held -= sum(map(len, due)) + ENTRY_COST * len(due)
        self._drained.unpark()
        return b"".join(due)

    async def _pass(self, arrival: float) -> None:
        await self._clock.sleep_until(arrival - self._clock.lead)
        # A slow reader may have kept these bytes here until a silence began.
        await self._clock.outlast_silence(self._link)
