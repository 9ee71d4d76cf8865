"""`--status`: what a send or a receiver tells over HTTP. docs/monitoring.md is the guide."""

import contextlib
import importlib.util
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable
from importlib import resources
from typing import TYPE_CHECKING, Annotated, TypeAlias

import msgspec
import trio
import typer

from anabranch.address import Address
from anabranch.agent.status import SendStatus
from anabranch.cli.status.response import Response
from anabranch.errors import ungrouped
from anabranch.listen import bound_address, listen

if TYPE_CHECKING:  # a send starts sooner without the receiver's code
    from anabranch.receiver.status import ReceiverStatus

SAMPLE_EVERY = 1.0  # seconds between the points of the page's charts
HISTORY = 300  # points: five minutes, so that a phone that was asleep sees what it missed

Status: TypeAlias = "SendStatus | ReceiverStatus"
StatusAddress = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="Serve a live page, /status, /healthz and /metrics. A bare port means loopback.",
    ),
]

logger = logging.getLogger(__name__)


class Point(msgspec.Struct, frozen=True):
    seconds: float
    rate: float
    latency: float | None
    advised_rate: float | None = None


class Site:
    """The answer to each request, whatever carries it."""

    def __init__(self, status: Callable[[], Status]) -> None:
        self._status = status
        self._history: deque[Point] = deque(maxlen=HISTORY)
        self._page = resources.files(__package__).joinpath("page.html").read_bytes()
        self._exposition = None
        if importlib.util.find_spec("prometheus_client"):
            from anabranch.cli.status.metrics import exposition

            self._exposition = exposition

    async def keep_history(self) -> None:
        while True:
            self._history.append(_point(self._status()))
            await trio.sleep(SAMPLE_EVERY)

    def answer(self, path: str) -> Response:
        match path:
            case "/":
                return Response(200, self._page, "text/html; charset=utf-8")
            case "/status":
                return Response(200, msgspec.json.encode(self._status()), "application/json")
            case "/history":
                return Response(200, msgspec.json.encode([*self._history]), "application/json")
            case "/healthz":
                return _health(self._status())
            case "/metrics" if self._exposition:
                kind = "text/plain; version=0.0.4; charset=utf-8"
                return Response(200, self._exposition(self._status()), kind)
            case "/metrics":
                cure = b"/metrics needs prometheus-client: install anabranch's `metrics` extra\n"
                return Response(501, cure)
        return Response(404, b"there is nothing here: try /, /status, /healthz or /metrics\n")


@contextlib.asynccontextmanager
async def open_status(
    where: str | int | None,
) -> AsyncIterator[Callable[[Callable[[], Status]], None]]:
    """Take the port, so that a clash shows before any work begins. Call the result to serve."""
    if where is None:
        yield lambda status: None
        return
    from anabranch.cli.status.http_server import HttpServer  # h11 is slow to import

    address = Address.parse_listening(str(where), "127.0.0.1")
    listeners = await listen(address)

    def serve(status: Callable[[], Status]) -> None:
        site = Site(status)
        nursery.start_soon(site.keep_history)
        nursery.start_soon(HttpServer(site.answer, address.host).serve, listeners)
        logger.info("status at %s", " and ".join(f"http://{bound_address(s)}/" for s in listeners))

    with contextlib.ExitStack() as sockets, ungrouped():
        for listener in listeners:
            sockets.enter_context(listener.socket)
        async with trio.open_nursery() as nursery:
            yield serve
            nursery.cancel_scope.cancel()


def _health(status: Status) -> Response:
    if not isinstance(status, SendStatus):
        from anabranch.receiver.status import trouble

        # While every upload is recorded it is 200, or a balancer would drop it for a paused player.
        code = 503 if any(sink.holds_back for sink in status.sinks) else 200
        lines = [f"{words}\n" for sink in status.sinks if (words := trouble(sink))]
        return Response(code, "".join(lines).encode() or b"ok\n")
    starting = not status.paths and status.seconds < SAMPLE_EVERY  # they are still being found
    if starting or any(path.state not in ("silent", "down", "capped") for path in status.paths):
        return Response(200, b"ok\n")
    return Response(503, b"no path works\n")


def _point(status: Status) -> Point:
    if isinstance(status, SendStatus):
        rate = sum(path.rate for path in status.paths)
        return Point(status.seconds, rate, status.recent_latency or None, status.advised_rate)
    rate = sum(path.rate for send in status.sends for path in send.paths)
    sending = (send for send in status.sends if any(path.connected for path in send.paths))
    ages = (upload.latency for send in sending for upload in send.uploads)
    return Point(status.seconds, rate, max(filter(None, ages), default=None))
