"""A backlog on disk, which outlives the agent.

A piece is sent only after it has been synced. The receiver is therefore never ahead of the spool,
and after any crash new bytes continue the stream exactly where the surviving ones end.
"""

import bisect
import contextlib
import errno
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

import msgspec
import trio

from anabranch import blocking
from anabranch.agent.sources.backlog import MAX_PIECE, Backlog, LivePiece, StreamLabel
from anabranch.agent.sources.spool.cursor import SpoolCursor
from anabranch.agent.sources.spool.disk import LabelFor, SpoolFolder, SpoolLog
from anabranch.agent.sources.spool.manifest import NO_ROOM
from anabranch.errors import ConfigError, UploadError, reason
from anabranch.text import printable
from anabranch.units import format_size

DEFAULT_SIZE = 10**9  # bytes: 26 minutes at 5 Mbit/s
MIN_SIZE = 4 * 10**6  # bytes: room for a log that cannot be removed yet and for the largest piece
MAX_LOG = 16 * 1024 * 1024  # bytes: a start reads the last log whole
LOGS = 16  # in a small spool, so that space comes back in small steps
STAGING = 16 * 1024 * 1024  # bytes that wait in memory while the disk stalls, as flash does
RETRY = 1.0  # seconds between tries at a full disk

logger = logging.getLogger(__name__)


