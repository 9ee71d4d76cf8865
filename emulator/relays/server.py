"""Emulated relays: a listening port a link, each forwarding TCP and UDP to one address."""

import contextlib
import logging
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass

import trio

from anabranch.address import Address
from anabranch.emulator.links.fidelity import approximations
from anabranch.emulator.links.link import Link
from anabranch.emulator.relays.bottleneck import Bottleneck, Dial, Stream
from anabranch.emulator.relays.delay_line import Clock
from anabranch.emulator.relays.nat import Nat, Peer
from anabranch.emulator.relays.timing import held_link, run_resets
from anabranch.emulator.scene import Scene
from anabranch.errors import ConfigError, first_leaf, reason, ungrouped
from anabranch.listen import bound_address, cannot_listen, listen
from anabranch.transport.udp import open_udp

MAX_CONNECTIONS = 256  # a link; more wait to be accepted
# Bytes. Left to itself the kernel hides megabytes in front of the link's own buffer; with less
# than two of loopback's 64 kB segments, TCP stalls.
SOCKET_BUFFER = 128 * 1024
ACCEPT_PAUSE = 0.1  # seconds to wait when there are no descriptors left
PORT_TRIES = 20  # free TCP ports tried for one whose number is free for UDP too

_ANY_PORT = Address("127.0.0.1", 0)
_Sockets = tuple[trio.SocketListener, socket.socket]  # TCP and UDP, on one address

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Emulator:
    links: tuple[Link, ...]  # `rate(clock.now())` is a true rate; `set_rate` and others change one
    addresses: tuple[Address, ...]
    clock: Clock
    notes: tuple[str, ...]  # the keys of the scene that relays only approximate, or leave out

    @property
    def paths(self) -> list[str]:
        return [f"via:{address}" for address in self.addresses]


@contextlib.asynccontextmanager
async def open_emulator(
    scene: Scene, to: Address | str, *, first: Address | str = _ANY_PORT
) -> AsyncIterator[Emulator]:
    """Relay to `to` over each link. Leaving the block resets any connection that is still open.

    The links listen on `first` and the ports after it, or on any free ones if its port is 0.
    The scene's clock starts with the first traffic, or at `clock.start()`.
    """
    async with open_relays(scene, to, first) as emulator:
        yield emulator


@contextlib.asynccontextmanager
async def open_relays(
    scene: Scene, to: Address | str, first: Address | str = _ANY_PORT, *, held: bool = False
) -> AsyncIterator[Emulator]:
    """As `open_emulator`. If `held`, the scene waits at its start until `clock.release()`."""
    to, first = _address(to), _address(first)
    ports = [first.port and first.port + i for i in range(len(scene.links))]
    if ports[-1] > 65535:
        raise ConfigError(f"{len(ports)} ports from {first.port} go past 65535: start lower")
    if to.host == first.host and to.port in ports:
        raise ConfigError(f"{to} is a link's own port, so it would relay to itself: move one")
    clock, seed = Clock(held=held), scene.seed
    links = tuple(held_link(x, seed, clock) if held else Link(x, seed) for x in scene.links)
    async with contextlib.AsyncExitStack() as stack:
        opened = [await _open_port(Address(first.host, port), stack) for port in ports]
        addresses = tuple(bound_address(sockets[0][0]) for sockets in opened)
        target = _Target(to)
        await target.resolve()
        with ungrouped():
            async with trio.open_nursery() as nursery:
                for link, sockets in zip(links, opened, strict=True):
                    nursery.start_soon(run_resets, link, clock)
                    bottleneck = Bottleneck(link, clock)
                    nat = Nat(link, clock, target.peer, nursery)
                    for listener, udp in sockets:
                        nursery.start_soon(_serve, listener, bottleneck, target.dial)
                        nursery.start_soon(nat.serve, udp)
                yield Emulator(
                    links, addresses, clock, tuple(approximations(scene.links, "relays"))
                )
                nursery.cancel_scope.cancel()


def _address(address: Address | str) -> Address:
    return Address.parse(address) if isinstance(address, str) else address


async def _open_port(address: Address, stack: contextlib.AsyncExitStack) -> list[_Sockets]:
    """TCP and UDP on one port number. A free TCP port may be taken for UDP, so try several."""
    tries = 1 if address.port else PORT_TRIES
    while True:
        tries -= 1
        with contextlib.ExitStack() as opened:
            listeners = await listen(address)
            for listener in listeners:
                opened.enter_context(listener.socket)
                listener.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
            try:
                pairs = [(each, _udp_beside(each, opened)) for each in listeners]
            except OSError as error:
                if tries:
                    continue
                raise cannot_listen(address, error) from None
            stack.enter_context(opened.pop_all())
            return pairs


def _udp_beside(listener: trio.SocketListener, stack: contextlib.ExitStack) -> socket.socket:
    udp = stack.enter_context(open_udp(listener.socket.family))
    if udp.family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    udp.bind(listener.socket.getsockname())
    return udp


class _Target:
    """Where the links lead. Of a name's addresses, UDP takes the one that TCP last reached."""

    def __init__(self, to: Address) -> None:
        self._to = to
        self._peer: tuple[socket.AddressFamily, Peer] | None = None

    async def resolve(self) -> None:
        with contextlib.suppress(OSError, UnicodeError):  # `dial` says what is wrong
            found = await trio.socket.getaddrinfo(self._to.host, self._to.port)
            family, *_, peer = min(found, key=lambda each: each[0])  # IPv4 first
            self._peer = self._peer or (family, peer)

    def peer(self) -> tuple[socket.AddressFamily, Peer]:
        if self._peer is None:
            raise OSError(f"{self._to} has no address")
        return self._peer

    async def dial(self) -> Stream:
        try:
            stream = await trio.open_tcp_stream(self._to.host, self._to.port)
        except OSError as error:
            # trio's own words around the system's repeat the address.
            why = reason(first_leaf(error.__cause__ or error)).rpartition("): ")[2].lower()
            raise OSError(f"cannot reach {self._to}: {why}; is the receiver running?") from None
        with contextlib.suppress(OSError):  # it has been reset already
            self._peer = stream.socket.family, stream.socket.getpeername()
        return stream


async def _serve(listener: trio.SocketListener, bottleneck: Bottleneck, dial: Dial) -> None:
    places = trio.Semaphore(MAX_CONNECTIONS)

    async def carry(client: Stream) -> None:
        await bottleneck.carry(client, dial)
        places.release()

    async with trio.open_nursery() as nursery:
        while True:
            await places.acquire()
            try:
                nursery.start_soon(carry, await listener.accept())
            except OSError as error:
                logger.debug("cannot accept a connection: %s", reason(error))
                places.release()
                await trio.sleep(ACCEPT_PAUSE)
