"""Several sinks as one, so that a stream is recorded while it is forwarded."""

from collections.abc import Sequence

import trio

from anabranch.receiver.sinks.base import Description, Held, Piece, Sink, Writer


class TeeSink:
    """The slowest sets the pace, and if one fails the upload fails. At most one is durable."""

    def __init__(self, sinks: Sequence[Sink]) -> None:
        self._sinks = sorted(sinks, key=lambda sink: sink.durable)  # a player waits for no disk
        self.exclusive = any(sink.exclusive for sink in sinks)
        self.durable = self._sinks[-1].durable

    async def start(self, nursery: trio.Nursery) -> None:
        for sink in self._sinks:
            await sink.start(nursery)

    async def open(self, upload: Description) -> Writer:
        return _Tee([await sink.open(upload) for sink in self._sinks], upload.live)


class _Tee:
    def __init__(self, writers: Sequence[Writer], live: bool) -> None:
        self._writers = writers
        # A stream goes on from where its recording is. Whoever is fed a file needs all of it.
        self.held = writers[-1].held if live else Held()
        self.name = writers[-1].name

    async def begin(self, offset: int) -> None:
        for writer in self._writers:
            await writer.begin(offset)
        self.name = self._writers[-1].name

    async def wait_ready(self) -> None:
        for writer in self._writers:
            await writer.wait_ready()

    async def write(self, pieces: Sequence[Piece]) -> None:
        for writer in self._writers:
            await writer.write(pieces)

    async def sync(self) -> None:
        for writer in self._writers:
            await writer.sync()

    async def finish(self, size: int) -> None:
        for writer in reversed(self._writers):  # the recording is kept even if a command then fails
            await writer.finish(size)
        self.name = self._writers[-1].name

    async def close(self) -> None:
        for writer in self._writers:
            await writer.close()
