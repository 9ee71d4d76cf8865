"""Emulated relays: a listening port a link, each forwarding TCP to one address."""

import contextlib
import functools
import logging
import socket
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

import trio

from anabranch.address import Address
from anabranch.emulator.bottleneck import Bottleneck, Dial, Stream
from anabranch.emulator.config import Scene
from anabranch.emulator.delay_line import Clock
from anabranch.emulator.link import Link
from anabranch.errors import ConfigError, first_leaf, reason, ungrouped
from anabranch.listen import bound_address, listen

MAX_CONNECTIONS = 256  # a link; more wait to be accepted
# Bytes. Left to itself the kernel hides megabytes in front of the link's own buffer; with less
# than two of loopback's 64 kB segments, TCP stalls.
SOCKET_BUFFER = 128 * 1024
ACCEPT_PAUSE = 0.1  # seconds to wait when there are no descriptors left

_ANY_PORT = Address("127.0.0.1", 0)

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Emulator:
    links: tuple[Link, ...]  # `links[i].rate(clock.now())` is a link's true rate
    addresses: tuple[Address, ...]
    clock: Clock

    @property
    def paths(self) -> list[str]:
        return [f"via:{address}" for address in self.addresses]


@contextlib.asynccontextmanager
async def open_emulator(
    scene: Scene, to: Address | str, *, first: Address | str = _ANY_PORT
) -> AsyncIterator[Emulator]:
    """Relay to `to` over each link. Leaving the block resets any connection that is still open.

    The links listen on `first` and the ports after it, or on any free ones if its port is 0.
    The scene's clock starts at the first connection, or at `clock.start()`.
    """
    to, first = _address(to), _address(first)
    ports = [first.port and first.port + i for i in range(len(scene.links))]
    if ports[-1] > 65535:
        raise ConfigError(f"{len(ports)} ports from {first.port} go past 65535: start lower")
    if to.host == first.host and to.port in ports:
        raise ConfigError(f"{to} is a link's own port, so it would relay to itself: move one")
    links, clock = tuple(Link(spec, scene.seed) for spec in scene.links), Clock()
    async with contextlib.AsyncExitStack() as stack:
        doors = [await _open_door(Address(first.host, port), stack) for port in ports]
        addresses = tuple(bound_address(listeners[0]) for listeners in doors)
        dial = functools.partial(_dial, to)
        with ungrouped():
            async with trio.open_nursery() as nursery:
                for link, listeners in zip(links, doors, strict=True):
                    bottleneck = Bottleneck(link, clock)
                    for listener in listeners:
                        nursery.start_soon(_serve, listener, bottleneck, dial)
                yield Emulator(links, addresses, clock)
                nursery.cancel_scope.cancel()


def _address(address: Address | str) -> Address:
    return Address.parse(address) if isinstance(address, str) else address


async def _open_door(
    address: Address, stack: contextlib.AsyncExitStack
) -> Sequence[trio.SocketListener]:
    listeners = await listen(address)
    for listener in listeners:
        stack.enter_context(listener.socket)
        listener.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
    return listeners


async def _dial(to: Address) -> Stream:
    try:
        return await trio.open_tcp_stream(to.host, to.port)
    except OSError as error:
        # trio's own words around the system's repeat the address.
        why = reason(first_leaf(error.__cause__ or error)).rpartition("): ")[2].lower()
        raise OSError(f"cannot reach {to}: {why}; is the receiver running?") from None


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
