"""A real receiver and a real relay on loopback, for the tests of paths."""

import contextlib
import socket
from dataclasses import dataclass, field

import trio

from anabranch.address import Address
from anabranch.agent.paths.host import Host
from anabranch.agent.paths.host_route import HostRoute
from anabranch.agent.paths.spec import parse_path
from anabranch.agent.paths.uplink import HostUplink
from anabranch.listen import bound_address, listen
from anabranch.receiver import open_receiver
from anabranch.relay.server import Relay


@contextlib.asynccontextmanager
async def receiver_ticket(folder):
    """Gives the ticket of a receiver that runs for the length of the block."""
    out, state = str(folder / "out"), folder / "receiver"
    async with open_receiver(out, listen="127.0.0.1:0", state=state) as receiver:
        yield await receiver.make_ticket(addresses=[str(receiver.addresses[0])])


async def start_relay(nursery, allowed, uplink=None, **options):
    listeners = await listen(Address("127.0.0.1", 0))
    nursery.start_soon(Relay(allowed, uplink or HostUplink(), **options).serve, listeners)
    return bound_address(listeners[0])


async def start_server(nursery, handler):
    async def forgiving(stream):
        with contextlib.suppress(trio.BrokenResourceError):
            await handler(stream)

    listeners = await listen(Address("127.0.0.1", 0))
    nursery.start_soon(trio.serve_listeners, forgiving, listeners)
    return bound_address(listeners[0])


@contextlib.contextmanager
def closed_port():
    """An address that refuses connections, and that no other program can take meanwhile."""
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        yield Address(*sock.getsockname())


async def make_route(path, ticket, state):
    host = Host(ticket, state)
    await host.look()
    return HostRoute(parse_path(path), host)


async def eventually(condition):
    while not condition():
        await trio.sleep(0.005)


@dataclass
class RecordingRoster:
    routes: dict = field(default_factory=dict)
    redialled: list = field(default_factory=list)

    def add(self, route):
        self.routes[route.name] = route

    def remove(self, name):
        del self.routes[name]

    def expect_more(self):
        pass

    def redial(self, name):
        self.redialled.append(name)
