"""Deletes a file if it is still what the receiver confirmed. All of it is disk work."""

import errno
import hashlib
import os
import stat
from collections.abc import Generator
from pathlib import Path

from anabranch.agent.sources.catalog import RECEIVERS_OWN, CatalogEntry
from anabranch.agent.sources.reading import BLOCK, open_without_waiting
from anabranch.agent.sources.writers import Writers

STEP = 32 * 1024 * 1024  # bytes hashed in one thread hop, so that a stop need not wait long


class KeptError(Exception):
    """Why a file must not be deleted."""


class NotTheSameError(KeptError):
    """The file holds something that the receiver has not confirmed."""


def remove(
    entry: CatalogEntry, digest: bytes, writers: Writers, *, settled: bool
) -> Generator[bool, None, None]:
    """Yields between the steps of a long file. Raises `KeptError` or `OSError` if it stays.

    The file is read again, as its times prove little: a card keeps them to 2 s, a camera's clock
    may not be set, and any program can put them back. `settled` says that the user vouches for
    writers that the agent cannot see.
    """
    if _is_in_a_sink(entry):
        raise KeptError("it lies in a receiver's folder, and may be the only copy")
    with open(entry.path, "rb", opener=open_without_waiting) as file:
        if not os.access(os.path.dirname(entry.path), os.W_OK):
            raise PermissionError(errno.EACCES, "its folder or card is read-only")
        before, hasher = os.fstat(file.fileno()), hashlib.sha256()
        if not stat.S_ISREG(before.st_mode) or before.st_size != entry.size:
            raise NotTheSameError
        _check_closed(entry, writers, settled=settled)  # or each of a watch's tries would read it
        while file.tell() <= entry.size and (block := file.read(BLOCK)):
            hasher.update(block)
            if not file.tell() % STEP:
                yield True
    if hasher.digest() != digest:
        raise NotTheSameError
    _check_closed(entry, writers, settled=settled)
    if _marks(os.lstat(entry.path)) != _marks(before):
        raise NotTheSameError
    os.unlink(entry.path)


def _check_closed(entry: CatalogEntry, writers: Writers, *, settled: bool) -> None:
    if held := writers.hold(entry.path):
        raise KeptError("it has been opened for writing since it was sent")
    if held is None and not settled:
        raise KeptError(
            "the agent cannot see whether a program is still writing it; give --settle a time "
            "above the longest pause that your recorder makes within a file"
        )


def _marks(found: os.stat_result) -> tuple[int, ...]:
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _is_in_a_sink(entry: CatalogEntry) -> bool:
    """Whether it is `SINK/DEVICE/NAME`, so that a receiver may have confirmed this very file."""
    parents, depth = Path(entry.path).parents, len(Path(entry.name.lstrip("/")).parts)
    if len(parents) <= depth:
        return False
    return os.path.isdir(parents[depth] / RECEIVERS_OWN / parents[depth - 1].name)
