"""One seeded schedule of faults, run on the real agent and receiver in virtual time."""

import contextlib
import math
import random
from collections import Counter
from unittest import mock

import trio
import trio.testing

from anabranch.agent.policies import load_policy
from anabranch.agent.sender import Sender
from anabranch.agent.settings import Settings
from anabranch.agent.sources.choose import Handling, open_feeder, open_live
from anabranch.agent.sources.spool import MIN_SIZE
from anabranch.channel import ChannelError
from anabranch.errors import ConfigError
from anabranch.receiver import make_ticket, open_receiver
from tests.faults.machine import Disk, Killed, Process, as_process, mortal_disks
from tests.faults.network import Route

KINDS = ("file", "folder", "stream", "spooled")
POLICIES = ("auto", "adaptive", "proportional", "jsq", "replicate", "coded", "round-robin")
STUCK = 900  # virtual seconds; the slowest path alone needs a minute at most
TROUBLE = 12  # virtual seconds in which paths fail


class WrongBytesError(AssertionError):
    """Something was lost, repeated or damaged."""


class Schedule:
    def __init__(self, seed, folder, lies=None):
        """`lies` says, for a side, which of its paths `os.fsync` only pretends to sync."""
        self.kind, self.policy = KINDS[seed % len(KINDS)], POLICIES[seed % len(POLICIES)]
        self.faults = Counter()  # those that struck before the upload was over
        self.history = []
        self._seed, self._folder = seed, folder
        self._chance = chance = random.Random(seed)
        self._disks = {
            side: Disk(folder / side, chance, (lies or {}).get(side))
            for side in ("agent", "receiver")
        }
        self._routes = [Route(f"p{i}", chance, self._accept) for i in range(chance.randint(1, 4))]
        self._settings = Settings(chance.random() < 0.8, 0.1, math.inf, math.inf)
        self._ticket = make_ticket("localhost:7443", name="cam", state=folder / "state")
        self._expected = self._make_sources()
        self._receiving = self._serving = (
            None  # the receiver's process, and its queue of connections
        )
        self._safe = self._written = 0  # bytes of a stream: vouched for, and handed over
        self._feeder = None

    def run(self):
        """Raises unless exactly the source is in the sink, after a last power cut."""
        scheduler = {"_ALLOW_DETERMINISTIC_SCHEDULING": True, "_r": random.Random(self._seed)}
        try:
            with mortal_disks(self._chance), mock.patch.multiple(trio._core._run, **scheduler):
                trio.run(self._main, clock=trio.testing.MockClock(autojump_threshold=0))
                self._disks["receiver"].cut_power()
            if (found := self._landed()) != self._expected:
                raise WrongBytesError(_differences(found, self._expected))
        except BaseException as error:
            error.add_note(f"seed {self._seed}, {self.kind}, {self.policy}: {self.history}")
            raise
        finally:
            for disk in self._disks.values():
                disk.close()
        return self

    def _make_sources(self):
        chance = self._chance
        if self.kind != "folder":
            sources = {"data": chance.randbytes(chance.randrange(1, 600_000))}
        else:
            sizes = (0, 1, 3000, 3000, 65_536, 70_000, 300_000)
            sources = {
                f"data/{chance.choice(('', 'a/', 'a/b/'))}{n}": chance.randbytes(
                    chance.choice(sizes)
                )
                for n in range(chance.randint(2, 10))
            }
        for name, content in sources.items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(content)
        return sources

    def _landed(self):
        root = self._disks["receiver"].root / "out" / "cam"
        return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}

    def _note(self, fault):
        self.faults[fault] += 1
        self.history.append((round(trio.current_time(), 3), fault))

    async def _main(self):
        with trio.fail_after(STUCK):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_running, "receiver", self._receive, 5)
                nursery.start_soon(self._trouble_paths)
                # A stream that only memory holds cannot outlive its agent.
                await self._keep_running("agent", self._send, 0 if self.kind == "stream" else 4)
                self._receiving.kill()
                nursery.cancel_scope.cancel()

    async def _trouble_paths(self):
        chance = self._chance
        survivor = chance.choice(self._routes)
        for time in sorted(chance.uniform(0, TROUBLE) for _ in range(chance.randint(1, 10))):
            await trio.sleep_until(time)
            route = chance.choice(self._routes)
            fault = chance.choice(
                ("silence", "reset", *(["death"] if route is not survivor else []))
            )
            self._note(f"path {fault}")
            if fault == "reset":
                route.reset()
            else:
                route.silence(1e6 if fault == "death" else chance.choice((0.1, 1, 4, 30)))

    async def _keep_running(self, side, program, most_deaths):
        chance, disk = self._chance, self._disks[side]
        for _ in range(chance.randint(0, most_deaths)):
            how = chance.choice(("kill", "kill", "power cut", "power cut", "stop"))
            operations = math.inf if how == "stop" else 2 ** chance.uniform(0, 9)
            process = Process(disk, operations)
            if await self._live(process, program, chance.uniform(0, 5), how):
                return
            self._note(f"{side} {how}")
            for end in (end for route in self._routes for end in route.ends):
                if end.process is process:
                    end.die(silently=how == "power cut")
            if how == "power cut":
                disk.cut_power()
            if self.kind in ("file", "folder") and self._landed().items() - self._expected.items():
                raise WrongBytesError("a file is in sight that is not whole, or is there twice")
            await trio.sleep(chance.choice((0.05, 0.5, 3)))
        await self._live(Process(disk), program, math.inf, "never")

    async def _live(self, process, program, seconds, how):
        """Run a program until it is done, which is a true result, or until it dies."""
        stop, done = trio.CancelScope(), False

        async def reap():
            await trio.sleep(seconds)
            stop.cancel() if how == "stop" else process.kill()

        try:
            with process.scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(reap)
                    with as_process(process):
                        await program(process, stop)
                    done = not (stop.cancelled_caught or process.dead)
                    nursery.cancel_scope.cancel()
        except* Killed:
            pass
        return done

    def _accept(self, end):
        if not self._serving or self._receiving.dead:
            raise ChannelError("connection refused")
        end.process = self._receiving
        self._serving.send_nowait(end)

    async def _receive(self, process, stop):
        self._receiving, out = process, process.disk.root / "out"
        door, arrivals = trio.open_memory_channel(math.inf)
        async with trio.open_nursery() as connections:
            async with open_receiver(out, listen=None, state=self._folder / "state") as receiver:
                try:
                    self._serving = door
                    with stop:
                        async for end in arrivals:
                            connections.start_soon(receiver.serve_channel, end)
                finally:
                    self._serving = None
            connections.cancel_scope.cancel()

    async def _send(self, process, stop):
        async def find_routes(roster):
            for route in self._routes:
                roster.add(route)

        with stop:
            async with self._open_source(process.disk.root / "spool") as feeder:
                if feeder:
                    policy = load_policy(self.policy)
                    await Sender(self._ticket, feeder, find_routes, policy, self._settings).run()

    @contextlib.asynccontextmanager
    async def _open_source(self, spool):
        if self.kind in ("file", "folder"):
            async with open_feeder([str(self._folder / "data")], Handling()) as feeder:
                yield feeder
            return
        handling = Handling("data", None, spool if self.kind == "spooled" else None, MIN_SIZE)
        delivered = self._feeder and self._feeder.done
        async with contextlib.AsyncExitStack() as stack:
            try:
                opening = open_live(None if delivered else "stream", handling)
                self._feeder = feeder = await stack.enter_async_context(opening)
            except ConfigError as error:
                if not (delivered and "is empty" in str(error)):
                    raise
                yield None
                return
            nursery = await stack.enter_async_context(trio.open_nursery())
            nursery.start_soon(self._write, feeder.backlog)
            yield feeder

    async def _write(self, backlog):
        """A source that carries on from wherever the backlog ends."""
        content, chance = self._expected["data"], self._chance
        if not self._safe <= backlog.end <= self._written:
            raise WrongBytesError(
                f"the spool had {self._safe} bytes safe and ends at {backlog.end}"
            )
        while backlog.end < len(content):
            await backlog.wait_for_room()
            size = chance.choice((1, 188, 5000, 40_000))
            backlog.add(content[backlog.end :][:size], trio.current_time())
            self._written = backlog.end
            if chance.random() < 0.5:
                await backlog.settle()
                self._safe = backlog.end
            await trio.sleep(chance.uniform(0, 0.2))
        backlog.close()


def _differences(found, expected):
    def sizes(files):
        return {name: len(data) for name, data in files}

    return (
        f"missing {sizes(expected.items() - found.items())}, "
        f"unexpected {sizes(found.items() - expected.items())}"
    )
