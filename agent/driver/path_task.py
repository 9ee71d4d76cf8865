"""The task of one path: it dials when the engine says so, keeps its connection, and its cap.

The task decides nothing about time. `Life` holds the path's state and `Dialler` says when to dial;
this module only turns their decisions into connections, and connections' fates into their events.
"""

import logging
from typing import Protocol

import trio

from anabranch import datagrams
from anabranch.agent.driver.connection import PathConnection
from anabranch.agent.driver.epoch import Epoch
from anabranch.agent.driver.greeting import RefusedError, Replies, greet
from anabranch.agent.driver.route import Route
from anabranch.agent.engine.dialling import Dial, Dialler
from anabranch.agent.engine.life import GIVE_UP_AFTER, Event, Life, State
from anabranch.agent.engine.path import Path
from anabranch.agent.settings import TransportName
from anabranch.agent.status import PathState
from anabranch.contain import describe, restarting
from anabranch.errors import ProtocolError, UploadError, first_leaf
from anabranch.frames import DatagramKeys, Hello, Welcome
from anabranch.text import printable
from anabranch.transport.channel import Channel, ChannelError

LOOK_EVERY = 0.25  # seconds between checks of a healthy path; less than it takes to fall silent
LOOK_EVERY_ON_UDP = 0.5  # seconds; there is no socket to tune, and a redial waits longer than this
CAP_RESERVE = 16 * 1024  # bytes of a cap left unspent, for the acks and closing still to come
LEASE_POLL = 0.005  # seconds between looks while a cap's next lease is being written down
WIRE_COST = 1.2  # the most that a byte in flight adds to a cap, with headers and acks

log = logging.getLogger(__name__)


class NoDatagramsError(ChannelError):
    answered = True

    def __init__(self) -> None:
        super().__init__(
            "the receiver takes no UDP: it is version 1.0.0, or has UDP turned off; "
            "upgrade it, or use --transport auto"
        )


class ElsewhereError(ChannelError):
    """A dial was welcomed, but not by the receiver of `epoch`, to which another path is up."""

    answered = True

    def __init__(self, epoch: Epoch) -> None:
        super().__init__("it reaches another receiver than the other paths do")
        self.epoch = epoch


class TaskOwner(Protocol):
    """What a path's task needs of its send."""

    @property
    def server_name(self) -> str: ...

    @property
    def transport(self) -> TransportName: ...

    def hello(self, path: str, features: tuple[str, ...]) -> Hello: ...

    def epoch_for(self, welcome: Welcome) -> Epoch:
        """The epoch that a welcomed connection joins. Raises `ChannelError` if it may not."""


