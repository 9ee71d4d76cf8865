"""A spool's folder. Everything here is disk work, to be done in a thread.

    lock                      held with flock by the one agent that uses the spool
    stream.json               the format's version, the stream's label, and the stored offset
    00000000000000000000.log  from that offset on: a CRC-32, then a `Block` record, again and again

A log is synced before the next one is made, so a crash can tear only the end of the last.
"""

import contextlib
import os
import re
import sys
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import msgspec

from anabranch.agent.sources.backlog import MAX_PIECE, Piece
from anabranch.agent.sources.live import Label
from anabranch.durable import make_folder, sync_folder
from anabranch.errors import ConfigError, ProtocolError
from anabranch.frames import Count, encode, to_micros
from anabranch.limits import MAX_BATCH
from anabranch.records import Block, parse_record

VERSION = 1
MAX_MANIFEST = 64 * 1024  # bytes; the longest name takes half of that when escaped

_LOG = re.compile(r"[0-9]{20}\.log")


class _Versioned(msgspec.Struct, frozen=True):
    version: int


class Manifest(_Versioned, frozen=True):
    label: Label
    stored: Count


class Log(msgspec.Struct, frozen=True):
    start: int  # no piece in an earlier log ends beyond this offset
    size: int  # bytes of the file that are whole and synced


class SpoolFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._manifest = path / "stream.json"
        self._lock: int | None = None

    def lock(self) -> None:
        if sys.platform == "win32":
            raise ConfigError("--spool does not work on Windows: leave it out")
        import fcntl

        make_folder(self.path, 0o700)
        self._lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(
                f"another agent is using the spool {self.path}: give each its own folder"
            ) from None

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)

    def read_manifest(self) -> Manifest | None:
        cure = "move the folder away to start a new stream"
        try:
            with open(self._manifest, "rb") as file:
                text = file.read(MAX_MANIFEST)
            if msgspec.json.decode(text, type=_Versioned).version > VERSION:
                raise ConfigError(f"a newer Anabranch wrote the spool {self.path}: upgrade")
            return msgspec.json.decode(text, type=Manifest)
        except FileNotFoundError:
            if self._starts():
                raise ConfigError(f"{self._manifest} is missing: {cure}") from None
            return None
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise ConfigError(f"{self._manifest} is damaged: {cure}") from None

    def write_manifest(self, label: Label, stored: int) -> None:
        draft = self._manifest.with_suffix(".new")
        with open(draft, "wb", opener=_private) as file:
            file.write(msgspec.json.encode(Manifest(VERSION, label, stored)))
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, self._manifest)
        sync_folder(self.path)

    def recover(self) -> tuple[list[Log], int]:
        """The logs, and the offset at which they end. A torn last record is cut off."""
        logs = [Log(start, self._file(start).stat().st_size) for start in self._starts()]
        if not logs:
            return [], 0
        start = end = logs[-1].start
        size = 0
        with open(self._file(start), "r+b") as file:
            for piece in _pieces(file):
                end, size = piece.end, file.tell()
            file.truncate(size)
            os.fsync(file.fileno())  # a killed agent may have left it in the page cache only
        sync_folder(self.path)
        return [*logs[:-1], Log(start, size)], end

    def append(self, log: Log, pieces: Sequence[Piece]) -> Log:
        """Write and sync. After an error it can be called again with the same arguments."""
        with open(_private(self._file(log.start), os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.seek(log.size)
            for piece in pieces:
                born = None if piece.born is None else to_micros(piece.born)
                record = encode(Block(piece.offset, born, piece.datagrams), piece.data)
                file.write(zlib.crc32(record).to_bytes(4))
                file.write(record)
            file.flush()
            os.fsync(file.fileno())
            size = file.tell()
        if not log.size:
            sync_folder(self.path)
        return Log(log.start, size)

    def read(self, log: Log, position: int) -> tuple[list[Piece], int]:
        """Some pieces from `position` on, and where the next begins. No pieces means damage."""
        pieces, enough = [], min(log.size, position + MAX_PIECE)
        with contextlib.suppress(FileNotFoundError), open(self._file(log.start), "rb") as file:
            file.seek(position)
            for piece in _pieces(file):
                pieces.append(piece)
                if (position := file.tell()) >= enough:
                    break
        return pieces, position

    def remove(self, logs: Sequence[Log]) -> None:
        for log in logs:
            self._file(log.start).unlink(missing_ok=True)

    def replace(self, logs: Sequence[Log], end: int) -> Log:
        """Put an empty log that starts at `end` in the place of `logs`. It needs no free space."""
        with (
            contextlib.suppress(FileNotFoundError),
            open(self._file(logs[-1].start), "r+b") as file,
        ):
            file.truncate(logs[-1].size)  # what a failed write left behind
            os.fsync(file.fileno())
        fresh = self.append(Log(end, 0), [])
        self.remove([log for log in logs if log.start != end])
        return fresh

    def clear(self, label: Label, end: int) -> None:
        """Forget a delivered stream, in an order that a crash at any point leaves sound."""
        self.write_manifest(label, end)
        for start in self._starts():
            self._file(start).unlink()
        sync_folder(self.path)
        self._manifest.unlink()
        sync_folder(self.path)

    def _starts(self) -> list[int]:
        return sorted(int(name[:20]) for name in os.listdir(self.path) if _LOG.fullmatch(name))

    def _file(self, start: int) -> Path:
        return self.path / f"{start:020}.log"


def _pieces(file: BinaryIO) -> Iterator[Piece]:
    """Each record, up to the end of the file or the first that is not sound."""
    while len(head := file.read(8)) == 8 and (length := int.from_bytes(head[4:])) <= MAX_BATCH:
        record = head[4:] + file.read(length)
        if zlib.crc32(record) != int.from_bytes(head[:4]):
            return
        try:
            block, data = parse_record(record)
        except ProtocolError:
            return
        if isinstance(block, Block):
            born = None if block.born is None else block.born / 1e6
            yield Piece(block.offset, bytes(data), born, block.datagrams)


def _private(path: str | Path, flags: int) -> int:
    return os.open(path, flags, 0o600)
