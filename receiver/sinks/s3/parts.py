"""A file in a bucket: hidden parts while it arrives, and one object once it is checked.

Each part is an object of its own, named by its offset and the SHA-256 of the file up to its end.
The parts of an open multipart upload would not do. They cannot be read, and a receiver that takes
over must hash what is held to check the whole; and such an upload fixes the name and the metadata
before the content is known.
"""

import contextlib
import functools
import hashlib
import itertools
import logging
import mimetypes
import os
import random
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import trio

from anabranch.errors import UploadError
from anabranch.receiver.sinks.base import Description, FinalError, Held, Piece, Writer
from anabranch.receiver.sinks.s3 import assembly
from anabranch.receiver.sinks.s3.area import Area, candidates
from anabranch.receiver.sinks.s3.bucket import Reply, StoreError
from anabranch.receiver.uploads.names import numbered
from anabranch.text import printable
from anabranch.units import format_size

logger = logging.getLogger(__name__)

# Bytes in a part, which a broken upload repeats: the smallest that S3 will join.
# Receivers must agree on it, so it belongs to the format.
PART = 5 * 1024 * 1024
MAX_SIZE = assembly.MAX_PARTS * 5 * 1024**3  # bytes: S3's largest parts, and as many as it allows
FEW_NAMES = 3  # that are asked for one by one; a name that is used more often is listed
TRIES = 4  # to place a file under one free name, while another receiver gets in the way
RIVAL_PAUSE = 1.0  # seconds, at most, between those tries

_PART_NAME = re.compile(r"(\d{20})-[0-9a-f]{64}")
# Types that a browser plays or shows. Any other might run a device's script on the bucket's origin.
_MEDIA = re.compile(r"(video|audio)/[\w.-]+|image/(jpeg|png|gif|webp)")


@dataclass(frozen=True, slots=True)
class _Finished:
    """Stands in for the hasher of a whole file, whose digest is in its metadata."""

    value: bytes

    def update(self, data: bytes | memoryview, /) -> None:
        pass

    def digest(self) -> bytes:
        return self.value


