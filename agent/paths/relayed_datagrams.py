"""Datagrams through a SOCKS5 relay: each has a prefix, and all end with a TCP connection."""

import math
import socket
from collections.abc import Callable, Iterable

import trio

from anabranch.address import Address
from anabranch.agent.paths.socks import strip_udp_prefix, udp_prefix
from anabranch.transport.udp import UdpChannel

LOOK_AFTER = 4  # writes with no answer, from which the TCP connection is looked at
# Seconds of such writes after which an association that once worked is asked for afresh. A relay
# takes datagrams from one port only, and a NAT on the way to it may have changed ours.
LOST_AFTER = 10.0


class RelayedUdpChannel(UdpChannel):
    """It owns `control`, the connection on which the relay granted the association."""

    def __init__(
        self,
        sock: socket.socket,
        largest: int,
        charge: Callable[[int, int], None],
        control: socket.socket,
        target: Address,
    ) -> None:
        self._control, self._prefix = control, udp_prefix(target)
        self._unanswered, self._worked = 0, False
        self._lost_at = math.inf
        super().__init__(sock, largest - len(self._prefix), charge)

    def write(self, datagrams: Iterable[bytes]) -> None:
        datagrams = [self._prefix + datagram for datagram in datagrams]
        # Pings go on while nothing answers, so this soon notices an association that has ended.
        self._unanswered += 1
        if self._unanswered == LOOK_AFTER and self._worked:
            self._lost_at = trio.current_time() + LOST_AFTER
        elif self._unanswered > LOOK_AFTER and self._has_ended():
            self.close()
        super().write(datagrams)

    async def receive(self) -> list[bytes]:
        datagrams = await super().receive()
        self._unanswered, self._worked = 0, True
        return [*filter(None, map(strip_udp_prefix, datagrams))]

    def _has_ended(self) -> bool:
        if trio.current_time() > self._lost_at:
            return True
        try:
            return not self._control.recv(1)
        except OSError as error:
            return not isinstance(error, BlockingIOError)

    def close(self) -> None:
        super().close()
        self._control.close()
