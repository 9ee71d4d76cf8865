"""The seam between a path's task and the host: how a path is dialled, and what it may cost."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, Protocol

from anabranch.agent.settings import TransportName
from anabranch.transport.channel import Channel, DatagramChannel

# When a path carries data: always, when the others cannot keep up, or when they are all down.
Tier = Literal["always", "overflow", "backup"]


@dataclass(frozen=True, slots=True)
class Usage:
    """What a route has cost since it was made, in bytes of IP packets, failed dials included."""

    sent: int = 0
    received: int = 0
    allowance: int | None = None  # what is left of its cap for this day or month
    leased: int | None = None  # the part of that which a crash could not forget, if it is less


class Route(Protocol):
    """One way to the receiver. It has one open channel at most, but dials may overlap."""

    @property
    def name(self) -> str:
        """Unique in a send, and free of secrets."""

    @property
    def tier(self) -> Tier: ...

    @property
    def rate_limit(self) -> float | None:
        """Bytes a second."""

    @property
    def transport(self) -> TransportName | None:
        """What should carry its data, if that is not left to the send."""

    async def dial(self, server_name: str) -> Channel:
        """Connect, shake hands and check the pin. The caller sets the time limit.

        Raises `ChannelError`, naming the cause, and leaks nothing when cancelled.
        """

    async def datagrams(self, beside: Channel, address: str) -> DatagramChannel:
        """Open datagrams along the way that `beside`, which it has dialled, takes.

        `address` is the receiver's own for datagrams, or empty if it is the one that was dialled.
        Raises `ChannelError` if the route can carry none, and leaks nothing when cancelled.
        """

    def usage(self) -> Usage:
        """Cheap: the path's task asks whenever it has written a few packets."""


class Roster(Protocol):
    """The paths of a running send."""

    def add(self, route: Route) -> None:
        """Take up a route. A name that was here before gets its old index and totals back."""

    def remove(self, name: str) -> None: ...

    def expect_more(self) -> None:
        """A search is under way, so a route may join even if none of the present ones can work."""

    def redial(self, name: str) -> None:
        """Drop the path's connection and dial at once, as when its address has changed."""


# Adds the first routes, then keeps the roster true until it is cancelled. It may return early.
RouteFinder = Callable[[Roster], Awaitable[None]]
