"""A store beside a folder: it copies the folder's files, so the folder never waits for it.

A file is copied once it is whole. A stream's job is queued with its first bytes, and is held while
the growing recording is copied. So the next receiver has a job for whatever a stop or a crash
interrupts. Each attempt asks the store what it holds, and goes on from there.
"""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import logging
import os
import zlib
from collections.abc import AsyncIterator, Callable, Iterator

import trio

from anabranch import blocking
from anabranch.errors import UploadError
from anabranch.receiver.faults import describe
from anabranch.receiver.hooks.queue import Arrival, HookJob, HookQueue
from anabranch.receiver.hooks.runner import FIRST_RETRY, HookRunner, JobRunner, describe_job
from anabranch.receiver.sinks.base import Description, FinalError, Keeper, Piece, Writer
from anabranch.receiver.sinks.fanout.lag import READ_BACK, LagQueue, Recorded
from anabranch.receiver.sinks.fanout.output import Output, Place
from anabranch.receiver.sinks.fanout.outputs import Outputs
from anabranch.receiver.sinks.folder.disk import closing
from anabranch.receiver.sinks.s3.bucket import StoreError
from anabranch.text import printable

LONGEST_RETRY = 300.0  # seconds between attempts, which go on for as long as the store fails
SAMPLE = 4096  # bytes at the end of a stored stream by which its recording is recognised

_GONE = "its file in the folder was moved or changed, so the store may lack it"

logger = logging.getLogger(__name__)


class Copier(JobRunner):
    """It passes each finished upload on to `hooks` once the store has it."""

    def __init__(
        self,
        queue: HookQueue,
        outputs: Outputs,
        hooks: HookRunner | None,
        quota: Callable[[str], int | None],
    ) -> None:
        super().__init__(queue)
        self._outputs = outputs
        self._hooks = hooks
        self._quota = quota
        self._growing: dict[str, trio.Event] = {}  # by key: the end of each stream being followed

    async def add(self, arrival: Arrival) -> None:
        details = arrival.details
        details["was_there"] = "1" * arrival.was_there
        if details["ANABRANCH_KIND"] != "file":  # it has no hash, and the next may take its name
            with contextlib.suppress(OSError, UploadError):
                details["ending"] = await blocking.in_thread(_ending, details["ANABRANCH_LOCATION"])
        await super().add(arrival)

    def follow(self, recording: Writer, closed: trio.Event) -> None:
        """Copy a stream as it grows, until it is `closed`. It never waits."""
        details = describe_job(recording.upload, recording.name, recording.location)
        self._add_soon(Arrival(details, False, functools.partial(self._follow, details, closed)))

    async def _follow(self, details: dict[str, str], closed: trio.Event) -> bool:
        """Returns whether the store still lacks some of it."""
        self._growing[key := details["key"]] = closed
        try:
            while True:
                try:
                    await self._copy(details, closed)
                except Exception as error:  # whatever it is, it concerns only the store
                    if closed.is_set() or isinstance(error, FinalError):
                        return True
                    words = f"{details['ANABRANCH_DEVICE']}/{details['ANABRANCH_NAME']}: "
                    logger.error("%s; trying again", printable(words + describe(error)))
                    with trio.move_on_after(FIRST_RETRY):
                        await closed.wait()
                else:
                    return False
        finally:
            if self._growing.get(key) is closed:
                del self._growing[key]

    async def _try(self, job: HookJob) -> tuple[str, float | None]:
        details = job.details
        try:
            if details["ANABRANCH_SIZE"]:
                await self._copy(details)
                if self._hooks:
                    await self._hooks.add(Arrival(details, bool(details["was_there"])))
            elif (closed := self._growing.get(details["key"])) is None or closed.is_set():
                await self._copy(details)  # what a stream had when it was broken off
        except Exception as error:  # whatever it is, it concerns only the store
            why = describe(error)
            name = f"{details.get('ANABRANCH_DEVICE')}/{details.get('ANABRANCH_NAME')}"
            self._outputs.failure = self._outputs.failure or f"{name}: {why}"
            pause = min(FIRST_RETRY * 2 ** min(job.failures, 10), LONGEST_RETRY)
            return f"failed: {why}", None if isinstance(error, FinalError) else pause
        return "", None

    async def _copy(self, details: dict[str, str], closed: trio.Event | None = None) -> None:
        device, kind = details["ANABRANCH_DEVICE"], details["ANABRANCH_KIND"]
        if not (output := self._outputs.store_for(device)):
            raise FinalError("this receiver has no store for that device any more")
        upload = Description(
            device,
            details["ANABRANCH_NAME"],
            kind,
            details["key"],
            int(details["ANABRANCH_SIZE"]) if kind == "file" else 0,
            functools.partial(self._quota, device),
            modified=int(details["modified"]) if details["modified"] else None,
        )
        copy = _Copy(output, upload, details["ANABRANCH_LOCATION"])
        output.join(copy.place)
        try:
            await copy.place.first.wait()
            if upload.live:
                await copy.stream(
                    closed, details.get("ending"), finished=bool(details["ANABRANCH_SIZE"])
                )
            else:
                await copy.file(bytes.fromhex(details["ANABRANCH_SHA256"]))
        except Exception as error:
            output.error, output.failed = describe(error), True
            raise
        finally:
            output.leave(copy.place)


