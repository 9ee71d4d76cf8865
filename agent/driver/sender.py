"""One send, from the first dial to the receiver's last word: a feeder on top, paths below."""

import contextlib
import itertools
import logging
import math
import os
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

import trio

from anabranch import erasure
from anabranch.agent.driver.epoch import Epoch
from anabranch.agent.driver.gauges import Gauge
from anabranch.agent.driver.greeting import server_name
from anabranch.agent.driver.no_path import hopeless, no_path
from anabranch.agent.driver.path_task import ElsewhereError, PathTask
from anabranch.agent.driver.route import Route, RouteFinder
from anabranch.agent.engine.advice import Advice
from anabranch.agent.engine.controller import Controller
from anabranch.agent.engine.guard import GuardedPolicy
from anabranch.agent.engine.latency import LatencyRecord
from anabranch.agent.policy import ChunkTime, Context, Policy
from anabranch.agent.settings import Settings
from anabranch.agent.sources.carrier import Feeder
from anabranch.agent.status import SendStatus
from anabranch.errors import AnabranchError, first_leaf
from anabranch.frames import STOPPED, Bye, Hello, Welcome, encode
from anabranch.limits import MAX_PATHS, PROTOCOL_VERSION
from anabranch.text import printable
from anabranch.ticket import Ticket
from anabranch.transport.channel import Channel, ChannelError

SAMPLE_EVERY = 0.1  # seconds between updates of the rates and the advice
SINK_PATIENCE = 5.0  # seconds between looks at the sink; an idle path brings news every two
FAREWELL = 1.0  # seconds to wait for the receiver to close after `Bye`
MAX_REMEMBERED = 256  # past paths, and past epochs; a vehicle can pass any number of neighbours

#: The `Context.seed` of the sends that a task starts. Only a test has a reason to choose it.
policy_seed = ContextVar("policy_seed", default=0)

log = logging.getLogger(__name__)


