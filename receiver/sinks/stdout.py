"""The sink `-`: standard output, one upload at a time."""

import contextlib
import os
import select
import stat
import sys
from collections.abc import Sequence

import trio

from anabranch import blocking, durable
from anabranch.errors import reason
from anabranch.receiver.sinks.base import CutShortError, Description, Piece, SinkClosedError, Writer
from anabranch.receiver.sinks.forward import ForwardingSink, Outlet


class StdoutSink(ForwardingSink):
    label = "-"

    def __init__(self, descriptor: int = 1) -> None:
        super().__init__()
        self.descriptor = descriptor
        self.thread = trio.CapacityLimiter(1)  # one that is abandoned must take none of the disk's
        if sys.platform == "win32":  # in text mode, each line feed would gain a carriage return
            import msvcrt

            msvcrt.setmode(descriptor, os.O_BINARY)

    async def open(self, upload: Description) -> Writer:
        return _Output(self, upload)


class _Output(Outlet):
    """A pipe cannot be reset, so only the receiver's exit status can tell of a file cut short."""

    def __init__(self, sink: StdoutSink, upload: Description) -> None:
        super().__init__(sink, upload)
        self._descriptor, self._thread = sink.descriptor, sink.thread
        self._mode = os.fstat(sink.descriptor).st_mode
        self._poll: select.poll | None = None  # only for a pipe that was opened again
        self._unfinished = False

    async def begin(self, offset: int) -> None:
        # O_NONBLOCK belongs to everyone who shares a descriptor. Opening a pipe again through
        # /proc gives one of our own, which can be written with no thread in between.
        if sys.platform == "linux" and stat.S_ISFIFO(self._mode):
            with contextlib.suppress(OSError):
                path = f"/proc/self/fd/{self._descriptor}"
                self._descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
                self._poll = select.poll()
                self._poll.register(self._descriptor, select.POLLOUT)

    async def wait_ready(self) -> None:
        if self._poll and not self._poll.poll(0):
            await trio.lowlevel.wait_writable(self._descriptor)

    async def write(self, pieces: Sequence[Piece]) -> None:
        if self._poll or self.upload.live:
            await super().write(pieces)
        else:  # a hop to a thread costs more than a block of a file does
            await self._write_in_thread([piece.data for piece in pieces])

    async def send(self, piece: Piece) -> None:
        self._unfinished = True
        await (self._put(piece.data) if self._poll else self._write_in_thread([piece.data]))

    async def _write_in_thread(self, views: Sequence[memoryview]) -> None:
        self._unfinished = True
        if stat.S_ISREG(self._mode):
            await blocking.in_thread(self._write, views)
        else:  # a terminal or a socket may never be read again, and a stop must not wait for it
            await trio.to_thread.run_sync(
                self._write, views, abandon_on_cancel=True, limiter=self._thread
            )

    async def finish(self, size: int) -> None:
        if stat.S_ISREG(self._mode):
            await blocking.in_thread(durable.sync, self._descriptor)
        self._unfinished = False

    async def close(self) -> None:
        if self._poll:
            trio.lowlevel.notify_closing(self._descriptor)
            os.close(self._descriptor)
        if self._unfinished and not self.upload.live:
            raise CutShortError(
                f"{self.upload.label} was broken off, so standard output has only part of it: "
                "discard that output, and receive the file again"
            )

    async def _put(self, view: memoryview) -> None:
        while view:
            try:
                view = view[os.write(self._descriptor, view) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._descriptor)
            except OSError as error:
                raise _closed(error) from None

    def _write(self, views: Sequence[memoryview]) -> None:
        for view in views:
            rest = view
            while rest:
                try:
                    rest = rest[os.write(self._descriptor, rest) :]
                except BlockingIOError:  # another program has made the descriptor non-blocking
                    select.select([], [self._descriptor], [])
                except OSError as error:
                    raise _closed(error) from None


def _closed(error: OSError) -> SinkClosedError:
    if isinstance(error, ConnectionError):
        return SinkClosedError(
            "the receiver's output pipe was closed: start it again with a program that reads it"
        )
    return SinkClosedError(
        f"cannot write to the receiver's standard output: {reason(error)}; "
        "mend that and start it again"
    )
