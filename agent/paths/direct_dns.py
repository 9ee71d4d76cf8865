"""Asks the host's own name servers over one interface.

The system's resolver follows the default route. If that link is dead at the first start, when no
answer is cached, this lets the other paths find the receiver.
"""

import contextlib
import socket
from pathlib import Path

import dns.exception
import dns.message
import dns.rdatatype
import trio

from anabranch.agent.paths.binding import bind_to_device, family_of
from anabranch.agent.paths.interfaces import Interface, is_loopback
from anabranch.agent.paths.meter import Count, Meter, ip_header
from anabranch.agent.paths.resolver import is_literal

PATIENCE = 2.0  # seconds: a slow modem's round trip; the next dial asks again
SECOND_FAMILY = 0.05  # seconds to wait for the other family's answer, as RFC 8305 advises
MAX_SERVERS = 6

# The second and third list the real servers when the first names only a local stub.
_FILES = (
    "/etc/resolv.conf",
    "/run/systemd/resolve/resolv.conf",
    "/run/NetworkManager/no-stub-resolv.conf",
)
_KINDS = (dns.rdatatype.AAAA, dns.rdatatype.A)
_UDP_HEADER = 8  # bytes


def name_servers() -> list[str]:
    found = []
    for file in _FILES:
        with contextlib.suppress(OSError):
            lines = map(str.split, Path(file).read_text(errors="replace").splitlines())
            found += [words[1] for words in lines if words[1:] and words[0] == "nameserver"]
    return [each for each in dict.fromkeys(found) if is_literal(each) and not is_loopback(each)]


async def ask(host: str, interface: Interface, meter: Meter) -> list[str]:
    """The addresses of `host`, or none if no server answers in time."""
    found: list[str] = []

    async def collect(server: str, kind: dns.rdatatype.RdataType) -> None:
        with contextlib.suppress(OSError, dns.exception.DNSException):
            query = dns.message.make_query(host, kind)
            reply = dns.message.from_wire(
                await _exchange(query.to_wire(), server, interface, meter)
            )
            if query.is_response(reply):
                found.extend(str(a) for each in reply.answer if each.rdtype == kind for a in each)
        if found:
            limit.deadline = min(limit.deadline, trio.current_time() + SECOND_FAMILY)

    with trio.move_on_after(PATIENCE) as limit:
        async with trio.open_nursery() as nursery:
            for server in [*filter(interface.sources, name_servers())][:MAX_SERVERS]:
                for kind in _KINDS:
                    nursery.start_soon(collect, server, kind)
    return [*filter(is_literal, found)]


async def _exchange(query: bytes, server: str, interface: Interface, meter: Meter) -> bytes:
    header = ip_header(family_of(server)) + _UDP_HEADER
    with socket.socket(family_of(server), socket.SOCK_DGRAM) as raw:
        bind_to_device(raw, interface.name, interface.index)
        sock = trio.socket.from_stdlib_socket(raw)
        await sock.connect((server, 53))
        meter.add(Count(sent=header + await sock.send(query)))
        reply = await sock.recv(4096)
    meter.add(Count(received=header + len(reply)))
    return reply
