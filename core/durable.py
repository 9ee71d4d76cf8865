"""Folders that survive a power cut. All of it is disk work, and POSIX only."""

import contextlib
import os
from pathlib import Path


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make `path` if need be. One that exists is synced too, as its maker may have been killed."""
    path.mkdir(mode, parents=True, exist_ok=True)
    for parent in path.resolve().parents:
        with contextlib.suppress(OSError):  # those far above may be unreadable or read-only
            sync_folder(parent)