class Spool(Backlog):
    def __init__(
        self, folder: SpoolFolder, limit: int, logs: list[SpoolLog], stored: int, end: int
    ) -> None:
        super().__init__(stored, end)
        self.label = folder.label
        self.missing = folder.missing
        self.last_inherited = folder.last
        self.on_synced: Callable[[Sequence[LivePiece]], None] = lambda pieces: None
        self._folder = folder
        self._limit = limit
        self._log_size = min(MAX_LOG, limit // LOGS)
        self._logs = logs
        self._on_disk = sum(log.size for log in logs)
        self._staged: list[LivePiece] = []
        self._staged_cost = 0
        self._inherited = self._synced = end
        self._noted = stored, self.missing, self.label  # what the manifest says
        self._cursor = self.cursor()
        self._taken = stored
        self._for_work = trio.lowlevel.ParkingLot()
        self._disk_full = False

    @property
    def full(self) -> bool:
        if not self._staged and self.stored >= self._synced:
            return False  # a last log from a larger spool goes only once another follows it
        room = self._limit - self._on_disk - MAX_PIECE
        return self._staged_cost >= min(room, STAGING)

    @property
    def queued(self) -> int:
        return self.end - max(self._taken, self.stored)

    def release(self, offset: int) -> None:
        self.stored = max(self.stored, offset)
        self._for_work.unpark()
        self._for_room.unpark_all()

    def relabel(self, label: StreamLabel) -> None:
        self.label = self._folder.label = label
        self._for_work.unpark()

    def rewind(self) -> None:
        self._cursor, self._taken = self.cursor(), self.stored

    def close(self) -> None:
        if self.end > (self._staged[-1].end if self._staged else self._synced):
            self._keep(LivePiece(self.end, b"", None))  # a last gap moves the end too
        super().close()

    async def take(self) -> LivePiece | None:
        while not (piece := await self._cursor.peek(self.stored)) or piece.below(self.stored):
            if not piece and self.over:
                return None
            if not piece:
                await self.wait_for_pieces()
        self._cursor.advance()
        self._taken = piece.end
        if piece.offset < self._inherited:  # born on another run's clock
            piece = msgspec.structs.replace(piece, born=None)
        return piece.since(self.stored)

    def cursor(self, *, quiet: bool = False) -> SpoolCursor:
        """A reader that is independent of `take`. A `quiet` one logs no damage."""
        return SpoolCursor(self._folder, self._logs, quiet=quiet)

    @property
    def over(self) -> bool:
        """Whether the source has ended, and all that it gave is synced."""
        return self.closed and not self._staged

    async def wait_for_pieces(self) -> None:
        """Wait until more is synced, or the source ends."""
        await self._for_pieces.park()

    async def settle(self) -> None:
        while self._staged:
            await self._for_room.park()

    async def keep(self) -> None:
        """Write what is added and remove what is stored, until cancelled."""
        while True:
            while not (self._staged or self._unnoted):
                await self._for_work.park()
            try:
                await self._remove_stored()
                await self.write_staged()
                await self._note_stored()
            except OSError as error:
                await self._bear(error)

    async def write_staged(self) -> None:
        """Write one log's share of what waits. Whatever came during a sync shares the next."""
        if not self._staged:
            return
        logs, first = self._logs, self._staged[0]
        if not logs or (logs[-1].size >= self._log_size and first.offset > logs[-1].start):
            logs.append(SpoolLog(first.offset, 0))
        log, count, cost = logs[-1], 0, 0
        while count < len(self._staged) and (not count or log.size + cost < self._log_size):
            cost += self._staged[count].cost
            count += 1
        logs[-1] = await blocking.in_thread(self._folder.append, log, self._staged[:count])
        self._on_disk += logs[-1].size - log.size
        self._synced = self._staged[count - 1].end
        self.on_synced(self._staged[:count])
        del self._staged[:count]
        self._staged_cost -= cost
        self._disk_full = False
        self._for_pieces.unpark_all()
        self._for_room.unpark_all()

    async def leave(self, delivered: bool) -> None:
        """Empty the folder, or else put on disk what is still in memory."""
        try:
            if delivered or not self.end:
                await blocking.in_thread(self._folder.clear, self.end)
                return
            await self._remove_stored()
            while self._staged:
                await self.write_staged()
            await self._note_stored()
        except OSError as error:
            lost = sum(len(piece.data) for piece in self._staged)
            self.dropped += lost
            what = f"; the last {format_size(lost)} read are lost" if lost else ""
            logger.error("%s%s", self._folder.cannot("write to", error), what)
            with contextlib.suppress(OSError):  # so that the receiver will hear of the gap
                await blocking.in_thread(self._folder.note, self.stored, self.end)

    def _keep(self, piece: LivePiece) -> None:
        self._staged.append(piece)
        self._staged_cost += piece.cost
        self._for_work.unpark()

    async def _remove_stored(self) -> None:
        """The last log with anything in it stays, because it tells where the stream ends."""
        count = bisect.bisect_right(self._logs, self.stored, key=_start) - 1
        if count > 0 and not self._logs[count].size:
            count -= 1
        if count > 0:
            spent, self._logs[:count] = self._logs[:count], []
            self._on_disk -= sum(log.size for log in spent)
            await blocking.in_thread(self._folder.remove, spent)
            self._for_room.unpark_all()

    async def _note_stored(self) -> None:
        if self._unnoted:
            noting = stored, self._folder.missing, _ = self.stored, self.missing, self.label
            await self._remove_stored()
            await blocking.in_thread(self._folder.note, stored)
            self._noted = noting

    @property
    def _unnoted(self) -> bool:
        return self._noted != (self.stored, self.missing, self.label)

    async def _bear(self, error: OSError) -> None:
        if error.errno not in NO_ROOM:
            raise UploadError(
                f"{self._folder.cannot('write to', error)}; mend that and repeat"
            ) from None
        if not self._disk_full:
            logger.warning("%s; waiting for room", self._folder.cannot("write to", error))
        self._disk_full = True
        await trio.sleep(RETRY)
        # The disk may have less room than one log, and then the last one has to go too.
        logs, end = self._logs, self._synced
        if logs and self.stored >= end > logs[0].start and self._staged:
            with contextlib.suppress(OSError):
                end = self._staged[0].offset
                self._logs[:] = [await blocking.in_thread(self._folder.replace, logs, end)]
                self._on_disk = 0


@contextlib.asynccontextmanager
async def open_spool(path: Path, limit: int, label_for: LabelFor) -> AsyncIterator[Spool]:
    """Lock a spool and take up the stream in it. `label_for` is shown that stream's label."""
    if limit < MIN_SIZE:
        raise ConfigError(f"a spool needs at least {format_size(MIN_SIZE)}: raise --spool-size")
    folder = SpoolFolder(path)

    def recover() -> Spool:
        try:
            folder.lock()
            return Spool(folder, limit, *folder.recover(label_for))
        except OSError as error:
            problem = f"cannot use {path} as a spool: {reason(error)}"
            if error.errno in (*NO_ROOM, errno.EIO):  # which time may mend
                raise UploadError(f"{problem}; mend its disk and repeat") from None
            raise ConfigError(f"{problem}; choose a writable folder") from None

    try:
        spool = await blocking.in_thread(recover)
        if spool.end:
            name, size = printable(spool.label.name), format_size(spool.queued)
            logger.info("continuing %s, of which the spool holds %s", name, size)
        yield spool
    finally:
        folder.unlock()


def _start(log: SpoolLog) -> int:
    return log.start
