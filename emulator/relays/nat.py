"""Carries UDP over one link of the relays, through a NAT at the link's far end."""

import contextlib
import itertools
import logging
import math
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from heapq import heappop, heappush
from typing import Any

import trio

from anabranch.emulator.links.direction import Direction
from anabranch.emulator.links.link import Link
from anabranch.emulator.relays.delay_line import ENTRY_COST, Clock
from anabranch.transport.udp import open_udp, udp_headers

MAX_MAPPINGS = 256  # a link; for one more, the one that has been idle longest is dropped
MAPPING_LIFE = 120.0  # seconds after a client's last datagram: the least that RFC 4787 allows
MAX_IN_FLIGHT = 64 * 1024 * 1024  # bytes on a link: 1 Gbit/s for half a second
BURST = 64  # datagrams read from one socket before other tasks get their turn
CATCH_UP = 1.0  # seconds between advances of an idle link's rival, so that each one is short

Peer = tuple[Any, ...]  # a socket's address
Destination = Callable[[], tuple[socket.AddressFamily, Peer]]

logger = logging.getLogger(__name__)


@dataclass(slots=True)
class _Mapping:
    outside: socket.socket  # connected to the destination, from a port of its own
    life: trio.CancelScope


class Nat:
    """Datagrams share the link's queues with its TCP bytes, and are dropped when those are full."""

    def __init__(
        self, link: Link, clock: Clock, destination: Destination, nursery: trio.Nursery
    ) -> None:
        self._link, self._clock, self._destination = link, clock, destination
        self._nursery = nursery
        self._share_queues()
        clock.on_release.append(self._share_queues)
        self._mappings: dict[Peer, _Mapping] = {}  # by client, the longest idle first
        self._due: list[tuple[float, int, bytes, Callable[[bytes], object]]] = []
        self._order = itertools.count()
        self._held = 0  # bytes
        self._sleep = trio.CancelScope()
        link.on_reset.append(self._forget)
        nursery.start_soon(self._deliver)

    async def serve(self, inside: socket.socket) -> None:
        """Carry what clients send to this socket, and the replies."""
        while True:
            await trio.lowlevel.wait_readable(inside)
            self._clock.start()
            for data, client in _waiting(inside):
                forward = partial(self._forward, inside, client)
                self._send(self._link.uplink, inside.family, data, forward)

    def _share_queues(self) -> None:
        self._link.uplink.shared = self._link.downlink.shared = True

    def _send(
        self,
        direction: Direction,
        family: socket.AddressFamily,
        data: bytes,
        deliver: Callable[[bytes], object],
    ) -> None:
        now = self._clock.now()
        if self._held >= MAX_IN_FLIGHT or not self._link.passes_udp(now):
            return
        if (arrival := direction.send(now, len(data) + udp_headers(family))) is not None:
            heappush(self._due, (arrival + self._clock.lead, next(self._order), data, deliver))
            self._held += len(data) + ENTRY_COST
            self._sleep.deadline = min(self._sleep.deadline, self._clock.deadline(arrival))

    async def _deliver(self) -> None:
        link, clock, due = self._link, self._clock, self._due
        while True:
            wake = due[0][0] - clock.lead if due else math.inf
            if link.uplink.rival or link.downlink.rival:
                wake = min(wake, clock.now() + CATCH_UP)
            with trio.CancelScope(deadline=clock.deadline(wake)) as self._sleep:
                await trio.sleep_forever()
            now = clock.now()
            link.uplink.advance(now)
            link.downlink.advance(now)
            while due and due[0][0] <= now + clock.lead:
                arrival, _, data, deliver = heappop(due)
                self._held -= len(data) + ENTRY_COST
                try:
                    if not link.silent(arrival - clock.lead):
                        deliver(data)
                except OSError as error:  # nobody listens, or a buffer is full: it is lost
                    logger.debug("%s: a datagram was not delivered: %s", link.name, error)

    def _forward(self, inside: socket.socket, client: Peer, data: bytes) -> None:
        mapping = self._mappings.pop(client, None)
        if mapping is None or mapping.life.cancel_called:
            mapping = self._map(inside, client)
        self._mappings[client] = mapping
        mapping.life.deadline = trio.current_time() + MAPPING_LIFE
        mapping.outside.send(data)

    def _forget(self) -> None:
        while self._mappings:
            self._mappings.popitem()[1].life.cancel()

    def _map(self, inside: socket.socket, client: Peer) -> _Mapping:
        if len(self._mappings) >= MAX_MAPPINGS:
            self._mappings.pop(next(iter(self._mappings))).life.cancel()
        family, address = self._destination()
        with contextlib.ExitStack() as stack:
            outside = stack.enter_context(open_udp(family))
            outside.connect(address)
            stack.pop_all()
        mapping = _Mapping(outside, trio.CancelScope())
        self._nursery.start_soon(self._answer, mapping, inside, client)
        return mapping

    async def _answer(self, mapping: _Mapping, inside: socket.socket, client: Peer) -> None:
        def reply(data: bytes) -> None:
            inside.sendto(data, client)

        with mapping.outside, mapping.life:
            while True:
                await trio.lowlevel.wait_readable(mapping.outside)
                for data, _ in _waiting(mapping.outside):
                    self._send(self._link.downlink, inside.family, data, reply)


def _waiting(source: socket.socket) -> Iterator[tuple[bytes, Peer]]:
    for _ in range(BURST):
        try:
            yield source.recvfrom(65_535)
        except OSError:  # nothing more waits, or this is the news that an earlier one was refused
            return
