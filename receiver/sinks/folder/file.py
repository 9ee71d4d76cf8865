"""A file in a folder sink: hidden while it is partial, and never put over another."""

import contextlib
import errno
import hashlib
import itertools
import logging
import os
import threading
import time
from collections.abc import Sequence

from anabranch import blocking, durable
from anabranch.errors import UploadError
from anabranch.receiver.sinks.base import Description, Held, Piece, Writer
from anabranch.receiver.sinks.folder import disk
from anabranch.receiver.sinks.folder.group_commit import GroupCommit, Job
from anabranch.receiver.sinks.folder.journal import VERSION, Journal, read_journal, write_journal
from anabranch.receiver.sinks.folder.space import ENTRY_COST, Space
from anabranch.receiver.uploads.names import numbered
from anabranch.text import printable

logger = logging.getLogger(__name__)

SMALL = 64 * 1024  # bytes: a file up to this waits in memory, and shares its thread hops
HASH_STEP = 64 * 1024 * 1024  # bytes hashed in one hop, so that a stop need not wait for a big file
_READ_SIZE = 1024 * 1024
_NO_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)  # what FAT and some network mounts answer
_renaming = threading.Lock()


class FileWriter(Writer):
    def __init__(self, space: Space, upload: Description) -> None:
        super().__init__(upload)
        self.key = upload.key
        self._space = space
        self._twin: str | None = None  # a delivered file of the same size, which may be this one
        self._file: int | None = None
        self._delivered: os.stat_result | None = None
        self._length = 0
        self._sync_failure: OSError | None = None
        self._waiting: list[bytes] = []  # all of a small file

    @property
    def location(self) -> str:
        return self._space.locate(self.name)

    async def survey(self) -> None:
        """Find what is held: a partial file, or else a delivered one of the same size."""
        try:
            await self._survey()
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            label = printable(self.upload.label)
            logger.warning(
                "%s: the disk cannot read what it holds of it, so it starts again", label
            )
            self.held, self._twin = Held(), None

    async def _survey(self) -> None:
        if self.upload.size <= SMALL:
            await self._space.surveys.run(self._survey_small())
            return
        async with self._space.large_surveys:
            if found := await blocking.in_thread(self._find):
                with disk.closing(found[0]) as file:
                    self.held = Held(found[1])
                    for start in range(0, self.held.size, HASH_STEP):
                        await blocking.in_thread(self._hash, file, start)

    async def begin(self, offset: int) -> None:
        if self._twin and offset == self.upload.size:
            self.name = self._twin
            return
        self._twin, self._delivered, self._length = None, None, offset
        if offset or self.upload.size > SMALL:
            await blocking.in_thread(self._open)

    async def read(self, offset: int, size: int) -> bytes:
        if self._waiting:
            return b"".join(self._waiting)[offset : offset + size]
        with contextlib.ExitStack() as stack:  # a descriptor of its own, as `close` may come first
            file = self._file and stack.enter_context(disk.closing(os.dup(self._file)))
            data = await blocking.in_thread(self._read, file, offset, size)
        if not data:
            raise UploadError("the receiver's copy of the file was cut short: send again")
        return data

    async def write(self, pieces: Sequence[Piece]) -> None:
        if self._file is None:
            self._waiting += (bytes(piece.data) for piece in pieces if piece.data)
        else:
            await blocking.in_thread(self._append, self._file, [piece.data for piece in pieces])

    async def sync(self) -> None:
        if self._file is not None:
            await blocking.in_thread(self._checkpoint, self._file, self._length)

    async def finish(self, size: int) -> None:
        job = self._confirm() if self._twin else self._deliver()
        if size <= SMALL:
            await self._space.deliveries.run(job)
        else:  # alone, as it may take long
            async with self._space.large_deliveries:
                await GroupCommit().run(job)

    async def close(self) -> None:
        self._space.open_keys.discard(self.key)
        self._waiting = []
        if self._file is not None:
            file, self._file = self._file, None
            os.close(file)

    @property
    def _partial(self) -> str:
        return f"{self.key}.part"

    @property
    def _journal(self) -> str:
        return f"{self.key}.journal"

    def _read(self, file: int | None, offset: int, size: int) -> bytes:
        if file is not None:
            return os.pread(file, size, offset)
        with self._space.beside(self.name) as folder:
            return disk.read_delivered(folder, _leaf(self.name), self._is_ours, size, offset)

    def _is_ours(self, file: int) -> bool:
        found = os.fstat(file)
        was = self._delivered or found
        return (found.st_size, found.st_mtime_ns) == (was.st_size, was.st_mtime_ns)

    def _survey_small(self) -> Job:
        if found := self._find():
            with disk.closing(found[0]) as file:
                self.held = Held(found[1])
                self._hash(file, 0)
        yield from ()  # nothing to sync

    def _find(self) -> tuple[int, int] | None:
        with contextlib.suppress(FileNotFoundError), self._space.hidden() as hidden:
            if disk.look(hidden, f"{self.upload.own_key}.part"):
                self.key = self.upload.own_key
            partial = disk.look(hidden, self._partial)
            if partial and partial.st_nlink > 1:
                self._forget(hidden)  # it was delivered just before a crash: never write to it
            elif partial and (journal := read_journal(hidden, self._journal, self.upload.label)):
                size = min(journal.length, partial.st_size, self.upload.size)
                if size > 0:
                    return disk.open_file(hidden, self._partial, os.O_RDONLY), size
        with (
            contextlib.suppress(FileNotFoundError, PermissionError),
            self._space.beside(self.name) as folder,
        ):
            if twins := self._same_size(folder):
                file = disk.open_file(folder, _leaf(twins[-1]), os.O_RDONLY)
                self._twin, self._delivered = twins[-1], os.fstat(file)
                return file, self.upload.size
        return None

    def _same_size(self, folder: int) -> list[str]:
        names: list[str] = []
        for number in itertools.count():
            name = numbered(self.upload.name, number)
            if not (found := disk.look(folder, _leaf(name))):
                break
            if disk.is_file(found, self.upload.size):
                names.append(name)
        return names

    def _hash(self, file: int, start: int) -> None:
        end = min(start + HASH_STEP, self.held.size)
        for position in range(start, end, _READ_SIZE):
            self.held.hasher.update(os.pread(file, min(_READ_SIZE, end - position), position))

    def _open(self) -> int:
        with self._space.hidden(create=True) as hidden:
            if not self._length:
                self._forget(hidden)
            needed = self.upload.size - self._length
            self._space.check_free(needed)
            self._space.check_quota(needed, self.upload.quota(), spend=False)
            if self.upload.size < ENTRY_COST:
                self._space.check_quota(ENTRY_COST - needed, self.upload.quota(), spend=True)
            self._file = disk.open_file(hidden, self._partial, os.O_RDWR | os.O_CREAT)
        if self._length:
            if os.fstat(self._file).st_size < self._length:
                raise UploadError("the partial file was removed from the receiver: send again")
            os.ftruncate(self._file, self._length)
        return self._file

    def _append(self, file: int, blocks: Sequence[bytes | memoryview]) -> None:
        self._space.check_quota(sum(map(len, blocks)), self.upload.quota(), spend=True)
        for block in blocks:
            disk.write_at(file, block, self._length)
            self._length += len(block)

    def _checkpoint(self, file: int, length: int) -> None:
        if self._sync_failure:  # Linux tells of it once, and a second sync would seem to succeed
            raise self._sync_failure
        try:
            durable.sync(file)
        except OSError as error:
            self._sync_failure = error
            raise
        with self._space.hidden(create=True) as hidden:
            journal = Journal(VERSION, length, length)
            write_journal(hidden, self._journal, journal)

    def _confirm(self) -> Job:
        """The file was there already. Whoever put it there may not have synced it.

        The hidden folder shows an agent on this host that the file is ours, and not its to remove.
        """
        with self._space.hidden(create=True), self._space.beside(self.name) as folder:
            with disk.closing(disk.open_file(folder, _leaf(self.name), os.O_RDONLY)) as file:
                if not self._is_ours(file):
                    raise UploadError("the receiver's copy has changed meanwhile: send again")
                self._delivered = os.fstat(file)
                yield file
            yield folder

    def _deliver(self) -> Job:
        file = self._open() if self._file is None else self._file
        if self._waiting:
            self._append(file, [b"".join(self._waiting)])
        if (modified := self.upload.modified) is not None:
            with contextlib.suppress(OSError):  # some mounts keep no times
                os.utime(file, ns=(time.time_ns(), modified))
        try:
            yield file
            yield from self._publish(file)
        except (OSError, UploadError):
            with contextlib.suppress(OSError):  # the source's time would make it look abandoned
                if not self._delivered:
                    os.utime(file)
            raise

    def _publish(self, file: int) -> Job:
        with self._space.hidden() as hidden, self._space.beside(self.name, create=True) as folder:
            if copy := self._find_copy(folder, file):
                self.name = copy
                yield from self._confirm()
            else:
                names = (numbered(self.upload.name, number) for number in itertools.count())
                self.name = next(n for n in names if self._place(hidden, folder, _leaf(n)))
                self._delivered = disk.look(folder, _leaf(self.name))
                yield folder
            self._forget(hidden)

    def _find_copy(self, folder: int, file: int) -> str | None:
        """The name of a delivered file with the same content, so that repeats add nothing."""
        ours = None
        for name in self._same_size(folder):
            ours = ours or _digest(os.dup(file))
            with contextlib.suppress(FileNotFoundError, PermissionError):
                if _digest(disk.open_file(folder, _leaf(name), os.O_RDONLY)) == ours:
                    return name
        return None

    def _place(self, hidden: int, folder: int, leaf: str) -> bool:
        """Give the partial file the name `leaf`, unless that is taken."""
        try:
            # A rename would replace what is there; a link refuses to.
            os.link(self._partial, leaf, src_dir_fd=hidden, dst_dir_fd=folder)
        except FileExistsError:
            return False
        except OSError as error:
            if error.errno not in _NO_LINKS:
                raise
            with _renaming:
                if disk.look(folder, leaf):
                    return False
                os.rename(self._partial, leaf, src_dir_fd=hidden, dst_dir_fd=folder)
        return True

    def _forget(self, hidden: int) -> None:
        disk.remove(hidden, self._partial)
        disk.remove(hidden, self._journal)


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _digest(descriptor: int) -> bytes:
    with open(descriptor, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
