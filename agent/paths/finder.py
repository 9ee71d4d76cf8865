"""Turns `--path` into the routes of a send, and keeps them true as the host changes."""

import functools
import importlib.util
import logging
import os
import re
import socket
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import trio

from anabranch.agent.driver.route import Roster, RouteFinder
from anabranch.agent.paths.binding import family_of, interface_index
from anabranch.agent.paths.caps import keeping
from anabranch.agent.paths.host import Host
from anabranch.agent.paths.host_route import DNS_PATIENCE, HostRoute
from anabranch.agent.paths.interfaces import Exclusions, Interface, is_loopback, survey, watch
from anabranch.agent.paths.spec import NamedInterface, PathSpec, Source, parse_paths
from anabranch.agent.paths.trial import first_to_reach
from anabranch.contain import restarting
from anabranch.errors import ConfigError
from anabranch.ticket import Ticket

_log = logging.getLogger(__name__)


def find_routes(
    ticket: Ticket,
    paths: Sequence[str],
    *,
    exclude: Sequence[str] = (),
    discover: bool = False,
    state: Path | None = None,
    wait: bool = False,
) -> RouteFinder:
    """The routes that `paths` name or, with none, every interface that reaches the receiver.

    `exclude` holds patterns for interfaces and announced relays to leave alone. Caps and resolved
    names are kept in the folder `state`. Raises `ConfigError` for a bad path. One that is absent
    is waited for, unless all are and the caller will not `wait`: that is taken for a misspelling.
    """
    specs = parse_paths(paths)
    _check_presence(specs, wait=discover or wait)
    host, exclusions = Host(ticket, state), Exclusions(exclude)
    routes = [HostRoute(spec, host) for spec in specs]
    if discover:
        if not importlib.util.find_spec("zeroconf"):
            raise ConfigError("--discover needs zeroconf: run `pip install zeroconf`")
        from anabranch.agent.paths.discovery import follow_relays

    async def follow(roster: Roster) -> None:
        await restarting("reading the saved names", host.resolver.load)
        async with keeping(*(route.cap for route in routes)), trio.open_nursery() as nursery:
            if discover:
                roster.expect_more()
                search = functools.partial(follow_relays, host, roster, specs, exclusions)
                nursery.start_soon(restarting, "the search for relays", search)
            if routes:
                await _follow_named(host, roster, routes)
                await trio.sleep_forever()  # the caps are still to be kept
            else:
                await _follow_every_interface(host, roster, exclusions, nursery)

    return follow


def candidates(host: Host, exclusions: Exclusions) -> list[Interface]:
    """The interfaces that might reach the receiver. Those that are `routed` are expected to."""
    targets = host.possible_targets()
    return [
        interface
        for interface in host.interfaces.values()
        if interface.up
        and not exclusions.covers(interface.name)
        and any(interface.sources(t) for t in targets if is_loopback(t) == interface.loopback)
    ]


def device_spec(name: str) -> PathSpec:
    return PathSpec(NamedInterface(name), f"iface:{name}")


def absence(spec: PathSpec) -> str | None:
    """Why the path cannot exist on this host just now, if that is so."""
    try:
        match spec.egress:
            case NamedInterface(name):
                problem = f"there is no interface {name}"
                interface_index(name)
            case Source(address):
                problem = f"no interface has the address {address}"
                with socket.socket(family_of(address)) as sock:
                    sock.bind(socket.getaddrinfo(address, 0, flags=socket.AI_NUMERICHOST)[0][4])
    except OSError:
        return problem
    return None


def check_possible(spec: PathSpec) -> None:
    """Raises `ConfigError` for an interface that no amount of waiting could bring."""
    if not (isinstance(egress := spec.egress, NamedInterface) and sys.platform == "linux"):
        return
    if not re.fullmatch(rb"[^/:\s]{1,15}", os.fsencode(egress.interface)):
        raise ConfigError(
            f"there is no interface {egress.interface[:80]!r}, and Linux allows no such name. "
            f"This host has {inventory([*survey().values()])}"
        )


