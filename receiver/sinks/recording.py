"""A live stream in a folder sink: it grows under its own name and survives a restart.

The journal pairs an offset in the stream with a length of the file, both durable. What lies beyond
that length after a crash may or may not be sound, so the agent sends it again and it is written
over in place. The file never shrinks, and someone who is following it sees no byte twice.
"""

import contextlib
import itertools
import os
import stat
import threading
import zlib
from collections.abc import Sequence

import trio

from anabranch import blocking
from anabranch.errors import AnabranchError
from anabranch.receiver.names import numbered
from anabranch.receiver.sinks import disk
from anabranch.receiver.sinks.base import Description, Held, Piece
from anabranch.receiver.sinks.space import ENTRY_COST, Space

# Writes trail the stream, so that a busy disk delays no player and small blocks share a thread hop.
BEHIND = 512 * 1024  # bytes that may wait: half a second of 8 Mbit/s
BEHIND_PIECES = 1024  # likewise, however small they are
PAUSE = 0.01  # seconds after one write before the next: less than a video frame
_SAMPLE = 4096  # bytes before the durable length by which the file is recognised


class Recording:
    def __init__(self, space: Space, upload: Description, nursery: trio.Nursery) -> None:
        self.held = Held()
        self.name = upload.name
        self._space = space
        self._upload = upload
        self._journal_name = f"{upload.key}.journal"
        self._journal: disk.Journal | None = None
        self._journalling = threading.Lock()  # a sync and a write may both be in threads
        self._file = -1
        self._number = 0
        self._mark = (0, 0)  # the offset in the stream and the position in the file, as one value
        self._nursery = nursery
        self._waiting: list[Piece] = []
        self._waiting_size = 0
        self._writing = trio.Lock()
        self._trailing = False  # whether a task is writing what waits
        self._failure: OSError | AnabranchError | None = None

    async def survey(self) -> None:
        self._journal = await blocking.in_thread(self._read_journal)
        self.held = Held(self._journal.offset if self._journal else 0)

    async def begin(self, offset: int) -> None:
        await blocking.in_thread(self._open, offset)

    async def wait_ready(self) -> None:
        pass

    async def write(self, pieces: Sequence[Piece]) -> None:
        self._waiting += pieces
        self._waiting_size += sum(len(piece.data) for piece in pieces)
        if self._failure or self._waiting_size > BEHIND or len(self._waiting) > BEHIND_PIECES:
            await self._flush()
        elif not self._trailing:
            self._trailing = True
            self._nursery.start_soon(self._trail)

    async def sync(self) -> None:
        if self._file >= 0:
            await self._flush()
            await blocking.in_thread(self._checkpoint)

    async def finish(self, size: int) -> None:
        await self._flush()
        # The journal stays until it expires: an agent that missed `done` will offer this again.
        await blocking.in_thread(self._skip_to, size)

    async def close(self) -> None:
        self._space.open_keys.discard(self._upload.key)
        self._waiting.clear()
        async with self._writing:
            if self._file >= 0:
                os.close(self._file)

    async def _trail(self) -> None:
        with contextlib.suppress(OSError, AnabranchError):  # the next write or sync raises it
            while self._waiting:
                await self._flush()
                await trio.sleep(PAUSE)
        self._trailing = False

    async def _flush(self) -> None:
        async with self._writing:
            if self._waiting and not self._failure:
                pieces, self._waiting, self._waiting_size = self._waiting, [], 0
                try:
                    with trio.CancelScope(shield=True):  # or a later sync would vouch for them
                        await blocking.in_thread(self._append, pieces)
                except (OSError, AnabranchError) as error:
                    self._failure = error
        if self._failure:
            raise self._failure

    @property
    def _leaf(self) -> str:
        return self.name.rpartition("/")[2]

    def _read_journal(self) -> disk.Journal | None:
        with contextlib.suppress(FileNotFoundError), self._space.hidden() as hidden:
            return disk.read_journal(hidden, self._journal_name)
        return None

    def _open(self, offset: int) -> None:
        with self._space.beside(self.name, create=True) as folder:
            if not (self._journal and self._reopen(folder, self._journal)):
                self._mark = (max(offset, self.held.size), 0)
                self._create(folder)
            # For a reopened file too: its maker may have been killed before it got this far.
            os.fsync(folder)
            self._checkpoint()

    def _reopen(self, folder: int, journal: disk.Journal) -> bool:
        """Carry on in the journal's file, unless it has been moved away or replaced."""
        self._number, self.name = journal.number, numbered(self._upload.name, journal.number)
        found = disk.look(folder, self._leaf)
        if not found or not stat.S_ISREG(found.st_mode) or found.st_size < journal.length:
            return False
        if not journal.length and found.st_size and found.st_ino != journal.inode:
            return False
        with disk.closing(disk.open_file(folder, self._leaf, os.O_RDWR)) as file:
            if _sample(file, journal.length) != journal.sample:
                return False
            self._file, self._mark = os.dup(file), (journal.offset, journal.length)
        return True

    def _create(self, folder: int) -> None:
        self._space.check_quota(ENTRY_COST, self._upload.quota(), spend=True)
        for self._number in itertools.count():
            self.name = numbered(self._upload.name, self._number)
            if disk.look(folder, self._leaf):
                continue
            # The journal comes first, so that a crash leaves no empty file that nobody owns.
            self._record(disk.Journal(disk.JOURNAL_VERSION, *self._mark, self._number))
            with contextlib.suppress(FileExistsError):
                self._file = disk.open_file(folder, self._leaf, os.O_RDWR | os.O_CREAT | os.O_EXCL)
                break

    def _append(self, pieces: Sequence[Piece]) -> None:
        size = sum(len(piece.data) for piece in pieces)
        self._space.check_quota(size, self._upload.quota(), spend=True)
        for piece in pieces:
            if piece.offset > self._mark[0]:
                self._skip_to(piece.offset)
            position = self._mark[1]
            disk.write_at(self._file, piece.data, position)
            self._mark = (piece.end, position + len(piece.data))

    def _skip_to(self, offset: int) -> None:
        """Record a gap before writing past it, so the file beyond the journal never has one."""
        reached, position = self._mark
        unsynced = os.fstat(self._file).st_size - position  # left by the run before
        self._mark = (offset, position + max(0, min(unsynced, offset - reached)))
        self._checkpoint()

    def _checkpoint(self) -> None:
        with self._journalling:
            offset, length = self._mark
            os.fsync(self._file)
            proof = os.fstat(self._file).st_ino, _sample(self._file, length)
            self._record(disk.Journal(disk.JOURNAL_VERSION, offset, length, self._number, *proof))

    def _record(self, journal: disk.Journal) -> None:
        with self._space.hidden(create=True) as hidden:
            disk.write_journal(hidden, self._journal_name, journal)


def _sample(file: int, length: int) -> int:
    size = min(length, _SAMPLE)
    return zlib.crc32(os.pread(file, size, length - size))
