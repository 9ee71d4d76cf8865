"""A live stream in a folder sink: it grows under its own name and survives a restart.

The journal pairs an offset in the stream with a length of the file, both durable. What lies beyond
that length after a crash may or may not be sound, so the agent sends it again and it is written
over in place. Someone who is following the file sees no byte twice.

An agent with a deadline no longer has those bytes. They then stay and count as received if they
can be shown to be sound (`tail.py`). Otherwise they are cut off: only then does the file shrink.
"""

import contextlib
import dataclasses
import itertools
import logging
import os
import stat
import threading
import zlib
from collections import deque
from collections.abc import Sequence

from anabranch import blocking, durable
from anabranch.errors import UploadError
from anabranch.receiver.sinks.base import Description, Held, Piece, Writer
from anabranch.receiver.sinks.folder import disk, tail
from anabranch.receiver.sinks.folder.journal import (
    VERSION,
    Journal,
    overwrite,
    read_journal,
    write_journal,
)
from anabranch.receiver.sinks.folder.shelf import FolderShelf
from anabranch.receiver.sinks.folder.space import ENTRY_COST, Space
from anabranch.receiver.sinks.folder.write_behind import WriteBehind
from anabranch.receiver.uploads.names import numbered
from anabranch.text import printable

logger = logging.getLogger(__name__)

BEHIND = 512 * 1024  # bytes that may wait for the disk: half a second of 8 Mbit/s
BEHIND_PIECES = 1024  # likewise, however small they are
RUNS = 4096  # the latest stretches between gaps, which can be read back
_SAMPLE = 4096  # bytes before the durable length by which the file is recognised