class _Copy:
    """One attempt. The store's key has the name in it, since a file may land under several."""

    def __init__(self, output: Output, upload: Description, location: str) -> None:
        self._output, self._upload, self._location = output, upload, location
        self._queue = LagQueue(upload, None)  # it tells the status how far behind the store is
        self.place = Place(upload, lambda why: None, self._queue, recorded=True)

    async def file(self, digest: bytes) -> None:
        size = self._upload.size
        async with self._writer(0) as writer:
            if (writer.held.size, writer.held.hasher.digest()) == (size, digest):
                await writer.begin(size)
            else:
                with closing(await blocking.in_thread(_open, self._location)) as file:
                    start, hasher = writer.held.size, hashlib.sha256()
                    for offset in range(0, start, READ_BACK):
                        hasher.update(await _read(file, offset, min(offset + READ_BACK, start)))
                    if hasher.digest() != writer.held.hasher.digest():
                        start, hasher = 0, hashlib.sha256()
                    await writer.begin(start)
                    for part in self._parts(start, size):
                        hasher.update(data := await _read(file, part.offset, part.end))
                        await writer.write([Piece(part.offset, memoryview(data))])
                if hasher.digest() != digest:
                    raise FinalError(_GONE)
            await writer.finish(size)
        self._output.failed = False

    async def stream(
        self, closed: trio.Event | None, ending: str | None, *, finished: bool
    ) -> None:
        """Offsets in the store are positions in the recording, which has closed up any gaps."""
        with closing(await blocking.in_thread(_open, self._location)) as file:
            if ending and ending != await blocking.in_thread(_mark, file, int(ending.split()[0])):
                raise FinalError(_GONE)
            for number in itertools.count():  # a recording that was moved goes on in a new file
                async with self._writer(number) as writer:
                    if await _continues(writer, file):
                        await self._extend(writer, file, closed, finished=finished)
                        return

    async def _extend(
        self, writer: Writer, file: int, closed: trio.Event | None, *, finished: bool
    ) -> None:
        position, begun = writer.held.size, False
        while True:
            last = closed is None or closed.is_set()
            size = (await blocking.in_thread(os.fstat, file)).st_size
            if size < position:
                raise UploadError("the recording was cut short while it was being copied")
            if not begun and (finished or size > position):  # an empty one must not take a name
                await writer.begin(position)
                begun = True
            if size > position:
                for part in self._parts(position, size):
                    data = await _read(file, part.offset, part.end)
                    await writer.write([Piece(part.offset, memoryview(data))])
                await writer.sync()
                position, self._output.failed = size, False
            if last or closed is None:
                break
            with trio.move_on_after(self._output.sink.sync_interval):
                await closed.wait()
        if finished:
            await writer.finish(position)
            self._output.failed = False

    def _parts(self, start: int, end: int) -> Iterator[Piece | Recorded]:
        if start < end:
            self._queue.add_recorded(Recorded(start, end), trio.current_time())
        return iter(self._queue.take, None)

    @contextlib.asynccontextmanager
    async def _writer(self, number: int) -> AsyncIterator[Writer]:
        words = f"{self._upload.key}\0{self._upload.name}\0{number}"
        key = hashlib.sha256(words.encode()).hexdigest()[:32]
        writer = await self._output.sink.open(dataclasses.replace(self._upload, key=key))
        try:
            yield writer
        finally:
            with trio.CancelScope(shield=True):
                await writer.close()


def _open(location: str) -> int:
    try:
        return os.open(location, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except FileNotFoundError:
        raise FinalError(_GONE) from None


def _ending(location: str) -> str:
    with closing(_open(location)) as file:
        return _mark(file, os.fstat(file).st_size)


def _mark(file: int, length: int) -> str:
    """What a recording that has reached `length` is recognised by, even if it has grown since."""
    size = min(length, SAMPLE)
    return f"{length} {zlib.crc32(os.pread(file, size, length - size))}"


async def _continues(writer: Writer, file: int) -> bool:
    """Whether what the store has of a stream is the start of this file."""
    if not (held := writer.held.size):
        return True
    if held > (await blocking.in_thread(os.fstat, file)).st_size:
        return False
    assert isinstance(writer, Keeper)
    try:
        data = await writer.read(start := max(0, held - SAMPLE), held - start)
    except StoreError:
        raise
    except UploadError:
        return True  # its owner has taken those segments out of the store
    return data == await _read(file, start, start + len(data))


async def _read(file: int, start: int, end: int) -> bytes:
    data = await blocking.in_thread(os.pread, file, end - start, start)
    if len(data) < end - start:
        raise FinalError(_GONE)
    return data
