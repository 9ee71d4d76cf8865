"""The live source `udp://`. It cannot be held back, so what does not fit is counted."""

import contextlib
import socket
import struct
import sys

import trio

from anabranch.agent.sources.backlog import Backlog
from anabranch.agent.sources.reading import BLOCK
from anabranch.frames import to_micros
from anabranch.records import MAX_DATAGRAMS

MAX_DATAGRAM = 65535  # bytes
# Seconds that the rest of a burst is waited for. Timers round up to a millisecond, and the
# promise is two.
LINGER = 0.0008
RECEIVE_BUFFER = 8 * 1024 * 1024  # bytes asked of the kernel: a second at 50 Mbit/s
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55  # Linux's; Python has no names for them
_MEMINFO = struct.Struct("8I I")  # the ninth counter is of datagrams dropped

_FULL = "the queue is full and UDP cannot wait; use --spool, a larger one, or --deadline"


class UdpSource:
    def __init__(self, bound: socket.socket) -> None:
        self._socket = bound
        self._buffer = memoryview(bytearray(BLOCK + MAX_DATAGRAM))
        self._filled = 0
        self._datagrams: list[tuple[int, int]] = []
        self._born = 0.0
        self._overflows = 0
        _enlarge(bound)

    async def run(self, backlog: Backlog) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            self._born = trio.current_time()
            try:
                if self._gather():
                    await trio.sleep_until(self._born + LINGER)
                    self._gather()
            finally:
                self._hand_over(backlog)

    def _gather(self) -> bool:
        """Read the datagrams that are waiting, and say whether the piece has room for more."""
        after = to_micros(trio.current_time() - self._born)
        while self._filled < BLOCK and len(self._datagrams) < MAX_DATAGRAMS:
            try:
                size = self._socket.recv_into(self._buffer[self._filled :])
            except BlockingIOError:
                return True
            self._filled += size
            self._datagrams.append((size, after))
        return False

    def _hand_over(self, backlog: Backlog) -> None:
        if not self._datagrams:
            return
        if backlog.full:
            backlog.drop(self._filled, _FULL)
        else:
            backlog.add(bytes(self._buffer[: self._filled]), self._born, tuple(self._datagrams))
        overflows = _overflows(self._socket)
        if lost := (overflows - self._overflows) % 2**32:
            # The kernel tells how many, but not how long they were.
            size = max(1, lost * self._filled // len(self._datagrams))
            why = f"{overflows} datagrams overflowed the socket; raise net.core.rmem_max"
            backlog.drop(size, why)
        self._overflows, self._filled, self._datagrams = overflows, 0, []


def _enlarge(sock: socket.socket) -> None:
    """Linux caps the size silently unless we are privileged; macOS refuses one that is too big."""
    wishes = [(socket.SO_RCVBUF, RECEIVE_BUFFER >> halvings) for halvings in range(5)]
    if sys.platform == "linux":
        wishes.insert(0, (_SO_RCVBUFFORCE, RECEIVE_BUFFER))
    for option, size in wishes:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, size)
            return


def _overflows(sock: socket.socket) -> int:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, struct.error):
            counters = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            return int(_MEMINFO.unpack(counters)[-1])
    return 0
