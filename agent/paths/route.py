"""A `Route` over the host's real network. A dial reads from top to bottom."""

import contextlib
import errno
import functools
import os
import socket

import trio

from anabranch.address import Address
from anabranch.agent.paths.binding import bind_to_device, family_of
from anabranch.agent.paths.caps import Cap
from anabranch.agent.paths.failure import DialError, Stage
from anabranch.agent.paths.host import Host
from anabranch.agent.paths.interfaces import Interface, is_loopback
from anabranch.agent.paths.meter import Meter, MeteredSocket
from anabranch.agent.paths.race import Race
from anabranch.agent.paths.resolver import is_literal
from anabranch.agent.paths.spec import Device, Forwarder, PathSpec, Proxy, Source
from anabranch.agent.route import Usage
from anabranch.agent.tcp import tune
from anabranch.channel import ChannelError, TlsChannel, WrongPinError, client_context
from anabranch.errors import reason

DNS_PATIENCE = 0.3  # seconds for the system's resolver before a path does without it


class HostRoute:
    def __init__(self, spec: PathSpec, host: Host) -> None:
        self.spec = spec
        self.name, self.tier, self.rate_limit = spec.unique_name, spec.tier, spec.rate
        self.cap = None if spec.cap is None else Cap(spec, spec.cap, host.state)
        self.stage = Stage.INTERFACE  # the furthest that any dial has come
        self.target: Address | None = None  # what it dialled to come that far
        self._host = host
        self._meter = Meter(self.usage)
        self._favourite: Address | None = None
        self._channels: list[TlsChannel] = []

    def usage(self) -> Usage:
        sent, received, queued = self._meter.total()
        if self.cap is None:
            return Usage(sent, received)
        return Usage(sent, received, max(0, self.cap.charge(sent + received) - queued))

    @property
    def interface(self) -> Interface | None:
        """The one that the path names, or that alone holds its source address."""
        match self.spec.way:
            case Device(name):
                return self._host.interfaces.get(name)
            case Source(address) if len(holders := self._host.holders(address)) == 1:
                return holders[0]
        return None

    @property
    def local_addresses(self) -> set[str]:
        """Those of its open connections."""
        sockets = (channel.socket for channel in self._channels if channel.socket.fileno() >= 0)
        return {str(sock.getsockname()[0]).partition("%")[0] for sock in sockets}

    async def dial(self, server_name: str) -> TlsChannel:
        way = self.spec.way
        addresses = [way.address] if isinstance(way, Forwarder) else self._host.ticket.addresses
        names = [address for address in addresses if not is_literal(address.host)]
        known = [each for address in addresses for each in self._known(address)]
        if isinstance(way, Proxy):
            # A relay may allow the receiver by name or by number, so both are offered.
            known, resolve = names + known, self._recall
            race = Race(functools.partial(self._through, way, server_name))
        else:
            self._check_link()
            resolve = self._resolve
            race = Race(functools.partial(self._direct, server_name))
        known.sort(key=lambda address: address != self._favourite)
        lookups = [functools.partial(resolve, name) for name in names]
        self._favourite, channel = await race.run(known, lookups)
        self._channels = [channel, *(each for each in self._channels if each.socket.fileno() >= 0)]
        return channel

    def _check_link(self) -> None:
        if isinstance(way := self.spec.way, Device):
            if self.interface is None:
                raise DialError(f"there is no interface {way.interface}", Stage.INTERFACE)
            if not self.interface.up:
                raise DialError(f"{way.interface} is down", Stage.INTERFACE)

    def _known(self, address: Address) -> list[Address]:
        return [Address(each, address.port) for each in self._host.resolver.known(address.host)]

    async def _recall(self, name: Address) -> list[Address]:
        """The addresses of `name` after a short wait for fresh ones."""
        with trio.move_on_after(DNS_PATIENCE):
            await self._host.resolver.refresh(name.host)
        return self._known(name)

    async def _resolve(self, name: Address) -> list[Address]:
        resolver = self._host.resolver
        self._reach(Stage.RESOLVE, name)
        if not await self._recall(name):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._ask_directly, name.host, nursery.cancel_scope)
                await resolver.refresh(name.host)
                if self._known(name):
                    nursery.cancel_scope.cancel()
        if found := self._known(name):
            return found
        raise DialError(f"cannot resolve {name.host}: {resolver.error(name.host)}", Stage.RESOLVE)

    async def _ask_directly(self, host: str, answered: trio.CancelScope) -> None:
        if (interface := self.interface) and not interface.loopback:
            from anabranch.agent.paths import direct_dns

            if found := await direct_dns.ask(host, interface, self._meter):
                with trio.CancelScope(shield=True):
                    await self._host.resolver.learn(host, found)
                answered.cancel()

    async def _direct(self, server_name: str, target: Address) -> TlsChannel:
        return await self._secure(await self._connect(target), server_name, target)

    async def _through(self, proxy: Proxy, server_name: str, target: Address) -> TlsChannel:
        from anabranch.agent.paths import socks

        async def attempt(relay: Address) -> TlsChannel:
            sock = await self._connect(relay)
            try:
                self._reach(Stage.PROXY_LOGIN, relay)
                await socks.log_in(sock, proxy)
                self._reach(Stage.PROXY_CONNECT, relay)
                await socks.connect(sock, proxy, target)
            except BaseException:
                sock.close()
                raise
            return await self._secure(sock, server_name, target)

        lookup = functools.partial(self._resolve, proxy.address)
        return (await Race(attempt).run(self._known(proxy.address), [lookup]))[1]

    async def _connect(self, target: Address) -> MeteredSocket:
        self._check_family(target)
        self._reach(Stage.CONNECT, target)
        with contextlib.ExitStack() as cleanup:
            try:
                sock = cleanup.enter_context(self._meter.socket(family_of(target.host)))
                self._bind(sock, target)
                await _establish(sock, target)
                tune(sock)
            except OSError as error:
                raise DialError(f"{target}: {reason(error)}", Stage.CONNECT, error.errno) from None
            cleanup.pop_all()
        return sock

    def _check_family(self, target: Address) -> None:
        """Left to itself, Linux would borrow another interface's address and wait in vain."""
        way, interface = self.spec.way, self.interface
        if isinstance(way, Device) and not (interface and interface.sources(target.host)):
            message = f"{way.interface} has no address from which to reach {target.host}"
            raise DialError(message, Stage.INTERFACE)
        if isinstance(way, Source) and family_of(way.address) != family_of(target.host):
            message = f"{way.address} and {target.host} are of different IP versions"
            raise DialError(message, Stage.INTERFACE)

    def _bind(self, sock: MeteredSocket, target: Address) -> None:
        way, interface = self.spec.way, self.interface
        if self.spec.mtu:
            with contextlib.suppress(OSError, AttributeError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, self.spec.mtu - sock.header)
        if isinstance(way, Device) and interface:
            bind_to_device(sock, interface.name, interface.index)
        elif isinstance(way, Source):
            try:
                sock.bind(_socket_address(Address(way.address, 0)))
            except OSError:
                message = f"no interface has the address {way.address}"
                raise DialError(message, Stage.INTERFACE) from None
            # A source address alone would still leave by the default route.
            local = is_loopback(target.host) or self._host.holders(target.host)
            if interface and interface.routed and not local:
                with contextlib.suppress(OSError):
                    bind_to_device(sock, interface.name, interface.index)

    async def _secure(self, sock: socket.socket, server_name: str, target: Address) -> TlsChannel:
        self._reach(Stage.HANDSHAKE, target)
        channel = TlsChannel(sock, client_context(), server_name)
        try:
            await channel.handshake(self._host.ticket.pin)
        except BaseException as error:
            channel.close(abort=True)
            if isinstance(error, ChannelError) and not isinstance(error, WrongPinError):
                raise DialError(f"{target}: {error}", Stage.HANDSHAKE) from None
            raise
        return channel

    def _reach(self, stage: Stage, target: Address) -> None:
        if stage > self.stage:
            self.stage, self.target = stage, target


def _socket_address(address: Address) -> tuple[object, ...]:
    if "%" not in address.host:
        return tuple(address)
    return socket.getaddrinfo(*address, flags=socket.AI_NUMERICHOST)[0][4]  # with its scope


async def _establish(sock: socket.socket, target: Address) -> None:
    try:
        sock.connect(_socket_address(target))
    except BlockingIOError:
        await trio.lowlevel.wait_writable(sock)
        if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code)) from None
    # Dialling a free local port often enough ends in TCP's simultaneous open with oneself.
    if sock.getsockname() == sock.getpeername():
        raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
