"""One device's share of a bucket: its keys, its quota, and its bytes on their way there."""

import contextlib
import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator

import trio

from anabranch.errors import UploadError
from anabranch.receiver.faults import contained
from anabranch.receiver.sinks.base import FinalError
from anabranch.receiver.sinks.s3.bucket import MAX_KEY, Bucket
from anabranch.receiver.uploads.names import numbered
from anabranch.units import format_size

HIDDEN = ".anabranch/"  # no device's name begins with a dot
OUTBOUND = 10 * 1024 * 1024  # bytes of a device's files on their way to the store: two parts
OBJECT_COST = 4096  # bytes that an object counts at least, so that a quota bounds their number too
RECOUNT = 300.0  # seconds after which use is counted again, since other receivers add to it
LONG_COUNT, REST = 1.0, 4  # after a count of over so many seconds, rest so many times as long
REREADS = 2  # files of one device that are read back at once, each a part at a time


class Area:
    def __init__(self, bucket: Bucket, device: str, nursery: trio.Nursery) -> None:
        self.bucket = bucket
        self.hidden = f"{bucket.prefix}{HIDDEN}{device}/"
        self.open_keys: Counter[str] = Counter()  # uploads that must not expire
        self.rereads = trio.Semaphore(REREADS)
        self.promised: dict[object, int] = {}  # by writer: bytes that were spent and are not sent
        self._device, self._nursery = device, nursery
        self._visible = f"{bucket.prefix}{device}/"
        self._outbound = 0
        self._drained = trio.lowlevel.ParkingLot()
        self._counting = trio.Lock()
        self._used = 0
        self._counted_at = self._rested_at = -math.inf

    def key(self, name: str) -> str:
        """Where a name that was made safe lands. Raises `FinalError` if it is too long."""
        if (excess := len((key := self._visible + name).encode()) - MAX_KEY) > 0:
            raise FinalError(
                f"the name is {excess} bytes too long for the store, whose keys hold "
                f"{MAX_KEY}: shorten it"
            )
        return key

    def mark(self, name: str, kind: str) -> str:
        """The key of a note that an upload of this kind is about to take `name`."""
        return f"{self.hidden}{hashlib.sha256(name.encode()).hexdigest()[:32]}.{kind}"

    def release(self, key: str) -> None:
        self.open_keys -= Counter([key])

    async def wait_for_room(self) -> None:
        """Hold the agent back while the store is behind."""
        await trio.lowlevel.checkpoint()
        while self._outbound >= OUTBOUND:
            await self._drained.park()

    @contextlib.contextmanager
    def sending(self, size: int) -> Iterator[None]:
        self._outbound += size
        try:
            yield
        finally:
            self._outbound -= size
            self._drained.unpark_all()

    async def spend(self, size: int, quota: int | None) -> None:
        """Count `size` more bytes, or raise `UploadError` if they would pass the quota.

        A listing can take minutes, so only the first, and one before a refusal, are waited for.
        """
        if quota is None:
            self._counted_at = self._rested_at = -math.inf
            return
        size = max(size, OBJECT_COST)
        if self._counted_at == -math.inf or self._used + size > quota:
            await self._recount()
        elif trio.current_time() - self._counted_at > RECOUNT:
            self._counted_at = trio.current_time()
            self._nursery.start_soon(self._recount_aside)
        if self._used + size > quota:
            raise UploadError(
                f"this would pass the device's quota of {format_size(quota)}, of which "
                f"{format_size(self._used)} is used: delete objects from the store, or run "
                f"`anabranch ticket --name {self._device} --quota SIZE`"
            )
        self._used += size

    async def _recount_aside(self) -> None:
        with contained("counting a device's objects"):
            await self._recount()

    async def _recount(self) -> None:
        async with self._counting:
            if (began := trio.current_time()) < self._rested_at:
                return
            before = self._used
            self._used = await self._count() + self._used - before  # with what was spent meanwhile
            self._counted_at = now = trio.current_time()
            if now - began > LONG_COUNT:
                self._rested_at = now + REST * (now - began)

    async def _count(self) -> int:
        total = self._outbound + sum(self.promised.values())
        for prefix, least in (self._visible, OBJECT_COST), (self.hidden, 0):
            async for entry in self.bucket.objects(prefix):
                total += max(entry["Size"], least)
        return total


def candidates(name: str) -> Iterator[str]:
    """`clip.mp4`, `clip.1.mp4` and so on."""
    return (numbered(name, number) for number in itertools.count())
