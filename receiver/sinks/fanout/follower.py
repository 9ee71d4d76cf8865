"""One upload's way to a sink that is not its recording."""

import itertools
import logging
from collections.abc import Sequence

import trio

from anabranch.contain import describe
from anabranch.errors import UploadError
from anabranch.receiver.sinks.base import (
    CutShortError,
    Description,
    FinalError,
    Keeper,
    Piece,
    SinkClosedError,
    Writer,
)
from anabranch.receiver.sinks.fanout.lag import LAG, LagQueue, Recorded
from anabranch.receiver.sinks.fanout.output import Output, Place
from anabranch.text import printable

logger = logging.getLogger(__name__)

FIRST_PAUSE = 0.5  # seconds before a sink that died is started again, so one crash loses nothing
LONGEST_PAUSE = 30.0  # seconds, to which the pause doubles; a run this long resets it
TRIES = 3  # for a file, or for the rest of a stream that has ended
FEW_WAITING = 16  # files whose first bytes may wait in memory for one sink to begin on them
MAX_WAITING = 10_000  # files that one sink may have yet to catch up on, at a few kB each
PARTING = LAG + 1.0  # seconds that a player has for what is queued when its upload ends


class Follower:
    def __init__(
        self,
        output: Output,
        upload: Description,
        offset: int,
        recording: Writer | None,
        changed: trio.lowlevel.ParkingLot,
    ) -> None:
        """The upload goes on from `offset`. `changed` is unparked when `idle` or `over` may be."""
        self.skips = upload.live and (output.skips or upload.deadline > 0)
        self.for_player = self.skips or output.skips
        self.over = trio.Event()
        self.failure: Exception | None = None  # why it gave up
        self.broke = ""  # how its sink last failed, even if it was started again
        self.cut_short: CutShortError | None = None
        self._keeper = recording if isinstance(recording, Keeper) else None
        self._output = output
        self.upload = upload
        self._changed = changed
        self._queue = LagQueue(upload, offset if upload.live else 0)
        self._work = trio.lowlevel.ParkingLot()
        self._life, self._attempt = trio.CancelScope(), trio.CancelScope()
        self._running = False
        self._size: int | None = None  # once the upload is whole
        recorded = recording is not None
        minor = recorded and output.skips and not upload.live
        self.place = Place(upload, self._give_way, self._queue, recorded, minor)
        if offset and not upload.live:
            self._queue.add_recorded(Recorded(0, offset), trio.current_time())
        self._one_too_many = recorded and not upload.live and len(output.places) >= MAX_WAITING
        output.join(self.place)

    @property
    def holds_back(self) -> bool:
        """Whether the upload must wait for it, as it can neither skip nor catch up later."""
        return not (self.place.idle or self.over.is_set() or self._keeper or self._skipping)

    def add(self, pieces: Sequence[Piece], *, recorded: bool = False) -> None:
        """It never waits. Pieces that are `recorded` may be left there, and read back later."""
        if self.over.is_set():
            return
        queue, now = self._queue, trio.current_time()
        if self._skipping:
            queue.skip_if_lagging(now)
        crowded = not (self._running or self.upload.live) and len(self._output.places) > FEW_WAITING
        for piece in pieces:
            if recorded and self._keeper and (queue.full or crowded) and not self._skipping:
                queue.add_recorded(Recorded(piece.offset, piece.end, [*piece.datagrams]), now)
            else:
                queue.add(piece, now)
        self.place.idle = False
        self._work.unpark()

    def end(self, size: int | None) -> None:
        """No more will come. `size` is None if the upload was broken off."""
        if self.place.leaving:
            return
        self._size, self.place.leaving = size, True
        self._work.unpark()
        if self._skipping:
            self._life.deadline = trio.current_time() + PARTING
        if (size is None and not self.upload.live) or (self.skips and self._shut_out):
            self._life.cancel()

    async def run(self) -> None:
        try:
            if self._one_too_many:
                raise UploadError(f"it is {MAX_WAITING} uploads behind")
            with self._life:
                await self._keep_trying()
        except Exception as error:  # whatever it is, it concerns only this sink
            self.failure, self._output.failed = error, True
            self._log(error, "it gets no more of this upload")
        except trio.Cancelled:
            if self._keeper and not self.for_player and (self._queue or self._size is not None):
                words = f"{self.upload.label}: recorded, but {self._output.name} had not finished"
                logger.warning("%s with it when the receiver stopped", printable(words))
            raise
        finally:
            self._output.leave(self.place)
            self.over.set()
            self._changed.unpark_all()

    @property
    def _skipping(self) -> bool:
        """A stream does not queue up for a sink that is down, which would then start far behind."""
        return self.skips or (self.upload.live and self.place.restarting)

    @property
    def _shut_out(self) -> bool:
        ahead = itertools.takewhile(lambda other: other is not self.place, self._output.places)
        return not self.place.first.is_set() and not all(other.leaving for other in ahead)

    async def _keep_trying(self) -> None:
        pause, tries, place = FIRST_PAUSE, 0, self.place
        while True:
            await place.first.wait()
            began, self._attempt = trio.current_time(), trio.CancelScope()
            try:
                with self._attempt:
                    await self._deliver()
                    return
            except Exception as error:
                tries += place.leaving or not self.upload.live
                final = isinstance(error, FinalError | SinkClosedError)
                if final or tries >= TRIES or not (self.upload.live or self._keeper):
                    raise
                if place.leaving or trio.current_time() - began > LONGEST_PAUSE:
                    pause = FIRST_PAUSE
                self._log(error, f"starting it again in {pause:g} s")
                place.restarting = True
                self._changed.unpark_all()
                await trio.sleep(pause)
                pause = min(2 * pause, LONGEST_PAUSE)
                self._output.restarts += 1
            else:  # it gave way, and gets in line again if its agent returns
                if not (self.upload.live or self._keeper):
                    raise FinalError("its agent is gone, and a newer send needs the output")
                self._output.leave(place)
                place.first = trio.Event()
                while self.upload.absent() and not place.leaving:
                    await trio.sleep(FIRST_PAUSE)
                if self.skips and place.leaving:
                    return
                self._queue.skipped = 0  # the output counted them when it left
                self._output.join(place)
            self._queue.restart(trio.current_time())
            if self.upload.live and place.leaving and not self._queue:
                return

    async def _deliver(self) -> None:
        writer = await self._output.sink.open(self.upload)
        try:
            await writer.begin(writer.held.size)
            self._running, self.place.restarting, self._output.failed = True, False, False
            while await self._wait_for_work():
                await writer.wait_ready()
                if self.skips and self.place.recorded and self._stale:
                    self._queue.skip_if_lagging(trio.current_time())
                if piece := await self._take(writer.held.size):
                    await writer.write([piece])
            if self._size is not None:
                self._life.deadline = float("inf")  # a command may have a file to complete
                await writer.finish(self._size)
        finally:
            self._running = self.place.idle = False
            with trio.CancelScope(shield=True):
                try:
                    await writer.close()
                except CutShortError as error:
                    self.cut_short = error
                    logger.error("%s", printable(str(error)))

    @property
    def _stale(self) -> bool:
        return self._queue.waited(trio.current_time()) > LAG

    async def _wait_for_work(self) -> bool:
        if self._queue:
            await trio.lowlevel.checkpoint()  # a sink that never waits must not delay acks
        while not self._queue:
            self.place.idle = True
            self._changed.unpark_all()
            if self.place.leaving:
                return False
            await self._work.park()
        return True

    async def _take(self, held: int) -> Piece | None:
        """The next piece, less what the sink had from an earlier offer of the stream."""
        part = self._queue.take()
        if isinstance(part, Recorded):
            assert self._keeper
            data = bytearray()
            while (offset := part.offset + len(data)) < part.end:
                if not (more := await self._keeper.read(offset, part.end - offset)):
                    raise UploadError("the recording was cut short before it could be passed on")
                data += more
            part = Piece(part.offset, memoryview(data), None, tuple(part.datagrams))
        if part and part.offset < held:
            return part.after(held) if part.end > held else None
        return part

    def _give_way(self, why: str) -> None:
        if self.upload.live and self._keeper and not (self._skipping or self.place.idle):
            return  # it has yet to catch up, and is asked again
        if not self.place.minor:
            self._attempt.cancel()
        elif not self._life.cancel_called:
            label = printable(self.upload.label)
            logger.info("%s: recorded, but not given to %s: %s", label, self._output.name, why)
            self._life.cancel()

    def _log(self, error: Exception, outcome: str) -> None:
        self._output.error = describe(error)
        self.broke = f"{self._output.name}: {self._output.error}"
        words = f"{self.upload.label}: {self._output.name}: {self._output.error}; {outcome}"
        logger.error("%s", printable(words))
