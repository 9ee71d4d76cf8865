"""Connects a watch only while it has something to send.

An idle path is pinged every ten seconds, which comes to megabytes a day. So a watch is a series of
sends, each of which ends soon after its last file, and between them it makes no traffic at all.
"""

import logging
import math
from collections.abc import Callable

import trio
from msgspec.structs import replace

from anabranch.agent.driver.sender import MAX_REMEMBERED, Sender
from anabranch.agent.sources.files import FileFeeder
from anabranch.agent.sources.outbox.watched import WatchedOutbox
from anabranch.agent.status import Latency, PathStatus, SendStatus
from anabranch.errors import UploadError, ungrouped

LINGER = 20.0  # seconds that idle paths stay up; pings for much longer cost more than a handshake
FIRST_PAUSE = 5.0  # seconds after the receiver has ended a send; it doubles
LONGEST_PAUSE = 900.0  # seconds: a handshake this often is under 1 MB a day

log = logging.getLogger(__name__)


class OnDemandSender:
    """Stands in for a `Sender`. It makes one with `connect` for each spell of work.

    A dry run has no work, so it never connects.
    """

    def __init__(self, feeder: FileFeeder, connect: Callable[[], Sender], patience: float) -> None:
        self._feeder = feeder
        self._connect = connect
        self._patience = patience
        self._sender: Sender | None = None
        self._past = SendStatus(0, 0, 0.0, Latency(), (), feeder.progress())
        self._began = self._now = 0.0

    async def run(self) -> SendStatus:
        """Return once the watch has been told to finish, and has.

        An error ends it only until the receiver has confirmed a first file, which shows that the
        settings are right, or if its patience is not for ever.
        """
        outbox, pause = self._feeder.outbox, FIRST_PAUSE
        if isinstance(outbox, WatchedOutbox):
            outbox.linger = LINGER
            self._began = self._now = trio.current_time()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_time)
                while True:  # the first send is made even with no work, to try the ticket
                    done = outbox.tally.done
                    try:
                        await self._send(outbox)
                    except UploadError as error:
                        if outbox.finishing or not outbox.tally.done or self._patience < math.inf:
                            raise
                        pause = FIRST_PAUSE if outbox.tally.done > done else pause
                        log.error("%s; trying again in %.0f s", error, pause)
                        await trio.sleep(pause)
                        pause = min(2 * pause, LONGEST_PAUSE)
                    if not await outbox.wait_for_work():
                        break
                nursery.cancel_scope.cancel()
        outbox.check()
        return self.status()

    def status(self) -> SendStatus:
        status = _add(self._past, self._sender.status()) if self._sender else self._past
        progress, seconds = self._feeder.progress(), self._now - self._began
        return replace(status, bytes=progress.bytes, progress=progress, seconds=seconds)

    async def _send(self, outbox: WatchedOutbox) -> None:
        self._sender = sender = self._connect()
        try:
            with ungrouped():
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(_stop_dialling_when_idle, outbox, nursery.cancel_scope)
                    await sender.run()
                    nursery.cancel_scope.cancel()
        finally:
            status, self._sender = _add(self._past, sender.status()), None
            paths = tuple(map(_at_rest, status.paths))
            self._past = replace(status, paths=paths, recent_latency=0.0, queue_delay=0.0)

    async def _keep_time(self) -> None:
        while True:
            await trio.sleep(1)
            self._now = trio.current_time()


async def _stop_dialling_when_idle(outbox: WatchedOutbox, scope: trio.CancelScope) -> None:
    """A send that has reached the receiver ends by itself, and sooner than this."""
    needed, done = trio.current_time(), outbox.tally.done
    while trio.current_time() - needed < (2 if outbox.over else 2 * LINGER):
        await trio.sleep(1)
        if outbox.has_work or outbox.tally.done > done:
            needed, done = trio.current_time(), outbox.tally.done
    scope.cancel()


def _add(past: SendStatus, now: SendStatus) -> SendStatus:
    paths = {path.name: path for path in past.paths}
    for path in now.paths:
        if old := paths.pop(path.name, None):
            received = old.received_bytes + path.received_bytes
            path = replace(path, bytes=old.bytes + path.bytes, received_bytes=received)
        paths[path.name] = path
    gone = paths.keys() - {path.name for path in now.paths}
    shown = [
        replace(p, state="down") if p.name in gone and now.paths else p for p in paths.values()
    ]
    return replace(
        now,
        paths=tuple(shown[-MAX_REMEMBERED:]),
        wire_bytes=past.wire_bytes + now.wire_bytes,
        rescued_bytes=past.rescued_bytes + now.rescued_bytes,
    )


def _at_rest(path: PathStatus) -> PathStatus:
    state = "standby" if not path.error and path.state != "down" else path.state
    return replace(path, state=state, rate=0.0, share=0.0)
