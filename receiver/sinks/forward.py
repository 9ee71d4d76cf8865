"""What every sink that passes bytes on, and keeps none, has in common."""

from collections.abc import Sequence

import trio

from anabranch.receiver.sinks.base import Description, Held, Piece, Writer

REMEMBERED = 4096  # streams whose progress is kept, at about 200 bytes each


class Outlet:
    """Where one upload's bytes go. It is made when the upload begins."""

    async def wait_ready(self) -> None:
        """Wait until `send` would start at once."""

    async def send(self, piece: Piece) -> None:
        raise NotImplementedError

    async def finish(self) -> None:
        """The upload is whole and checked."""

    async def close(self) -> None:
        """Always called, and shielded from cancellation."""


class ForwardingSink:
    """Remembers how far each stream got, so that one offered again is not repeated."""

    exclusive = True
    durable = False

    def __init__(self) -> None:
        self.progress: dict[str, int] = {}

    async def start(self, nursery: trio.Nursery) -> None:
        pass

    async def open(self, upload: Description) -> Writer:
        return _Forwarder(self, upload)

    async def connect(self, upload: Description) -> Outlet:
        raise NotImplementedError


class _Forwarder:
    def __init__(self, sink: ForwardingSink, upload: Description) -> None:
        self._sink = sink
        self._upload = upload
        self._outlet = Outlet()
        self._offset = sink.progress.get(upload.key, 0)
        self.held = Held(self._offset)
        self.name = upload.name

    async def begin(self, offset: int) -> None:
        self._outlet = await self._sink.connect(self._upload)

    async def wait_ready(self) -> None:
        await self._outlet.wait_ready()

    async def write(self, pieces: Sequence[Piece]) -> None:
        for piece in pieces:
            await self._outlet.send(piece)
            self._offset = piece.end

    async def sync(self) -> None:
        pass

    async def finish(self, size: int) -> None:
        await self._outlet.finish()
        self._offset = size

    async def close(self) -> None:
        progress = self._sink.progress
        if self._upload.live:
            progress.pop(self._upload.key, None)
            progress[self._upload.key] = self._offset
            if len(progress) > REMEMBERED:
                del progress[next(iter(progress))]
        await self._outlet.close()
