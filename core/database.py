"""A small SQLite file in a state folder: versioned, and safe against a power cut.

All of it is disk work. Any thread may use a `Database`; they take turns.
"""

import contextlib
import logging
import os
import sqlite3
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from anabranch.durable import make_folder
from anabranch.errors import AnabranchError, ConfigError, reason

T = TypeVar("T")

BUSY_PATIENCE = 10.0  # seconds to wait for another process that is writing the same file

logger = logging.getLogger(__name__)


class StateError(AnabranchError):
    """The file cannot be read or written just now, as on a full disk."""


class InUseError(StateError):
    """Another process has locked the file."""


class Database:
    """Opened on first use. `schema` makes an empty file of `version`.

    A damaged file is set aside as `NAME.damaged`, with a warning that ends in `loss`. An
    `exclusive` file stays locked until it is closed, or its process ends.
    """

    def __init__(
        self, path: Path, version: int, schema: Sequence[str], loss: str, *, exclusive: bool = False
    ) -> None:
        self.path = path
        self._version = version
        self._schema = schema
        self._loss = loss
        self._exclusive = exclusive
        self._connection: sqlite3.Connection | None = None
        self._turn = threading.Lock()

    def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Do `work`. What it changes is on the medium, all of it or none, when this returns.

        Raises `StateError`, or `ConfigError` if a newer Anabranch wrote the file.
        """
        with self._turn:
            try:
                try:
                    return self._transact(work)
                except sqlite3.DatabaseError as error:
                    if _code(error) not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                        raise
                    self._set_aside()
                    return self._transact(work)
            except (sqlite3.Error, OSError) as error:
                kind = InUseError if _code(error) == sqlite3.SQLITE_BUSY else StateError
                raise kind(
                    f"cannot use {self.path}: {reason(error)}; mend that, or choose another --state"
                ) from None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _transact(self, work: Callable[[sqlite3.Connection], T]) -> T:
        self._connection = self._connection or self._open()
        with self._connection:
            return work(self._connection)

    def _open(self) -> sqlite3.Connection:
        make_folder(self.path.parent, 0o700)
        patience = 0 if self._exclusive else BUSY_PATIENCE
        connection = sqlite3.connect(self.path, timeout=patience, check_same_thread=False)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(connection.close)
            # A journal that is emptied, and not deleted, needs no sync of its folder to commit.
            for setting in ("journal_mode = TRUNCATE", "synchronous = FULL", "fullfsync = ON"):
                connection.execute(f"PRAGMA {setting}")
            if self._exclusive:
                connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            with connection:
                connection.execute("BEGIN EXCLUSIVE")
                (version,) = connection.execute("PRAGMA user_version").fetchone()
                if version > self._version:
                    raise ConfigError(
                        f"{self.path} comes from a newer Anabranch: upgrade this one, "
                        "or choose another --state"
                    )
                if not version:
                    for statement in (*self._schema, f"PRAGMA user_version = {self._version}"):
                        connection.execute(statement)
            on_failure.pop_all()
        return connection

    def _set_aside(self) -> None:
        self.close()
        os.replace(self.path, f"{self.path}.damaged")
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"{self.path}-journal")
        logger.warning("%s is damaged, so it starts afresh: %s", self.path, self._loss)


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
