"""One send: its connections fill one window, and one task empties it into uploads."""

import logging
import secrets
from collections.abc import Iterable

import trio

from anabranch.errors import ProtocolError
from anabranch.frames import AgentFrame, Bye, Data, Ping, Refusal, Report
from anabranch.limits import WINDOW
from anabranch.receiver import limits
from anabranch.receiver.connection import Connection, Meter
from anabranch.receiver.dispatch import Dispatch
from anabranch.receiver.reassembly import Reassembly
from anabranch.receiver.shared import Shared
from anabranch.receiver.status import IncomingPath, IncomingSend
from anabranch.receiver.timing import AgentClock
from anabranch.text import printable

logger = logging.getLogger(__name__)

GULP = WINDOW // 8  # bytes taken from the window at once, and freed before the agent is told
GULP_BATCHES = 256  # likewise: about a millisecond of parsing
ABSENCE = 20.0  # seconds of silence that no live agent leaves, since it pings every 15

Frames = Iterable[tuple[AgentFrame, memoryview]]


class Send:
    def __init__(self, device: str, name: bytes, shared: Shared) -> None:
        self.device = device
        self.name = name
        self.epoch = secrets.token_bytes(16)
        self.clock = AgentClock()
        self.window = Reassembly()
        self.connections: list[Connection] = []  # oldest first
        self.uploads = Dispatch(self, shared)
        self.heard = self._started = trio.current_time()
        self.bye: Bye | None = None
        self.ending: Refusal | None = None  # what its connections are told, once it is ending
        self._shared = shared
        self._meters: dict[str, Meter] = {}
        self._open_reports: dict[int, Report] = {}
        self._last_reports: dict[int, Report] = {}
        self._work, self._freed = trio.lowlevel.ParkingLot(), trio.lowlevel.ParkingLot()
        self._busy = False
        self._untold = 0  # bytes freed since every connection was last told
        self._counted = 0  # bytes of the window that `shared.buffered` includes
        self._draining = trio.CancelScope()

    @property
    def absent(self) -> bool:
        """Whether the agent seems to have gone."""
        return not self.connections or trio.current_time() - self.heard > ABSENCE

    @property
    def idle(self) -> bool:
        return not (self.window.held or self.uploads.open)

    async def run(self) -> None:
        """Serve the send until it has ended and its uploads are closed."""
        try:
            async with trio.open_nursery() as nursery:
                with self._draining:
                    await self._pump(nursery)
                    await self.uploads.wait_finished()
                self.uploads.suspend()
        finally:
            self._shared.buffered -= self._counted
            for connection in self.connections:
                connection.close(None if self.bye else self.ending)

    def end(self, why: Refusal) -> None:
        """Take no more frames, and give what is whole a little time to reach the sink."""
        if not self.ending:
            self.ending = why
            self._draining.deadline = trio.current_time() + limits.DRAIN_TIME
            self._work.unpark_all()
            self._freed.unpark_all()

    def join(self, connection: Connection) -> None:
        if len(self.connections) >= limits.MAX_CONNECTIONS:
            self.leave(min(self.connections, key=lambda other: other.heard))
        self.connections.append(connection)
        self.heard = connection.heard
        self._meters.setdefault(connection.path, Meter(self.heard))
        if len(self._meters) > 2 * limits.MAX_CONNECTIONS:
            used = {other.path for other in self.connections}
            del self._meters[next(path for path in self._meters if path not in used)]
        connection.tell([*self._last_reports.values(), *self._open_reports.values()])

    def leave(self, connection: Connection) -> None:
        connection.close()
        if connection in self.connections:
            self.connections.remove(connection)

    def receive(self, connection: Connection, frames: Frames, size: int, now: float) -> None:
        """Take what one read of `size` bytes completed, and answer it with one ack."""
        self.heard = connection.heard = now
        self._shared.counters.wire_bytes += size
        if meter := self._meters.get(connection.path):
            meter.add(size, now)
        before = connection.frames
        try:
            for frame, payload in frames:
                if not self.ending:
                    self._take(connection, frame, payload)
        finally:
            if not self.ending:
                self._count()
            if self.window.ready:
                self._work.unpark()
        if connection.frames > before:
            connection.arrived = now
            connection.acknowledge()
            if not before:
                self._retire_before(connection)

    async def wait_for_memory(self, sends: int) -> None:
        """When many sinks lag at once, hold back the sends that have more than their share.

        A send waits only while its sink has work, so never for bytes that it has left unread.
        """
        while (
            self._shared.buffered > limits.SOFT_MEMORY
            and self.window.held > limits.SOFT_MEMORY / sends
            and (self._busy or self.window.ready)
            and not self.ending
        ):
            await self._freed.park()

    def report(self, report: Report) -> None:
        if report.state in ("done", "failed"):
            self._open_reports.pop(report.upload, None)
            self._last_reports[report.upload] = report
            if len(self._last_reports) > limits.RECENT_REPORTS:
                del self._last_reports[next(iter(self._last_reports))]
        else:
            self._open_reports[report.upload] = report
        for connection in self.connections:
            connection.tell([report])

    def status(self) -> IncomingSend:
        now = trio.current_time()
        connected = {connection.path for connection in self.connections}
        paths = tuple(
            IncomingPath(printable(path), path in connected, m.bytes, m.rate(now), now - m.heard)
            for path, m in self._meters.items()
        )
        uploads = tuple(upload.status() for upload in self.uploads.open.values())
        age = now - self._started
        return IncomingSend(self.epoch[:4].hex(), self.device, age, self._counted, paths, uploads)

    def _take(self, connection: Connection, frame: AgentFrame, payload: memoryview) -> None:
        if isinstance(frame, Data):
            self.window.receive(frame, payload)
        elif isinstance(frame, Ping):
            self.window.skip_to(frame.floor)
            if frame.skew is not None:
                self.clock.tell(frame.skew / 1e6)
        elif isinstance(frame, Bye):
            self.bye = frame
            self.end(Refusal("this send is over", final=True))
            return
        else:
            raise ProtocolError("a second greeting came on one connection")
        connection.frames += 1

    def _retire_before(self, chosen: Connection) -> None:
        """An agent may finish two dials of a path at once. Keep the one that it uses."""
        if chosen.path and chosen in self.connections:
            for older in self.connections[: self.connections.index(chosen)]:
                if older.path == chosen.path:
                    self.leave(older)

    async def _pump(self, nursery: trio.Nursery) -> None:
        while self.window.ready or not self.ending:
            if not self.window.ready:
                await self._work.park()
                continue
            self._busy = True
            try:
                await self.uploads.take(self._gulp(), nursery)
            except ProtocolError as error:
                # The batch was acknowledged and cannot be asked for again, so no path can go on.
                self._shared.counters.protocol_errors += 1
                self.uploads.error = f"the agent broke the protocol: {error}"
                logger.error("%s: %s", self.device, printable(self.uploads.error))
                self.end(Refusal(self.uploads.error, final=True))
                return
            self._busy = False
            self._release()
            if self.window.ready:
                await trio.lowlevel.checkpoint()  # a sink that never waits must not delay acks

    def _gulp(self) -> list[bytes]:
        batches: list[bytes] = []
        size = 0
        while self.window.ready and size < GULP and len(batches) < GULP_BATCHES:
            batches.append(self.window.pop())
            size += len(batches[-1])
        return batches

    def _release(self) -> None:
        before = self.window.held
        self.window.release()
        self._count()
        self._freed.unpark_all()
        self._untold += before - self.window.held
        if self._untold >= GULP or before > WINDOW / 2:
            self._untold = 0
            for connection in self.connections:
                connection.acknowledge()

    def _count(self) -> None:
        self._shared.buffered += self.window.held - self._counted
        self._counted = self.window.held
