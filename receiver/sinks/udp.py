"""The sink `udp://`: datagrams to a player, which may come and go."""

import errno
import logging
import socket
from collections.abc import Iterator
from typing import Any

import trio

from anabranch.address import Address
from anabranch.errors import ConfigError, reason
from anabranch.receiver.sinks.base import Description, Piece
from anabranch.receiver.sinks.forward import ForwardingSink, Outlet

logger = logging.getLogger(__name__)

DATAGRAM = 7 * 188  # bytes that a plain stream is cut into: what MPEG-TS players expect
# The backlog after an outage would overflow a player's socket if it left all at once.
PACE = 100e6 / 8  # bytes a second: above any live contribution feed
BURST = 64 * 1024  # bytes that may leave at once: a third of Linux's default receive buffer
_LEAST_COST = 512  # bytes that a small datagram is paced as, since each takes a whole buffer there


class UdpSink(ForwardingSink):
    def __init__(self, address: Address) -> None:
        super().__init__()
        self._address = address

    async def start(self, nursery: trio.Nursery) -> None:
        await self._resolve()

    async def connect(self, upload: Description) -> Outlet:
        return _Datagrams(*await self._resolve())

    async def _resolve(self) -> tuple[int, Any]:
        try:
            found = await trio.socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM)
        except OSError as error:
            raise ConfigError(
                f"cannot find udp://{self._address}: {reason(error)}; check the name"
            ) from None
        # Nothing tells which of a name's addresses is listened on, and players default to IPv4.
        family, *_, target = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return family, target


class _Datagrams(Outlet):
    def __init__(self, family: int, target: tuple[str, int]) -> None:
        # Not connected, so that an absent player causes no errors.
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._target = target
        self._paid_until = -float("inf")
        self._warned = False

    async def wait_ready(self) -> None:
        if (wait := self._paid_until - BURST / PACE - trio.current_time()) > 0:
            await trio.sleep(wait)

    async def send(self, piece: Piece) -> None:
        for datagram in _cut(piece):
            await self.wait_ready()
            cost = max(len(datagram), _LEAST_COST) / PACE
            self._paid_until = max(self._paid_until, trio.current_time()) + cost
            while not self._try_send(datagram):
                await trio.lowlevel.wait_writable(self._socket)

    async def close(self) -> None:
        trio.lowlevel.notify_closing(self._socket)
        self._socket.close()

    def _try_send(self, datagram: memoryview) -> bool:
        try:
            self._socket.sendto(datagram, self._target)
        except BlockingIOError:
            return False
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EMSGSIZE):
                raise
            if not self._warned:  # the player's network may come back, so carry on
                logger.warning("datagrams to the player are being lost: %s", reason(error))
            self._warned = True
        return True


def _cut(piece: Piece) -> Iterator[memoryview]:
    start = 0
    for length, _ in piece.datagrams:
        yield piece.data[start : start + length]
        start += length
    while start < len(piece.data):
        end = start + DATAGRAM - (piece.offset + start) % DATAGRAM
        yield piece.data[start:end]
        start = end
