"""A byte cap for a day or a month, kept in a file that several agents may share.

Bytes are written down before they are spent: an agent takes a lease, spends it from memory, and
returns the rest when it stops. So a crash can waste a lease, and cannot forget what was sent. The
record is rewritten in place and lies within one disk sector, so a power cut cannot tear it.
"""

import contextlib
import datetime
import hashlib
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, BinaryIO

import msgspec
import trio

from anabranch.agent.paths.spec import PathSpec
from anabranch.blocking import in_thread
from anabranch.errors import ConfigError, reason

VERSION = 1
LEASE_SHARE = 1 / 200  # of the cap: what a crash may waste
MIN_LEASE = 64_000  # bytes: more than a path writes between two questions
MAX_LEASE = 4_000_000  # bytes: a few disk writes a second at 100 Mbit/s
RECHECK = 1.0  # seconds between looks for a new period, or for bytes that another agent returned
LOCK_PATIENCE = 0.1  # seconds; an agent holds the lock for microseconds, unless it is suspended

_RECORD_SIZE = 128  # bytes, padded with spaces

_log = logging.getLogger(__name__)


class _Versioned(msgspec.Struct, frozen=True):
    version: int


class _Record(_Versioned, frozen=True):
    since: datetime.date
    bytes: Annotated[int, msgspec.Meta(ge=0)]


def period_start(spec: PathSpec, today: datetime.date) -> datetime.date:
    if not spec.monthly:
        return today
    return (today - datetime.timedelta(days=spec.renews - 1)).replace(day=spec.renews)


class Cap:
    """Raises `ConfigError` if its file cannot be used, since the cap could not then be kept."""

    def __init__(
        self, spec: PathSpec, limit: int, state: Path, clock: Callable[[], float] = time.time
    ) -> None:
        self._spec, self._limit, self._clock = spec, limit, clock
        self.file = state / "caps" / _file_name(spec)
        self._wanted = min(max(round(limit * LEASE_SHARE), MIN_LEASE), MAX_LEASE)
        self._since = datetime.date.min
        self._lease = 0  # written down and not yet spent; below 0, the reverse
        self._free = 0  # what nobody had leased at the last look
        self._charged = 0
        self._looked = 0.0
        self._failing = False
        self._written = trio.Event()
        try:
            self.file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._renew(0)
        except OSError as error:
            raise ConfigError(
                f"cannot keep the cap of {spec.name} in {self.file}: {reason(error)}; "
                "choose a writable folder with --state"
            ) from None

    def charge(self, total: int) -> int:
        """Note that the path has cost `total` bytes in this run, and return what is left."""
        self._lease -= total - self._charged
        self._charged = total
        low = self._lease < (self._wanted / 2 if self._free > 0 else 0)
        if (low and not self._failing) or abs(self._clock() - self._looked) >= RECHECK:
            self._try_renew(self._wanted if low else max(self._lease, 0))
        return max(0, self._lease + self._free)

    def release(self) -> None:
        """Return the lease. Whatever is charged later is written down at once."""
        self._wanted = 0
        self._try_renew(0)

    async def keep(self) -> None:
        """Sync each new lease while half of the last remains. Releases when cancelled."""
        try:
            while True:
                await self._written.wait()
                self._written = trio.Event()
                await in_thread(self._sync)
        finally:
            self.release()

    def _try_renew(self, wanted: int) -> None:
        try:
            self._renew(wanted)
        except (OSError, ConfigError) as error:
            if not self._failing:
                _log.warning("counting %s in memory for now: %s", self._spec.name, reason(error))
            self._failing = True
        else:
            self._failing = False

    def _renew(self, wanted: int) -> None:
        self._looked = self._clock()
        since = period_start(self._spec, datetime.date.fromtimestamp(self._looked))
        with _locked(self.file) as file:
            old = self._parse(file.read(4 * _RECORD_SIZE))
            # A clock that has gone back, as at boot with no battery, must not renew the cap.
            record = old if old and old.since >= since else _Record(VERSION, since, 0)
            held = self._lease if record.since == self._since else min(self._lease, 0)
            lease = max(0, min(wanted, held + self._limit - record.bytes))
            record = _Record(VERSION, record.since, max(0, record.bytes + lease - held))
            if record != old:
                file.seek(0)
                file.write(msgspec.json.encode(record).ljust(_RECORD_SIZE - 1) + b"\n")
                file.truncate()
                self._written.set()
        self._since, self._lease, self._free = record.since, lease, self._limit - record.bytes

    def _parse(self, raw: bytes) -> _Record | None:
        if not raw:
            return None
        try:
            if msgspec.json.decode(raw, type=_Versioned).version > VERSION:
                raise ConfigError(f"{self.file} comes from a newer Anabranch: upgrade this one")
            return msgspec.json.decode(raw, type=_Record)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise ConfigError(
                f"{self.file} is damaged, so what {self._spec.name} has used is unknown: "
                "delete the file to count from zero"
            ) from None

    def _sync(self) -> None:
        with contextlib.suppress(OSError), self.file.open("r+b") as file:
            os.fsync(file)


def _file_name(spec: PathSpec) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "-", spec.name)[:40].strip("-")
    digest = hashlib.sha256(spec.name.encode(errors="replace")).hexdigest()[:8]
    return f"{'month' if spec.monthly else 'day'}-{readable}-{digest}.json"


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[BinaryIO]:
    def create(name: str, flags: int) -> int:
        return os.open(name, flags | os.O_CREAT, 0o600)

    with open(path, "r+b", buffering=0, opener=create) as file:
        deadline = time.monotonic() + LOCK_PATIENCE
        while not _try_lock(file.fileno()):
            if time.monotonic() > deadline:
                raise TimeoutError("another process keeps its file locked")
            time.sleep(LOCK_PATIENCE / 200)
        yield file


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
