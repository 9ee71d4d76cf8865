"""One path in virtual time: it dials when the real `Dialler` says so, and is reset by its link."""

from collections.abc import Callable
from dataclasses import dataclass

from anabranch.agent.engine.controller import Controller
from anabranch.agent.engine.dialling import Dial, Dialler
from anabranch.agent.engine.life import Life, State
from anabranch.agent.settings import TransportName
from anabranch.datagrams import DatagramAck
from anabranch.emulator.links.link import Link
from anabranch.emulator.simulation.virtual_tcp import VirtualTcp
from anabranch.emulator.simulation.virtual_time import Agenda
from anabranch.emulator.simulation.virtual_udp import VirtualUdp
from anabranch.frames import Ack, Data, Ping, to_micros
from anabranch.receiver.sends.acking import Intake, StreamAcker
from anabranch.receiver.sends.datagram_acking import DatagramAcker

WATCH_EVERY = 0.05  # seconds between looks at a path that may need dialling
HANDSHAKE = 3  # round trips: TCP's, TLS's and our own


@dataclass(frozen=True, slots=True)
class World:
    """What the paths of one virtual send share."""

    agenda: Agenda
    controller: Controller
    intake: Intake
    step: Callable[[], None]  # lets the agent act on what has happened
    received: Callable[[], None]  # likewise for the receiver
    served: Callable[[int, int, float, float], None]  # `BatchRecord.serve`
    headers: bool
    transport: TransportName


class VirtualPath:
    def __init__(self, index: int, link: Link, world: World) -> None:
        self.link = link
        self.path = world.controller.add_path(index, link.name, Life())
        self.path.needs_datagrams = world.transport == "udp"
        self.connection: VirtualTcp | None = None
        self.datagrams: VirtualUdp | None = None
        self.bytes = 0  # put on the link, copies included
        self.dials = self.reconnections = 0
        self._world, self._agenda = world, world.agenda
        self._dialler = Dialler(self.path.life)
        self._watched = False
        link.on_reset.append(lambda: self._break(self.connection))
        if link.silent(0.0):
            self.watch()
        else:
            self._connect()
        self._agenda.at(link.next_reset(0.0), self.reset)

    def watch(self) -> None:
        """Keep an eye on the path until it is up."""
        if not self._watched:
            self._look()

    def reset(self) -> None:
        self._forget()
        self._agenda.at(self.link.next_reset(self._agenda.now), self.reset)

    def _break(self, connection: VirtualTcp | None) -> None:
        """`Link.reset` ends a connection at once, but the news cannot cross a silence."""
        if not connection or connection is not self.connection:
            return
        connection.open = False
        if self.link.silent(now := self._agenda.now):
            self._agenda.at(now + WATCH_EVERY, self._break, connection)
        else:
            self._forget()

    def _forget(self) -> None:
        self._drop()
        self.watch()

    def write(self) -> None:
        """Put what the controller has decided on the link."""
        stream, choice = self.path.stream, self.path.choice
        if choice and self.datagrams:
            self.datagrams.write(choice.datagrams.take_outbox())
        if self.connection:
            self.connection.write(stream.take_outbox())

    # For its connection

    def sent(self, header: Data | Ping, size: int, began: float, left: float) -> None:
        self.bytes += size
        if isinstance(header, Data) and not header.lane:
            self._world.served(header.batch, self.path.index, began, left)

    def received(self) -> None:
        self._world.received()

    def acknowledged(self, ack: Ack | DatagramAck) -> None:
        self._world.controller.acknowledged(self.path, ack, self._agenda.now)
        self._world.step()

    # Dialling

    def _look(self) -> None:
        now, link, life = self._agenda.now, self.link, self.path.life
        if life.given_up(now):
            self._drop()
        if dial := self._dialler.poll(self.path.meter.rtt, now):
            self.dials += 1
            if not link.silent(now):
                # A handshake waits behind the link's queue, but not behind what a silence lost.
                queue = link.backlog(now) / max(link.rate(now), 1.0)
                answer = now + queue + HANDSHAKE * (link.delay + link.delay_back)
                self._agenda.at(answer, self._answered, dial)
        self._watched = life.state is not State.UP
        if self._watched:
            self._agenda.at(now + WATCH_EVERY, self._look)

    def _answered(self, dial: Dial) -> None:
        now = self._agenda.now
        if (
            now <= dial.deadline
            and self.path.life.state is not State.UP
            and not self.link.silent(now)
        ):
            self.reconnections += 1
            self._dialler.succeeded(now)
            self._connect()
            self._world.step()

    def _connect(self) -> None:
        world, link, now = self._world, self.link, self._agenda.now
        self._close()
        acker = StreamAcker(world.intake, now)
        self.connection = VirtualTcp(link, self._agenda, acker, self, headers=world.headers)
        welcomed = now - link.delay_back
        world.controller.connected(self.path, welcomed - link.delay, to_micros(welcomed), now)
        if world.transport != "tcp":
            taker = DatagramAcker(world.intake)
            self.datagrams = VirtualUdp(link, self._agenda, taker, self, headers=world.headers)
            world.controller.allow_datagrams(self.path, now)

    def _close(self) -> None:
        for each in (self.connection, self.datagrams):
            if each:
                each.open = False
        self.connection = self.datagrams = None

    def _drop(self) -> None:
        if self.connection:
            self._close()
            self._world.controller.disconnected(self.path, self._agenda.now)
            self._world.step()