class PathTask:
    def __init__(self, index: int, route: Route, owner: TaskOwner) -> None:
        self.index = index
        self.route = route
        self.connection: PathConnection | None = None
        self.error: Exception | None = None
        self.transport = route.transport or owner.transport
        self._owner = owner
        self._life = Life()
        self._dialler = Dialler(self._life)
        self._joined: tuple[Epoch, Path] | None = None
        self._shut_out_of: Epoch | None = None  # its dials are slow for as long as that one works
        self._dials: set[trio.CancelScope] = set()
        self._scope, self._pause = trio.CancelScope(), trio.CancelScope()
        self._has_cap = route.usage().allowance is not None

    @property
    def state(self) -> PathState:
        if self.connection:
            return self.connection.epoch.controller.state(self.connection.path)
        return self._life.shown

    @property
    def trouble(self) -> str:
        """Why it carries nothing, if that is so."""
        if not (connection := self.connection) or not self._life.up:
            return str(self.error or "")
        if connection.path.needs_datagrams and not connection.path.carries:
            why = connection.no_datagrams or "TCP gets through, but UDP does not"
            return f"{why}; allow UDP to the receiver's port, or use --transport auto"
        return ""

    def join(self, epoch: Epoch) -> Path:
        """Make this path known to an epoch's controller, connected or not."""
        if not self._joined or self._joined[0] is not epoch:
            self._quit_epoch()  # whose tasks may still be unwinding, and must not see it come up
            route, add = self.route, epoch.controller.add_path
            path = add(self.index, route.name, self._life, route.tier, route.rate_limit)
            path.needs_datagrams = self.transport == "udp"
            self._joined = epoch, path
        return self._joined[1]

    def leave(self) -> None:
        """End the task for good."""
        self.drop(ChannelError("the path has gone"))
        self._life.on(Event.REMOVED)
        self._cancel_dials()
        self._scope.cancel()
        self._quit_epoch()

    def _quit_epoch(self) -> None:
        if self._joined:
            self._joined[0].controller.remove_path(self._joined[1], trio.current_time())
            self._joined = None

    def drop(self, error: Exception) -> None:
        """Close the connection, if any, and dial again."""
        self.error = error
        self._pause.cancel()
        if connection := self.connection:
            self.connection = None
            del connection.epoch.connections[connection.path]
            connection.close()
            connection.epoch.controller.disconnected(connection.path, trio.current_time())
            connection.epoch.step()
            log.debug("path %s is down: %s", printable(self.route.name), error)
        self._life.on(Event.FAILED)

    def redial(self) -> None:
        self.drop(ChannelError("its interface has changed"))
        self._cancel_dials()
        self._dialler.start_afresh()

    async def run(self) -> None:
        with self._scope:
            await restarting(f"path {self.route.name}", self._run)

    async def _run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                while True:
                    now = trio.current_time()
                    pause = LOOK_EVERY_ON_UDP if self._up_on_udp else LOOK_EVERY
                    self._pause = trio.CancelScope(deadline=now + pause)
                    self._look(nursery, now)
                    if self._dialler.next_dial > now:
                        self._pause.deadline = min(self._pause.deadline, self._dialler.next_dial)
                    with self._pause:
                        await trio.sleep_forever()
        except Exception as error:
            self._dialler.start_afresh()
            self.drop(ChannelError(describe(error)))
            raise

    @property
    def _up_on_udp(self) -> bool:
        connection = self.connection
        return bool(connection and self._life.up and not connection.path.transport.reliable)

    def _look(self, nursery: trio.Nursery, now: float) -> None:
        self._check_cap()
        if self._life.given_up(now):
            self.drop(ChannelError(f"no answer for {GIVE_UP_AFTER:g} s"))
        if self.connection and self.connection.spent:
            self.drop(ChannelError("its connection has used up its datagram numbers"))
        if (connection := self.connection) and not self._up_on_udp:
            connection.channel.make_way(connection.path.stream.window)
        if self._shut_out_of and self._shut_out_of.lost(now):
            self._shut_out_of = None
            self._dialler.start_afresh()
        if dial := self._dialler.poll(self._joined[1].meter.rtt if self._joined else 0.0, now):
            self._dials.add(scope := trio.CancelScope(deadline=dial.deadline))
            nursery.start_soon(self._connect, dial, scope)
        elif not self._dialler.dialling:
            self._cancel_dials()

    def _check_cap(self) -> None:
        if not self._has_cap or (allowance := (usage := self.route.usage()).allowance) is None:
            return
        if self._joined:
            allowance -= int(self._joined[1].quota.packet * WIRE_COST)
        # Without the margin, a path would be dialled only to be dropped after the handshake.
        if allowance <= CAP_RESERVE * (2 if self.connection else 3):
            path = self.connection.path if self.connection else None
            if path and path.in_flight and self._life.up and allowance > CAP_RESERVE / 2:
                path.quota.credit = 0  # what is in flight has been paid for: let it arrive
            elif self._life.state is not State.CAPPED:
                self.drop(ChannelError("its byte cap is used up"))
                self._life.on(Event.CAP_SPENT)
            return
        self._life.on(Event.CAP_RENEWED)
        if self.connection:
            path = self.connection.path
            credit = (allowance - CAP_RESERVE) / WIRE_COST + path.quota.packet
            path.quota.credit = credit - path.in_flight
            if usage.leased is not None:
                leased = usage.leased / WIRE_COST + path.quota.packet
                path.quota.credit = min(path.quota.credit, leased)
                if usage.leased < CAP_RESERVE:  # no ack may come to tell of the next lease
                    soon = trio.current_time() + LEASE_POLL
                    self._pause.deadline = min(self._pause.deadline, soon)

    def _cancel_dials(self) -> None:
        while self._dials:
            self._dials.pop().cancel()

    async def _connect(self, dial: Dial, scope: trio.CancelScope) -> None:
        opened = None
        try:
            with scope:
                opened = await self._open(scope)
        except (ChannelError, ProtocolError) as error:
            _raise_if_final(error)
            self.error = error
            if isinstance(error, ElsewhereError):
                self._shut_out_of = error.epoch
            answered = isinstance(error, ProtocolError) or error.answered
            self._dialler.failed(dial, trio.current_time(), answered=answered)
        finally:
            self._dials.discard(scope)
        if opened:
            await self._read(*opened)
        elif self.error is None and not self.connection:
            self.error = ChannelError("no answer")
            self._life.on(Event.FAILED)

    async def _open(
        self, scope: trio.CancelScope
    ) -> tuple[PathConnection, Replies, DatagramKeys | None] | None:
        channel = await self.route.dial(self._owner.server_name)
        try:
            sent = trio.current_time()
            features = () if self.transport == "tcp" else (datagrams.FEATURE,)
            welcome, replies = await greet(channel, self._owner.hello(self.route.name, features))
            if self.transport == "udp" and not welcome.datagrams:
                raise NoDatagramsError
            # In the meantime another dial may have won, or the old connection may have woken.
            if not scope.cancel_called and not self._is_up(welcome):
                return (
                    self._adopt(channel, welcome, sent),
                    replies,
                    welcome.datagrams if features else None,
                )
        except BaseException:
            channel.close(abort=True)
            raise
        channel.close(abort=True)
        return None

    def _is_up(self, welcome: Welcome) -> bool:
        old = self.connection
        return old is not None and self._life.state is State.UP and old.epoch.name == welcome.epoch

    def _adopt(self, channel: Channel, welcome: Welcome, hello_sent: float) -> PathConnection:
        now = trio.current_time()
        if self._life.state is State.CAPPED:
            raise ChannelError("its byte cap is used up")
        epoch = self._owner.epoch_for(welcome)
        self.drop(ChannelError("a fresh connection has replaced a silent one"))
        self._cancel_dials()
        self._dialler.succeeded(now)
        self.error = self._shut_out_of = None
        connection = self.connection = PathConnection(
            channel, epoch, self.join(epoch), self._check_cap
        )
        epoch.connections[connection.path] = connection
        epoch.controller.connected(connection.path, hello_sent, welcome.clock, now)
        self._check_cap()
        epoch.step()
        return connection

    async def _read(
        self, connection: PathConnection, replies: Replies, keys: DatagramKeys | None
    ) -> None:
        try:
            await connection.run(replies, self.route, keys)
        except* (ChannelError, ProtocolError) as errors:  # a cancellation may come with them
            error = first_leaf(errors)
            assert isinstance(error, Exception)
            _raise_if_final(error)
            if self.connection is connection:
                self.drop(error)


def _raise_if_final(error: Exception) -> None:
    if isinstance(error, RefusedError) and error.final:
        raise UploadError(str(error)) from None
