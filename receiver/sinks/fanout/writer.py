"""One device's several sinks as one."""

from collections.abc import Callable, Sequence

import trio

from anabranch.receiver.sinks.base import Description, FinalError, Held, Keeper, Piece, Sink, Writer
from anabranch.receiver.sinks.fanout.follower import Follower
from anabranch.receiver.sinks.fanout.output import Output
from anabranch.receiver.sinks.forward import ForwardingSink, Outlet


class FanoutSink(Sink):
    def __init__(self, outputs: Sequence[Output], follow: Callable[[Follower], None]) -> None:
        """At most one of `outputs` is durable. `follow` runs a follower, which may outlive us."""
        recording = next((output.sink for output in outputs if output.sink.durable), None)
        self.durable = recording is not None
        self.exclusive = not self.durable and any(output.sink.exclusive for output in outputs)
        self.others = [output for output in outputs if not output.sink.durable]
        self.follow = follow
        self._recording = recording or _NoRecording()
        self.label, self.sync_interval = self._recording.label, self._recording.sync_interval

    async def open(self, upload: Description) -> Writer:
        return FanoutWriter(self, upload, await self._recording.open(upload))


class FanoutWriter(Writer):
    """An upload goes on from what its recording holds, and is done when that is.

    With no recording, the agent must not be told of bytes that no sink has taken. So it waits for
    every sink that needs all of them, and for the fastest of the rest.
    """

    def __init__(self, sink: FanoutSink, upload: Description, recording: Writer) -> None:
        super().__init__(upload)
        self.recording, self.shelf = recording, recording.shelf
        self._sink = sink
        self._followers: list[Follower] = []
        self._changed = trio.lowlevel.ParkingLot()
        resumable = self.upload.live or isinstance(recording, Keeper)
        self.held, self.name = recording.held if resumable else Held(), recording.name

    @property
    def location(self) -> str:
        return self.recording.location

    async def begin(self, offset: int) -> None:
        await self.recording.begin(offset)  # first, so that a full disk starts no command
        self.held, self.name = self.recording.held, self.recording.name
        recording = self.recording if self._sink.durable else None
        willing = [out for out in self._sink.others if self.upload.live or out.sink.takes_files]
        for output in willing if willing or recording else self._sink.others:
            if recording and self.upload.background and (output.skips or output.sink.exclusive):
                continue  # that sink belongs to the live stream
            self._followers.append(Follower(output, self.upload, offset, recording, self._changed))
            self._sink.follow(self._followers[-1])

    async def wait_ready(self) -> None:
        await self.recording.wait_ready()

    async def write(self, pieces: Sequence[Piece]) -> None:
        for follower in self._followers:
            if follower.skips:  # a player waits for no disk
                follower.add(pieces)
        written = False
        try:
            await self.recording.write(pieces)
            written = True
        finally:  # a recording that fails may keep them even so, and then they do not come again
            for follower in self._followers:
                if not follower.skips and (written or self.upload.live):
                    follower.add(pieces, recorded=written)
        while any(follower.holds_back for follower in self._followers) or not self._taken():
            await self._changed.park()

    async def show(self, pieces: Sequence[Piece]) -> None:
        for follower in self._followers:
            follower.add(pieces)

    async def fill(self, pieces: Sequence[Piece]) -> None:
        await self.recording.fill(pieces)

    async def sync(self) -> int | None:
        return await self.recording.sync()

    async def finish(self, size: int) -> None:
        await self.recording.finish(size)
        self.name = self.recording.name
        for follower in self._followers:
            follower.end(size)
        if not self._sink.durable:
            for follower in self._followers:
                if not follower.skips:
                    await follower.over.wait()
            self._raise_failure()
            for follower in self._followers:
                if follower.broke and not follower.skips:
                    raise FinalError(f"{follower.broke}; that sink's stream may have a gap")

    async def close(self) -> None:
        for follower in self._followers:
            follower.end(None)
        await self.recording.close()

    def _taken(self) -> bool:
        """Whether some sink has all that was written."""
        if self._sink.durable:
            return True
        self._raise_failure()
        return any(follower.place.idle for follower in self._followers)

    def _raise_failure(self) -> None:
        """With no recording, a file fails with any of its sinks, and a stream with its last."""
        failures = [follower.failure for follower in self._followers if follower.failure]
        if failures and (not self.upload.live or len(failures) == len(self._followers)):
            raise failures[-1]


class _NoRecording(ForwardingSink):
    """It only remembers how far each stream got."""

    async def open(self, upload: Description) -> Writer:
        return _Discard(self, upload)


class _Discard(Outlet):
    async def send(self, piece: Piece) -> None:
        pass