class Sender:
    def __init__(
        self,
        ticket: Ticket,
        feeder: Feeder,
        find_routes: RouteFinder,
        policy: Policy,
        settings: Settings | None = None,
        on_chunk: Callable[[str, ChunkTime], None] | None = None,
    ) -> None:
        self.server_name = server_name(ticket.token, feeder.routing_key)
        self.transport = (settings or Settings()).transport
        self._ticket = ticket
        self._feeder = feeder
        self._find_routes = find_routes
        self._policy = GuardedPolicy(policy, Context(policy_seed.get()))
        self._settings = settings or Settings()
        self._on_chunk = on_chunk
        self._id = os.urandom(16)
        self._tasks: dict[str, PathTask] = {}
        self._gauges: dict[str, Gauge] = {}
        self._indexes = itertools.count()
        self._searching = False  # further routes may yet be found
        self._epoch: Epoch | None = None
        self._epoch_scope = trio.CancelScope()
        self._abandoned: dict[bytes, bytes] = {}  # the send's id in each earlier epoch
        self._latency = LatencyRecord()
        self._advice = Advice()
        self._past = _Totals()
        self._began = self._now = 0.0
        self._feeding = trio.Lock()
        self._final: SendStatus | None = None

    async def run(self) -> SendStatus:
        """Send everything, and return once the receiver has confirmed it.

        If cancelled, the receiver is told, and keeps what it has for a later resume.
        """
        self._began = self._now = trio.current_time()
        farewell: Bye | None = None
        try:
            async with trio.open_nursery() as self._nursery:
                self._nursery.start_soon(self._find_routes, self)
                await self._watch()
            farewell = Bye()
        except BaseExceptionGroup as group:
            error = first_leaf(group)
            if not isinstance(error, AnabranchError | KeyboardInterrupt):
                raise
            if words := str(error)[:1000].encode(errors="replace").decode():
                farewell = Bye(words)
            raise error from None
        finally:
            self._now = trio.current_time()
            self._final = self.status()
            await self._say(farewell or Bye(STOPPED, self._feeder.given))
        if self._policy.error:
            raise self._policy.error
        return self._final

    def status(self) -> SendStatus:
        if self._final:
            return self._final
        progress = self._feeder.progress()
        total_rate = sum(gauge.rate for gauge in self._gauges.values())
        paths = tuple(gauge.status(total_rate) for gauge in self._gauges.values())
        controller = self._epoch.controller if self._epoch else None
        return SendStatus(
            bytes=progress.bytes,
            wire_bytes=self._past.wire + sum(path.bytes for path in paths),
            seconds=self._now - self._began,
            latency=self._latency.summary(),
            paths=paths,
            progress=progress,
            recent_latency=self._latency.recent(self._now),
            queue_delay=controller.queue_delay(self._now) if controller else 0.0,
            advised_rate=self._advice.rate,
            rescued_bytes=self._past.rescued + (controller.rescued_bytes if controller else 0),
            expired_bytes=self._past.expired + (controller.expired_bytes if controller else 0),
            batches=self._latency.count,
        )

    # The roster, for the route finder

    def add(self, route: Route) -> None:
        self.remove(route.name)
        if len(self._tasks) >= MAX_PATHS:
            log.warning("not using %s: %d paths is the limit", printable(route.name), MAX_PATHS)
            return
        gauge = self._gauges.get(route.name)
        task = PathTask(gauge.task.index if gauge else next(self._indexes), route, self)
        self._tasks[route.name] = task
        self._gauges.setdefault(route.name, Gauge(task)).follow(task)
        if len(self._gauges) > MAX_REMEMBERED:
            oldest = next(name for name in self._gauges if name not in self._tasks)
            self._past.wire += self._gauges.pop(oldest).status(0).bytes
        if self._epoch:
            task.join(self._epoch)
        self._nursery.start_soon(task.run, name=route.name)

    def remove(self, name: str) -> None:
        if task := self._tasks.pop(name, None):
            task.leave()

    def expect_more(self) -> None:
        self._searching = True

    def redial(self, name: str) -> None:
        if task := self._tasks.get(name):
            task.redial()

    # For the paths' tasks

    def hello(self, path: str, features: tuple[str, ...]) -> Hello:
        name = path.encode(errors="replace")[:200].decode(errors="ignore")
        return Hello((PROTOCOL_VERSION,), self._ticket.token, self._id, name, features)

    def epoch_for(self, welcome: Welcome) -> Epoch:
        if old := self._epoch:
            if old.name == welcome.epoch and old.name not in self._abandoned:
                return old
            if any(path.life.up for path in old.connections):
                raise ElsewhereError(old)
            self._abandon(old)
            if welcome.epoch in self._abandoned:
                # A balancer has gone back to an earlier receiver, whose batch numbers are spent.
                if self._abandoned[welcome.epoch] == self._id:
                    self._id = os.urandom(16)
                raise ChannelError("the receiver has changed")
            log.warning("the receiver has restarted; resuming from what it stored")
            self._past.rescued += old.controller.rescued_bytes
            self._past.expired += old.controller.expired_bytes
        controller = Controller(
            self._policy,
            self._settings,
            coding=erasure.FEATURE in welcome.features,
            latency=self._latency,
            on_chunk=self._on_chunk,
        )
        self._epoch = Epoch(welcome, controller)
        for task in self._tasks.values():
            task.join(self._epoch)
        self._epoch_scope = trio.CancelScope()
        self._nursery.start_soon(self._feed, self._epoch, self._epoch_scope)
        return self._epoch

    def _abandon(self, epoch: Epoch) -> None:
        self._abandoned.setdefault(epoch.name, self._id)
        if len(self._abandoned) > MAX_REMEMBERED:
            del self._abandoned[next(iter(self._abandoned))]
        self._epoch_scope.cancel()
        for task in self._tasks.values():
            task.drop(ChannelError("the receiver has restarted"))

    async def _feed(self, epoch: Epoch, scope: trio.CancelScope) -> None:
        with scope:
            # The lock waits for the previous epoch's feeding to unwind.
            async with self._feeding, trio.open_nursery() as timers:
                timers.start_soon(epoch.keep_time)
                timers.start_soon(self._watch_sink, epoch.controller)
                await self._feeder.feed(epoch.carrier)
                self._nursery.cancel_scope.cancel()

    async def _watch(self) -> None:
        """Keep the gauges fresh, and give up when no path has worked for too long."""
        working, has_worked = self._now, False
        while True:
            await trio.sleep(SAMPLE_EVERY)
            elapsed, self._now = trio.current_time() - self._now, trio.current_time()
            for gauge in self._gauges.values():
                gauge.sample(elapsed)
            if epoch := self._epoch:
                controller, now = epoch.controller, self._now
                self._advice.update(controller.capacity(), controller.queue_delay(now), now)
                if controller.working:
                    working, has_worked = now, True
            limit = self._settings.patience if has_worked else self._settings.connect_timeout
            waited, tasks = self._now - working, self._tasks.values()
            hasty = not (has_worked or self._searching) and limit < math.inf
            if waited > limit or (hasty and hopeless(tasks)):
                raise no_path(self._ticket.addresses, tasks, waited if has_worked else None)

    async def _watch_sink(self, controller: Controller) -> None:
        """Say so when the paths are idle only because the receiver's sink is."""
        stuck, told = None, False
        while True:
            await trio.sleep(SINK_PATIENCE)
            before, stuck = stuck, controller.untaken if controller.working else None
            if stuck is None or stuck != before:
                told = False
            elif not told:
                log.warning("the receiver is waiting for its disk, player or command to take data")
                told = True

    async def _say(self, farewell: Bye) -> None:
        """Closing first could reset a connection under the `Bye`, so let the receiver close."""
        connections = self._epoch.connections.values() if self._epoch else ()
        channels = [connection.channel for connection in connections]
        try:
            with trio.move_on_after(FAREWELL) as scope:
                scope.shield = True
                async with trio.open_nursery() as nursery:
                    for channel in channels:
                        channel.write(encode(farewell))
                        nursery.start_soon(channel.flush)
                        nursery.start_soon(_until_closed, channel, scope)
        finally:
            for channel in channels:
                channel.close()


@dataclass(slots=True)
class _Totals:
    """Bytes counted by earlier epochs and forgotten paths."""

    wire: int = 0
    rescued: int = 0
    expired: int = 0


async def _until_closed(channel: Channel, then_cancel: trio.CancelScope) -> None:
    with contextlib.suppress(ChannelError):
        while True:
            await channel.receive()
    then_cancel.cancel()
