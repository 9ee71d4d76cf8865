"""The sink `-`: standard output, one upload at a time."""

import contextlib
import os
import select
import stat
import sys

import trio

from anabranch import blocking
from anabranch.errors import reason
from anabranch.receiver.sinks.base import Description, Piece, SinkClosedError
from anabranch.receiver.sinks.forward import ForwardingSink, Outlet


class StdoutSink(ForwardingSink):
    def __init__(self, descriptor: int = 1) -> None:
        super().__init__()
        self._descriptor = descriptor

    async def connect(self, upload: Description) -> Outlet:
        # O_NONBLOCK belongs to everyone who shares a descriptor. Opening a pipe again through
        # /proc gives one of our own, which can be written with no thread in between.
        if sys.platform == "linux" and stat.S_ISFIFO(os.fstat(self._descriptor).st_mode):
            with contextlib.suppress(OSError):
                path = f"/proc/self/fd/{self._descriptor}"
                return _Pipe(os.open(path, os.O_WRONLY | os.O_NONBLOCK))
        return _Blocking(self._descriptor)


class _Pipe(Outlet):
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._poll = select.poll()
        self._poll.register(descriptor, select.POLLOUT)

    async def wait_ready(self) -> None:
        if not self._poll.poll(0):
            await trio.lowlevel.wait_writable(self._descriptor)

    async def send(self, piece: Piece) -> None:
        view = piece.data
        while view:
            try:
                view = view[os.write(self._descriptor, view) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._descriptor)
            except OSError as error:
                raise _closed(error) from None

    async def close(self) -> None:
        trio.lowlevel.notify_closing(self._descriptor)
        os.close(self._descriptor)


class _Blocking(Outlet):
    """A file, a terminal or a socket."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._on_disk = stat.S_ISREG(os.fstat(descriptor).st_mode)

    async def send(self, piece: Piece) -> None:
        if self._on_disk:
            await blocking.in_thread(self._write, piece.data)
        else:  # the reader may never read again, and a stop must not wait for it
            await trio.to_thread.run_sync(self._write, piece.data, abandon_on_cancel=True)

    async def finish(self) -> None:
        if self._on_disk:
            await blocking.in_thread(os.fsync, self._descriptor)

    def _write(self, view: memoryview) -> None:
        while view:
            try:
                view = view[os.write(self._descriptor, view) :]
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
