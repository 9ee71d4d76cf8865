"""Waiting on plain sockets. trio's own accept no subclass, and the uplink's sockets count bytes."""

import contextlib
import os
import socket
import struct
import sys

import trio

# What the relay hoards, the agent cannot move to a better path. So the kernel gets little room.
RECEIVE_BUFFER = 64 * 1024  # bytes: 100 Mbit/s from a neighbour 5 ms away
UNSENT_LIMIT = 16 * 1024  # bytes waiting in a socket, beyond those in flight


def prepare(sock: socket.socket) -> None:
    sock.setblocking(False)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(OSError, AttributeError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_LIMIT)


async def connect(sock: socket.socket, number: str, port: int) -> None:
    try:
        sock.connect(socket.getaddrinfo(number, port, flags=socket.AI_NUMERICHOST)[0][4])
    except BlockingIOError:
        await trio.lowlevel.wait_writable(sock)
        if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code)) from None


async def receive(sock: socket.socket, limit: int) -> bytes:
    while True:
        await trio.lowlevel.wait_readable(sock)
        with contextlib.suppress(BlockingIOError):
            return sock.recv(limit)


async def send_all(sock: socket.socket, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[sock.send(rest) :]
        except BlockingIOError:
            await trio.lowlevel.wait_writable(sock)


def reset_on_close(sock: socket.socket) -> None:
    with contextlib.suppress(OSError):
        linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
