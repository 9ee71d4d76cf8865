"""The jobs that have still to succeed, in `STATE/FOLDER/N.db`. All of it is disk work."""

import hashlib
import itertools
import json
import logging
import math
import sqlite3
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import msgspec

from anabranch.database import Database, InUseError, StateError
from anabranch.errors import ConfigError
from anabranch.text import printable

VERSION = 1
MAX_JOBS = 1_000_000  # that wait: about 400 MB, and days of a large fleet's files
MAX_SEEN = 1_000_000  # files remembered as having had a job: about 60 MB

_SCHEMA = (
    # `growing` names the stream of a job that was queued before that stream had ended.
    "CREATE TABLE jobs "
    "(number INTEGER PRIMARY KEY AUTOINCREMENT, due REAL, failures, details, growing)",
    "CREATE INDEX by_due ON jobs (due)",
    "CREATE INDEX by_stream ON jobs (growing) WHERE growing IS NOT NULL",
    "CREATE TABLE owner (name)",
    "CREATE TABLE seen (number INTEGER PRIMARY KEY, key BLOB UNIQUE)",
)

# It returns once a job may run, and says whether that is still needed. It does not outlive the
# process: the next receiver runs the job at once.
Hold = Callable[[], Awaitable[bool]]

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class HookJob:
    number: int
    failures: int
    details: dict[str, str]  # those in capitals are for the command's environment


@dataclass(slots=True)
class Arrival:
    details: dict[str, str]
    was_there: bool  # the sink may have had all of it before, and so may have had its job
    hold: Hold | None = None
    number: int | None = None  # of its job, once it has one


class HookQueue:
    """A job's `due` is on the clock of the process that wrote it, so opening makes all jobs due."""

    def __init__(self, database: Database, waiting: int, what: str) -> None:
        self.what = what  # its jobs, in messages
        self._database = database
        self.waiting = waiting

    @classmethod
    def open(
        cls, state: Path, owner: str, folder: str = "on-done", what: str = "--on-done"
    ) -> Self:
        """Take the queue that `owner` had last, or else the first that no running receiver has.

        Several receivers may share a state folder. Raises `ConfigError` if no queue works.
        """

        def is_ours(db: sqlite3.Connection) -> bool:
            return db.execute("SELECT name FROM owner").fetchall() == [(owner,)]

        def take(db: sqlite3.Connection) -> int:
            db.execute("DELETE FROM owner")
            db.execute("INSERT INTO owner VALUES (?)", (owner,))
            db.execute("UPDATE jobs SET due = NULL WHERE due IS NOT NULL")
            return int(db.execute("SELECT count(*) FROM jobs").fetchone()[0])

        loss = f"{what} will not run for the uploads that waited in it"
        stored = sorted((state / folder).glob("*.db"))
        every = (state / folder / f"{number}.db" for number in itertools.count())
        for tried, path in enumerate(itertools.chain(stored, every)):
            database = Database(path, VERSION, _SCHEMA, loss, exclusive=True)
            try:
                if tried >= len(stored) or database.run(is_ours):
                    return cls(database, database.run(take), what)
            except InUseError:
                pass
            except StateError as error:
                raise ConfigError(f"{what} {error}") from None
            database.close()
        raise AssertionError

    def update(
        self,
        arrivals: Sequence[Arrival],
        outcomes: Sequence[tuple[HookJob, float | None]],
        releases: Sequence[tuple[int, bool]] = (),
    ) -> None:
        """Add jobs, and strike off or put off others, in one sync. Raises `StateError`.

        `releases` has the number of each job whose hold is over, and whether it is still needed.
        """

        def work(db: sqlite3.Connection) -> int:
            waiting = self.waiting + sum(_add(db, arrival) for arrival in arrivals)
            for job, due in outcomes:
                if due is None:
                    waiting -= _strike_off(db, job.number)
                else:
                    statement = "UPDATE jobs SET due = ?, failures = ? WHERE number = ?"
                    db.execute(statement, (due, job.failures + 1, job.number))
            for number, needed in releases:
                if needed:
                    db.execute("UPDATE jobs SET due = NULL WHERE number = ?", (number,))
                else:
                    waiting -= _strike_off(db, number)
            excess = max(0, waiting - MAX_JOBS)
            oldest = "SELECT number, details FROM jobs ORDER BY number LIMIT ?"
            for number, details in db.execute(oldest, (excess,)).fetchall():
                logger.error(
                    "%s is too far behind, and will not run for %s", self.what, _show(details)
                )
                waiting -= _strike_off(db, number)
            newest = "(SELECT max(number) FROM seen)"
            db.execute(f"DELETE FROM seen WHERE number <= {newest} - ?", (MAX_SEEN,))
            return waiting

        self.waiting = self._database.run(work)

    def due(
        self, now: float, most: int, but: Collection[int]
    ) -> tuple[list[HookJob], float | None]:
        """Jobs to run, new ones first, and when the next falls due. Raises `StateError`."""

        def work(db: sqlite3.Connection) -> tuple[list[HookJob], float | None]:
            jobs: list[HookJob] = []
            query = "SELECT number, due, failures, details FROM jobs ORDER BY due, number LIMIT ?"
            for number, due, failures, details in db.execute(query, (most + len(but),)).fetchall():
                if number in but or len(jobs) == most:
                    continue
                if due is not None and due > now:
                    return jobs, due
                try:
                    jobs.append(HookJob(number, int(failures), _decode(details)))
                except (ValueError, TypeError, msgspec.MsgspecError):
                    logger.error("%s cannot run for a damaged job: %s", self.what, _show(details))
                    self.waiting -= _strike_off(db, number)
                    return jobs, now
            return jobs, None

        return self._database.run(work)

    def close(self) -> None:
        self._database.close()


def _add(db: sqlite3.Connection, arrival: Arrival) -> int:
    """Returns by how many the jobs have grown. A stream's last job replaces its earlier ones."""
    details, stream, replaced = arrival.details, None, 0
    same = [details[f"ANABRANCH_{word}"] for word in ("DEVICE", "NAME", "SHA256")]
    if details.get("ANABRANCH_KIND", "file") != "file":  # it has no hash, and its name may recur
        same = [details["key"], details["ANABRANCH_SIZE"]]
        stream = f"{details['key']} {details['ANABRANCH_NAME']}"
    key = hashlib.sha256("\0".join(same).encode()).digest()[:16]
    is_new = db.execute("INSERT OR IGNORE INTO seen (key) VALUES (?)", (key,)).rowcount
    if arrival.was_there and not is_new:
        return 0
    if stream and details["ANABRANCH_SIZE"]:
        replaced = db.execute("DELETE FROM jobs WHERE growing = ?", (stream,)).rowcount
        stream = None
    statement = "INSERT INTO jobs (due, failures, details, growing) VALUES (?, 0, ?, ?)"
    due = math.inf if arrival.hold else None
    arrival.number = db.execute(statement, (due, json.dumps(details).encode(), stream)).lastrowid
    return 1 - replaced


def _decode(details: bytes) -> dict[str, str]:
    return msgspec.convert(json.loads(details), dict[str, str])


def _strike_off(db: sqlite3.Connection, number: int) -> int:
    return db.execute("DELETE FROM jobs WHERE number = ?", (number,)).rowcount


def _show(details: object) -> str:
    return printable(details.decode(errors="replace") if isinstance(details, bytes) else "?")