class ObjectWriter(Writer):
    def __init__(self, area: Area, upload: Description, nursery: trio.Nursery) -> None:
        super().__init__(upload)
        self._area, self._bucket, self._nursery = area, area.bucket, nursery
        self._folder = f"{area.hidden}{upload.key}/"
        self._taken: list[int] = []  # the sizes under its candidate names when it was offered
        self._twin: str | None = None  # the last of those with the same size
        self._placed = False
        self._hasher = hashlib.sha256()  # of `_parts`
        self._parts: list[str] = []  # their keys
        self._litter: set[str] = set()  # keys to remove once the file is in place
        self._filling = bytearray()  # what follows the parts
        self._unsent: dict[int, bytes] = {}  # by number: parts that the store has not accepted yet
        self._putting: set[trio.CancelScope] = set()
        self._progress = trio.lowlevel.ParkingLot()
        self._failure: Exception | None = None

    @property
    def location(self) -> str:
        return self._bucket.locate(self._area.key(self.name))

    async def survey(self) -> None:
        """Find what is held: parts, or else a delivered file of the same size."""
        if self.upload.size > MAX_SIZE:
            raise FinalError(f"an object holds at most {format_size(MAX_SIZE)}: split the file")
        twin = await self._find_twin()
        if self.upload.size > PART:
            await self._find_parts()
        if self._parts:
            self.held = Held(len(self._parts) * PART, self._hasher.copy())
        elif twin:
            self._twin = twin[0]
            self.held = Held(self.upload.size, _Finished(await self._digest(*twin)))

    async def begin(self, offset: int) -> None:
        if self._twin and offset == self.upload.size:
            self.name = self._twin
            return
        self._twin = None
        if not offset:
            self._parts, self._hasher = [], hashlib.sha256()
        await self._area.spend(self.upload.size - offset, self.upload.quota())
        self._area.promised[self] = self.upload.size - offset

    async def write(self, pieces: Sequence[Piece]) -> None:
        if not self._parts and not self._filling:
            await self._area.wait_for_room()
        for piece in pieces:
            rest = piece.data
            while rest:
                if len(self._filling) == PART:  # the last part waits for `finish`
                    await self._send_part()
                room = PART - len(self._filling)
                self._filling += rest[:room]
                rest = rest[room:]

    async def sync(self) -> int:
        """Wait for the parts that are on their way. What follows them is not stored."""
        count = len(self._parts)
        while not self._failure and min(self._unsent, default=count) < count:
            await self._progress.park()
        if self._failure:
            raise self._failure
        return min(count * PART, self.upload.size)

    async def finish(self, size: int) -> None:
        if self._twin:
            # It may have been moved away since the offer, and the agent may now delete its own.
            if not await self._is_copy(self.name, self.held.hasher.digest()):
                raise UploadError("the store's copy of the file has been removed: send again")
        elif self._parts:
            await self._send_part()
            await self.sync()
            joined = await assembly.fit(self._bucket, self._parts, self._folder)
            self._litter.update(self._parts, joined)
            await self._place(joined)
        else:
            self._area.promised.pop(self, None)
            with self._area.sending(size):
                self._hasher.update(self._filling)
                await self._place(bytes(self._filling))
        self._placed, self._filling = True, bytearray()
        await self._tidy()

    async def close(self) -> None:
        self._area.release(self.upload.key)
        self._area.promised.pop(self, None)
        self._failure = self._failure or UploadError("the file was broken off")
        for scope in self._putting:
            scope.cancel()

    async def read(self, offset: int, size: int) -> bytes:
        number, start = divmod(offset, PART)
        data = None
        if not (self._placed or self._twin):
            held = self._filling if number == len(self._parts) else self._unsent.get(number)
            if held is not None:
                data = bytes(held[start : start + size])
            elif number < len(self._parts):
                data = await self._bucket.get(self._parts[number], start, min(size, PART - start))
        if not data and (self._placed or self._twin):
            data = await self._bucket.get(self._area.key(self.name), offset, min(size, PART))
        if not data:
            raise UploadError("the store no longer has that part of the file: send again")
        return data

    async def _find_twin(self) -> tuple[str, Reply] | None:
        """Note which names are taken, and return the last object of this size among them."""
        names, twin = candidates(self.upload.name), None
        for name in itertools.islice(names, FEW_NAMES):
            if not (found := await self._head(name)):
                return twin
            self._taken.append(found["ContentLength"])
            twin = (name, found) if self._taken[-1] == self.upload.size else twin
        samples = [numbered(self.upload.name, number) for number in (1, 2)]
        stem = os.path.commonprefix(samples)  # noqa: RUF071 (keys are matched by character)
        listed = self._bucket.objects(self._area.key(stem))
        sizes, last = {entry["Key"]: entry["Size"] async for entry in listed}, None
        for name in names:
            if (size := sizes.get(self._area.key(name))) is None:
                break
            self._taken.append(size)
            last = name if size == self.upload.size else last
        return (last, found) if last and (found := await self._head(last)) else twin

    async def _head(self, name: str) -> Reply | None:
        return await self._bucket.find("head_object", self._area.key(name))

    async def _digest(self, name: str, found: Reply) -> bytes:
        """An object's SHA-256: from its metadata, or by reading one that another program wrote."""
        if re.fullmatch("[0-9a-f]{64}", noted := found["Metadata"].get("sha256", "")):
            return bytes.fromhex(noted)
        hasher = hashlib.sha256()
        async with self._area.rereads:
            for start in range(0, found["ContentLength"], PART):
                data = await self._bucket.get(self._area.key(name), start, PART) or b""
                await self._bucket.in_thread(functools.partial(hasher.update, data))
        return hasher.digest()

    async def _is_copy(self, name: str, digest: bytes) -> bool | None:
        """Whether the object of that name has this file's content; None if there is none."""
        if not (found := await self._head(name)):
            return None
        same_size = found["ContentLength"] == self.upload.size
        return same_size and await self._digest(name, found) == digest

    async def _find_parts(self) -> None:
        """Take up the longest run of sound parts from the start, preferring the newest.

        Other parts are left to expire: they may be those of another file of this name and size.
        """
        by_offset: defaultdict[int, list[Reply]] = defaultdict(list)
        for key in dict.fromkeys(filter(None, (self.upload.own_key, self.upload.key))):
            self._folder = f"{self._area.hidden}{key}/"
            async for entry in self._bucket.objects(self._folder):
                if entry["Key"].endswith(assembly.NOTE):
                    self._litter.add(entry["Key"])
                elif part := _PART_NAME.fullmatch(entry["Key"].removeprefix(self._folder)):
                    by_offset[int(part[1])].append(entry)
            if by_offset:
                break
        async with self._area.rereads:
            for offset in range(0, self.upload.size - PART, PART):  # the last part is sent again
                choices = sorted(by_offset[offset], key=lambda e: e["LastModified"], reverse=True)
                for entry in choices:
                    if await self._adopt(entry["Key"]):
                        break
                else:
                    return

    async def _adopt(self, key: str) -> bool:
        data, hasher = await self._bucket.get(key, 0, PART) or b"", self._hasher.copy()
        await self._bucket.in_thread(functools.partial(hasher.update, data))
        if sound := len(data) == PART and key.endswith(hasher.hexdigest()):
            self._parts.append(key)
            self._hasher = hasher
        return sound

    async def _send_part(self) -> None:
        data, hasher = bytes(self._filling), self._hasher.copy()
        await self._bucket.in_thread(functools.partial(hasher.update, data))
        await self._area.wait_for_room()
        if self._failure:
            raise self._failure
        number, self._hasher, self._filling = len(self._parts), hasher, bytearray()
        self._parts.append(f"{self._folder}{number * PART:020}-{hasher.hexdigest()}")
        self._unsent[number] = data
        self._area.promised[self] = max(0, self.upload.size - len(self._parts) * PART)
        self._putting.add(scope := trio.CancelScope())
        self._nursery.start_soon(self._put_part, number, scope)

    async def _put_part(self, number: int, scope: trio.CancelScope) -> None:
        try:
            with scope, self._area.sending(len(data := self._unsent[number])):
                await self._bucket.put(self._parts[number], data)
                del self._unsent[number]
        except Exception as error:  # the next write or sync raises it
            self._failure = self._failure or error
        self._putting.remove(scope)
        self._progress.unpark_all()

    async def _place(self, content: bytes | Sequence[str]) -> None:
        """Settle on the first name that is free or has this content. `content` may be parts."""
        area, digest, details = self._area, self._hasher.digest(), self._details()
        for number, name in enumerate(candidates(self.upload.name)):
            self.name = name
            if number < len(self._taken) and self._taken[number] != self.upload.size:
                continue
            # A name that was free is tried at once if that is cheap.
            unseen = number >= len(self._taken) and isinstance(content, bytes)
            same = None if unseen else await self._is_copy(self.name, digest)
            for attempt in range(TRIES + 1):
                if same is not None:
                    break
                if attempt == TRIES:
                    raise UploadError("the file's parts were removed from the store: send again")
                await trio.sleep(random.uniform(0, RIVAL_PAUSE) if attempt else 0)
                if isinstance(content, bytes):
                    sure = await assembly.place_small(area, self.name, content, details)
                else:
                    sure = await assembly.place_large(
                        area, self.name, content, self._folder, details
                    )
                same = sure or await self._is_copy(self.name, digest)
            if same:
                return

    def _details(self) -> Reply:
        metadata = {"sha256": self._hasher.hexdigest()}
        if (modified := self.upload.modified) is not None:
            seconds, nanoseconds = divmod(abs(modified), 10**9)
            metadata["mtime"] = f"{'-' * (modified < 0)}{seconds}.{nanoseconds:09}"  # as rclone's
        return {"Metadata": metadata, "ContentType": content_type(self.upload.name)}

    async def _tidy(self) -> None:
        """The file is safe, so whatever goes wrong here is left to the sweep."""
        try:
            for key in self._litter:
                if key.endswith(assembly.NOTE):
                    with contextlib.suppress(StoreError):
                        await assembly.abort_noted(self._bucket, key)
            await self._bucket.delete(self._litter)
        except StoreError as error:
            logger.warning("%s: its parts stay for now: %s", printable(self.upload.label), error)


def content_type(name: str) -> str:
    guess = "video/mp2t" if name.lower().endswith(".ts") else mimetypes.guess_type(f"/{name}")[0]
    return guess if guess and _MEDIA.fullmatch(guess) else "application/octet-stream"
