"""Turns `--path` into the routes of a send."""

import socket
from collections.abc import Sequence
from pathlib import Path

import trio

from anabranch.agent.paths.spec import Device, Forwarder, PathSpec, Source, parse_paths
from anabranch.agent.route import Roster, RouteFinder, Usage
from anabranch.agent.tcp import tune
from anabranch.channel import Channel, ChannelError, TlsChannel, client_context
from anabranch.errors import reason
from anabranch.ticket import Ticket


class _Route:
    def __init__(self, spec: PathSpec, ticket: Ticket) -> None:
        self.name, self.tier, self.rate_limit = spec.unique_name, spec.tier, spec.rate
        self._way, self._ticket = spec.way, ticket

    async def dial(self, server_name: str) -> Channel:
        way = self._way
        target = way.address if isinstance(way, Forwarder) else self._ticket.addresses[0]
        sock = socket.socket(socket.AF_INET6 if ":" in target.host else socket.AF_INET)
        try:
            if isinstance(way, Device):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, way.interface.encode())
            elif isinstance(way, Source):
                sock.bind((way.address, 0))
            await trio.socket.from_stdlib_socket(sock).connect(tuple(target))
            tune(sock)
            channel = TlsChannel(sock, client_context(), server_name)
            await channel.handshake(self._ticket.pin)
        except BaseException as error:
            sock.close()
            if isinstance(error, OSError):
                raise ChannelError(f"{target}: {reason(error)}") from None
            raise
        return channel

    def usage(self) -> Usage:
        return Usage()


def find_routes(
    ticket: Ticket,
    paths: Sequence[str],
    *,
    exclude: Sequence[str] = (),
    discover: bool = False,
    state: Path | None = None,
) -> RouteFinder:
    specs = parse_paths(paths or [f"via:{ticket.addresses[0]}"])

    async def follow(roster: Roster) -> None:
        for spec in specs:
            roster.add(_Route(spec, ticket))

    return follow