def inventory(interfaces: Sequence[Interface]) -> str:
    return ", ".join(
        f"{each.name} ({', '.join(each.addresses[:2]) or 'no address'})" for each in interfaces
    )


def _check_presence(specs: Sequence[PathSpec], *, wait: bool) -> None:
    for spec in specs:
        check_possible(spec)
    problems = [problem for spec in specs if (problem := absence(spec))]
    if not problems:
        return
    message = (
        f"{'; '.join(dict.fromkeys(problems))}. This host has {inventory([*survey().values()])}"
    )
    if len(problems) < len(specs):
        _log.warning("%s. Starting on the other paths, and watching for it", message)
    elif wait:
        _log.warning("%s. Waiting for it to appear", message)
    else:
        raise ConfigError(
            f"{message}: name one of those, give no --path to use them all, "
            "or wait for it with --connect-timeout 0"
        )


def _needs_redial(route: HostRoute, before: Interface | None) -> bool:
    now = route.interface
    if now == before:
        return False
    if not (now and before and (now.index, now.up) == (before.index, before.up)):
        return True
    # A further address, as IPv6 privacy adds daily, is no reason to drop a connection.
    in_use = route.local_addresses
    return not in_use or not in_use <= {*now.addresses} or now.routed > before.routed


async def _look(host: Host) -> None:
    await restarting("listing the interfaces", host.look)


async def _look_again(host: Host, roster: Roster, routes: Sequence[HostRoute]) -> None:
    before = [route.interface for route in routes]
    await _look(host)
    for route, interface in zip(routes, before, strict=True):
        if _needs_redial(route, interface):
            roster.redial(route.name)


async def _follow_named(host: Host, roster: Roster, routes: Sequence[HostRoute]) -> None:
    if not any(isinstance(route.spec.egress, NamedInterface | Source) for route in routes):
        for route in routes:
            roster.add(route)
        return
    with watch() as changed:
        await _look(host)
        for route in routes:
            roster.add(route)
        while True:
            await changed()
            await _look_again(host, roster, routes)


@dataclass(slots=True)
class _Candidate:
    route: HostRoute
    trial: trio.CancelScope | None = None
    taken: bool = False

    def consider(self, interface: Interface, roster: Roster, nursery: trio.Nursery) -> None:
        if interface.routed:
            self._take(roster)
        elif not (self.taken or self.trial):
            roster.expect_more()
            self.trial = trio.CancelScope()
            nursery.start_soon(self._try_out, roster, self.trial)

    def dismiss(self, roster: Roster) -> None:
        if self.trial:
            self.trial.cancel()
        if self.taken:
            roster.remove(self.route.name)

    def _take(self, roster: Roster) -> None:
        if self.trial:
            self.trial.cancel()
        if not self.taken:
            self.taken = True
            roster.add(self.route)

    async def _try_out(self, roster: Roster, trial: trio.CancelScope) -> None:
        """A point-to-point modem needs no route, and a bridge leads nowhere: only a dial tells."""
        with trial:
            await restarting(f"path {self.route.name}", lambda: first_to_reach([self.route]))
            if not trial.cancel_called:
                self._take(roster)


async def _follow_every_interface(
    host: Host, roster: Roster, exclusions: Exclusions, nursery: trio.Nursery
) -> None:
    present: dict[str, _Candidate] = {}
    with watch() as changed:
        if not any(host.resolver.known(address.host) for address in host.ticket.addresses):
            await host.resolve(DNS_PATIENCE)
        await _look(host)
        while True:
            now = {interface.name: interface for interface in candidates(host, exclusions)}
            for name in present.keys() - now.keys():
                present.pop(name).dismiss(roster)
            for name, interface in now.items():
                if name not in present:
                    present[name] = _Candidate(HostRoute(device_spec(name), host))
                present[name].consider(interface, roster, nursery)
            await changed()
            await _look_again(host, roster, [c.route for c in present.values() if c.taken])