class Recording(Writer):
    def __init__(self, space: Space, upload: Description, behind: WriteBehind) -> None:
        super().__init__(upload)
        self.key = upload.key
        self.shelf = FolderShelf(space, upload)
        self._space = space
        self._journal_name = f"{upload.key}.journal"
        self._journal: Journal | None = None
        self._journalling = threading.Lock()  # a sync and a write may both be in threads
        self._file = self._note = self._journal_file = -1
        self._number = self._earlier = self._gaps = 0
        self._sound = 0  # the length of the file that the run before left, less any torn end
        self._inherited = 0  # that length with such an end, until it is cut off
        # The offset in the stream, the position in the file and the CRC so far, as one value.
        self._mark = (0, 0, 0)
        self._runs: deque[tuple[int, int]] = deque(maxlen=RUNS)  # the offset and position of each
        self._behind = behind
        self._waiting: deque[Piece] = deque()  # the send's task appends, and any thread takes
        self._given = self._taken = 0  # bytes that have entered and left `_waiting`
        self._writing = threading.Lock()
        self._failure: Exception | None = None
        self._finished = False
        self._last_sample: int | None = None  # taken on closing

    @property
    def location(self) -> str:
        return self._space.locate(self.name)

    async def survey(self) -> None:
        if journal := await blocking.in_thread(self._read_journal):
            self._journal, self._earlier = journal, journal.earlier
            self._gaps = journal.gaps or int(journal.missing > 0)  # 1.0.0 did not count them
            self.held = Held(journal.offset, missing=journal.missing, gaps=self._gaps)

    async def begin(self, offset: int) -> None:
        await blocking.in_thread(self._open, offset)

    async def write(self, pieces: Sequence[Piece]) -> None:
        self._waiting += pieces
        for piece in pieces:
            self._given += len(piece.data)
        self._behind.soon(self._write_waiting)
        if (
            self._failure
            or self._given - self._taken > BEHIND
            or len(self._waiting) > BEHIND_PIECES
        ):
            await blocking.in_thread(self._flush)

    async def read(self, offset: int, size: int) -> bytes:
        if not (data := await blocking.in_thread(self._read, offset, size)):
            raise UploadError("the recording was cut short before it could be passed on")
        return data

    async def sync(self) -> None:
        if self._file >= 0:
            await blocking.in_thread(self._sync)

    async def finish(self, size: int) -> None:
        await blocking.in_thread(self._flush)
        # The journal stays until it expires: an agent that missed `done` will offer this again.
        await blocking.in_thread(self._skip_to, size)
        self._finished = True
        if self._earlier and not self._mark[1]:
            await blocking.in_thread(self._remove_sequel)

    async def close(self) -> None:
        self._space.open_keys.discard(self.upload.key)
        await blocking.in_thread(self._close)

    def _write_waiting(self) -> None:
        with self._writing:
            pieces = [self._waiting.popleft() for _ in range(len(self._waiting))]
            self._taken += sum(len(piece.data) for piece in pieces)
            if pieces and not self._failure:
                try:
                    self._append(pieces)
                except Exception as error:  # every later write and sync raises it
                    self._failure = error

    def _flush(self) -> None:
        self._write_waiting()
        if self._failure:
            raise self._failure

    def _sync(self) -> None:
        self._flush()
        try:
            self._checkpoint()
        except OSError as error:
            self._failure = error  # a second sync may succeed although the data is lost
            raise

    def _read(self, offset: int, size: int) -> bytes:
        self._write_waiting()
        with self._writing:
            run = next((run for run in reversed(self._runs) if run[0] <= offset), None)
            file = os.dup(self._file) if run and self._file >= 0 else -1
        if not run:
            return b""
        position = run[1] + offset - run[0]
        if file < 0:
            with self._space.beside(self.name) as folder:
                return disk.read_delivered(folder, self._leaf, self._is_ours, size, position)
        with disk.closing(file):
            return os.pread(file, size, position)

    def _close(self) -> None:
        with self._writing, contextlib.ExitStack() as stack:
            self._waiting.clear()
            file, self._file = self._file, -1
            for descriptor in (self._note, self._journal_file, file):
                if descriptor >= 0:
                    stack.callback(os.close, descriptor)
            if file >= 0:
                with contextlib.suppress(OSError):
                    self._last_sample = _sample(file, self._mark[1])
                    if not (self._finished or self._mark[0]):
                        self._remove_if_empty(os.fstat(file))

    def _is_ours(self, file: int) -> bool:
        """A later offer of the stream may have made it longer."""
        return _sample(file, self._mark[1]) == self._last_sample

    def _remove_if_empty(self, ours: os.stat_result) -> None:
        """A stream that was broken off before its first byte must not use up a name."""
        with self._space.hidden() as hidden, self._space.beside(self.name) as folder:
            if self._remove_empty_file(folder, ours):
                durable.sync(folder)
                disk.remove(hidden, self._journal_name)  # last, or a crash would orphan the file
                durable.sync(hidden)

    def _remove_sequel(self) -> None:
        """The recording was moved away whole. An empty file of its name could be moved over it."""
        with self._journalling, self._space.beside(self.name) as folder:
            self._remove_empty_file(folder, os.fstat(self._file))

    def _remove_empty_file(self, folder: int, ours: os.stat_result) -> bool:
        """False if what has the recording's name is another file, or is not empty."""
        found = disk.look(folder, self._leaf)
        if not found or found.st_size or not os.path.samestat(found, ours):
            return False
        self._record(*self._mark)  # first, and with no inode, as that will be used again
        disk.remove(folder, self._leaf)
        return True

    @property
    def _leaf(self) -> str:
        return self.name.rpartition("/")[2]

    def _read_journal(self) -> Journal | None:
        with contextlib.suppress(FileNotFoundError), self._space.hidden() as hidden:
            return read_journal(hidden, self._journal_name, self.upload.label)
        return None

    def _open(self, offset: int) -> None:
        if self.upload.deadline:
            with self._space.hidden(create=True) as hidden:
                self._note = disk.open_file(hidden, f"{self.key}.tail", os.O_RDWR | os.O_CREAT)
        with self._space.beside(self.name, create=True) as folder:
            if not (self._journal and self._reopen(folder, self._journal)):
                if self._journal and self._journal.length:
                    self._earlier += self._journal.length
                    logger.warning(
                        "%s: its recording was moved or damaged, so it goes on in a new file",
                        printable(self.upload.label),
                    )
                self._gaps += offset > self.held.size
                self._mark = (max(offset, self.held.size), 0, 0)
                self._create(folder)
            self._runs.append(self._mark[:2])
            # For a reopened file too: its maker may have been killed before it got this far.
            durable.sync(folder)
            self._checkpoint()

    def _reopen(self, folder: int, journal: Journal) -> bool:
        """Carry on in the journal's file, unless it has been moved away or replaced."""
        self._number, self.name = journal.number, numbered(self.upload.name, journal.number)
        found = disk.look(folder, self._leaf)
        if not found or not stat.S_ISREG(found.st_mode) or found.st_size < journal.length:
            return False
        if not journal.length and found.st_size and found.st_ino != journal.inode:
            return False
        with disk.closing(disk.open_file(folder, self._leaf, os.O_RDWR)) as file:
            if _sample(file, journal.length) != journal.sample:
                return False
            self._file, self._mark = os.dup(file), (journal.offset, journal.length, journal.crc)
        self._inherited = found.st_size
        self._sound = tail.sound_length(self._note, self._file, journal.length, journal.crc)
        self.held = dataclasses.replace(self.held, tail=self._sound - journal.length)
        return True

    def _create(self, folder: int) -> None:
        self._space.check_quota(ENTRY_COST, self.upload.quota(), spend=True)
        for self._number in itertools.count():
            self.name = numbered(self.upload.name, self._number)
            if disk.look(folder, self._leaf):
                continue
            # The journal comes first, so that a crash leaves no empty file that nobody owns.
            self._record(*self._mark)
            with contextlib.suppress(FileExistsError):
                self._file = disk.open_file(folder, self._leaf, os.O_RDWR | os.O_CREAT | os.O_EXCL)
                break

    def _append(self, pieces: Sequence[Piece]) -> None:
        size = sum(len(piece.data) for piece in pieces)
        self._space.check_quota(size, self.upload.quota(), spend=True)
        for piece in pieces:
            if piece.offset > self._mark[0]:
                self._skip_to(piece.offset)
            _, position, crc = self._mark
            try:
                disk.write_at(self._file, piece.data, position)
            except OSError:
                with contextlib.suppress(OSError):  # or a reader would copy the torn block
                    os.ftruncate(self._file, max(position, self._inherited))
                raise
            self._mark = (piece.end, position + len(piece.data), zlib.crc32(piece.data, crc))
        if self._note >= 0 and self._mark[1] > self._sound:
            tail.note(self._note, *self._mark[1:])

    def _skip_to(self, offset: int) -> None:
        """Record a gap before writing past it, so the file beyond the journal never has one."""
        reached, position, crc = self._mark
        kept = max(0, min(self._sound - position, offset - reached))
        if kept < offset - reached:
            self._gaps += 1
            os.ftruncate(self._file, position + kept)
            self._inherited = min(self._inherited, position + kept)
        self._mark = (
            offset,
            position + kept,
            tail.extend(crc, self._file, position, position + kept),
        )
        self._runs.append(self._mark[:2])
        self._checkpoint()

    def _checkpoint(self) -> None:
        with self._journalling:
            offset, length, crc = self._mark
            durable.sync(self._file)
            proof = os.fstat(self._file).st_ino, _sample(self._file, length)
            self._record(offset, length, crc, *proof)

    def _record(self, offset: int, length: int, crc: int, inode: int = 0, sample: int = 0) -> None:
        journal = Journal(
            VERSION, offset, length, self._number, inode, sample, self._earlier, self._gaps, crc
        )
        found = os.fstat(self._journal_file) if self._journal_file >= 0 else None
        if found and found.st_nlink:
            overwrite(self._journal_file, journal, found.st_size)
            return
        with self._space.hidden(create=True) as hidden:  # for the first time, or it was removed
            write_journal(hidden, self._journal_name, journal)
            file = disk.open_file(hidden, self._journal_name, os.O_WRONLY)
        if found:
            os.close(self._journal_file)
        self._journal_file = file


def _sample(file: int, length: int) -> int:
    size = min(length, _SAMPLE)
    return zlib.crc32(os.pread(file, size, length - size))
