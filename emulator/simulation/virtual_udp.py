"""A connection's datagrams in virtual time. They meet the whole link model, packet by packet.

Only the encryption and the sockets are left out: the bodies are the real ones, and the real acker
reads them.
"""

import math

from anabranch.agent.engine.transports.datagram import Datagram
from anabranch.datagrams import IP_COST, SEAL_COST, DatagramAck, asks_for_ack, parse_body
from anabranch.emulator.links.link import Link
from anabranch.emulator.simulation.virtual_tcp import Ends
from anabranch.emulator.simulation.virtual_time import Agenda
from anabranch.frames import Data
from anabranch.receiver.sends.datagram_acking import DatagramAcker

ACK_COST = IP_COST + SEAL_COST + 45  # bytes of an ack's IP packet, besides its lists


class VirtualUdp:
    """With `headers`, the link also carries what our own headers, UDP and IP would add."""

    def __init__(
        self, link: Link, agenda: Agenda, acker: DatagramAcker, ends: Ends, *, headers: bool
    ) -> None:
        self.open = True
        self._link, self._agenda, self._acker, self._ends = link, agenda, acker, ends
        self._headers = headers
        self._alarm = math.inf
        self._unread: list[tuple[int, bytes, float]] = []  # as in a receiver's kernel
        link.uplink.shared = link.downlink.shared = True

    def write(self, datagrams: list[Datagram]) -> None:
        link, now = self._link, self._agenda.now
        passes = link.passes_udp(now)
        for number, data in datagrams:
            body = parse_body(data)
            packet = size = len(data) + SEAL_COST + IP_COST
            if not self._headers:
                size = len(body.payload)
            began = max(now, link.free_at)
            load = size if isinstance(body.frame, Data) or packet < 500 else packet
            arrival = link.uplink.send(now, load) if passes and packet <= link.uplink.mtu else None
            self._ends.sent(body.frame, size, began, max(began, link.free_at))
            if arrival is not None:
                self._agenda.at(arrival, self._receive, number, data)

    def _receive(self, number: int, data: bytes) -> None:
        if not self.open or self._link.silenced:
            return
        self._unread.append((number, data, self._agenda.now))
        if asks_for_ack(data) or self._acker.due < math.inf:  # the latter: it waits for a gap
            self._answer()

    def _ring(self, alarm: float) -> None:
        if self.open and alarm == self._alarm:
            self._alarm = math.inf
            self._answer()

    def _answer(self) -> None:
        now, acker, link = self._agenda.now, self._acker, self._link
        if self._unread:
            acker.receive(self._unread)
            self._unread.clear()
            self._ends.received()
        if acker.due <= now and (ack := acker.ack(now)) and link.passes_udp(now):
            arrival = link.downlink.send(now, ACK_COST + len(ack.missing) + len(ack.ages))
            if arrival is not None:
                self._agenda.at(arrival, self._acknowledge, ack)
        if acker.due < self._alarm:
            self._alarm = acker.due
            self._agenda.at(acker.due, self._ring, acker.due)

    def _acknowledge(self, ack: DatagramAck) -> None:
        if self.open and not self._link.silenced:
            self._ends.acknowledged(ack)
