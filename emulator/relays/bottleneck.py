"""Carries byte streams over one link, which they all share. The bytes are opaque."""

import contextlib
import logging
import socket
import struct
import sys
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from anabranch.emulator.links.link import Link
from anabranch.emulator.relays.delay_line import Clock, DelayLine, Ending
from anabranch.limits import PACKET_SIZE

READ_SIZE = 64 * 1024  # bytes
# Seconds of traffic that the queue takes however small its buffer, so that a late timer does not
# leave the link idle.
LEAST_QUEUE = 0.02
GRAIN = 0.0005  # seconds of packets that are timed as one: finer than any timer here
IN_FLIGHT = 8 * 1024 * 1024  # bytes that a connection may hold each way, beyond what delay needs

_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)

Stream = trio.abc.HalfCloseableStream
Dial = Callable[[], Awaitable[Stream]]

logger = logging.getLogger(__name__)


class Bottleneck:
    """A full buffer makes senders wait and a silence holds bytes back, so nothing is dropped.

    A packet that the link would lose holds up its stream for as long as TCP takes to resend it.
    """

    def __init__(self, link: Link, clock: Clock) -> None:
        self._link, self._clock = link, clock
        self._queue: deque[tuple[float, int]] = deque()  # when each read leaves, and its bytes
        self._queued = 0
        self._turn = trio.StrictFIFOLock()

    async def carry(self, client: Stream, dial: Dial) -> None:
        """Relay until both sides have closed. Any other end, cancellation too, resets both."""
        link, clock = self._link, self._clock
        clock.start()
        streams, closed = [client], False
        life = trio.CancelScope()
        link.on_reset.append(life.cancel)
        try:
            with life:
                closed = await self._relay(streams, dial)
            if not closed:
                await clock.outlast_silence(link)
        finally:
            link.on_reset.remove(life.cancel)
            for stream in streams:
                if not closed and isinstance(stream, trio.SocketStream):
                    with contextlib.suppress(OSError):
                        stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
                await trio.aclose_forcefully(stream)

    async def _relay(self, streams: list[Stream], dial: Dial) -> bool:
        """Whether both sides closed in good order. What is dialled is added to `streams`."""
        link, clock, client = self._link, self._clock, streams[0]
        up = DelayLine(
            link, clock, lambda: IN_FLIGHT + self._room() + 2 * self._rate() * link.delay
        )
        down = DelayLine(link, clock, lambda: IN_FLIGHT)
        async with trio.open_nursery() as nursery:

            async def write(line: DelayLine, stream: Stream, opposite: DelayLine) -> None:
                if not await self._write(line, stream, opposite):
                    nursery.cancel_scope.cancel()

            nursery.start_soon(self._read, client, up, True)
            nursery.start_soon(write, down, client, up)
            await clock.sleep_until(link.arrival(link.clear(clock.now())))
            await clock.outlast_silence(link)
            try:
                streams.append(server := await dial())
            except OSError as error:
                logger.warning("%s: %s", link.name, error)
                down.end(link.arrival_back(clock.now()), Ending.BROKEN)
            else:
                nursery.start_soon(self._read, server, down, False)
                nursery.start_soon(write, up, server, down)
        return not nursery.cancel_scope.cancel_called

    async def _read(self, stream: Stream, line: DelayLine, upward: bool) -> None:
        link, clock = self._link, self._clock
        try:
            size = self._read_size if upward else lambda: READ_SIZE
            while data := bytes(await stream.receive_some(size())):
                if upward:
                    await self._enqueue(data, line)
                else:
                    await self._enqueue_back(data, line)
                await line.wait_for_room()
            ending = Ending.CLOSED
        except trio.BrokenResourceError:
            ending = Ending.BROKEN
        now = clock.now()
        line.end(link.arrival(link.clear(now)) if upward else link.arrival_back(now), ending)

    async def _write(self, line: DelayLine, stream: Stream, opposite: DelayLine) -> bool:
        try:
            while isinstance(data := await line.take(), bytes):
                await stream.send_all(data)
            if data is Ending.CLOSED:
                await stream.send_eof()
        except trio.BrokenResourceError:
            # What this peer sent before it went still arrives, ahead of the news.
            await self._clock.sleep_until(opposite.last_arrival)
            await self._clock.sleep_until(self._link.arrival_back(self._clock.now()))
            return False
        return data is Ending.CLOSED

    async def _enqueue(self, data: bytes, line: DelayLine) -> None:
        link, clock, queue = self._link, self._clock, self._queue
        async with self._turn:
            while queue and (
                queue[0][0] <= clock.now() + clock.lead or self._queued + len(data) > self._room()
            ):
                await clock.sleep_until(queue[0][0] - clock.lead)
                self._queued -= queue.popleft()[1]
            if link.silenced:  # a scripted silence stops the queue itself
                await clock.outlast_silence(link)
            now = clock.now()
            grain = PACKET_SIZE * max(1, int(link.rate(now) * GRAIN / PACKET_SIZE))
            for start in range(0, len(data), grain):
                packets = data[start : start + grain]
                arrival = link.arrival(link.transmit(now, len(packets)))
                line.put(arrival + link.stall(now, len(packets))[0], packets)
            queue.append((link.free_at + clock.lead, len(data)))
            self._queued += len(data)

    async def _enqueue_back(self, data: bytes, line: DelayLine) -> None:
        link, now = self._link, self._clock.now()
        grain = PACKET_SIZE if link.downlink.queues else len(data)
        for start in range(0, len(data), grain):
            packets = data[start : start + grain]
            line.put(link.arrival_back(now, len(packets)), packets)
        await self._clock.sleep_until(link.downlink.free_at - LEAST_QUEUE)

    def _rate(self) -> float:
        return max(self._link.mean_rate, self._link.rate(self._clock.now()))

    def _room(self) -> float:
        return max(self._link.buffer, self._rate() * LEAST_QUEUE, 2 * PACKET_SIZE)

    def _read_size(self) -> int:
        """Whole packets, and a small part of the buffer, so that connections take turns in it."""
        return PACKET_SIZE * max(1, int(min(READ_SIZE, self._room() / 8) / PACKET_SIZE))
