"""The send as a whole, over paths in memory and in virtual time."""

import contextlib
import math
import random
import sys

import pytest
import trio

from anabranch.agent.driver.route import Usage
from anabranch.agent.driver.sender import Sender
from anabranch.agent.policies import load_policy
from anabranch.agent.settings import Settings
from anabranch.agent.sources.choose import Handling, open_feeder, open_live
from anabranch.errors import UploadError
from anabranch.receiver import make_ticket, open_receiver
from anabranch.receiver.uploads.flow import Flow
from tests.faults.machine import Disk, Process, as_process, mortal_disks
from tests.faults.network import Route

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the disk model needs /proc")

DATA = random.Random(1).randbytes(2_000_000)


class World:
    """Two receivers that share an identity, of which every dial reaches the `chosen` one."""

    def __init__(self, folder, receivers, nursery, process):
        self.folder, self.chosen = folder, 0
        self._receivers, self._nursery, self._process = receivers, nursery, process

    def route(self, name="p", kind=Route):
        route = kind(name, random.Random(1), self._accept)
        route.rate, route.delay, route.buffer = 200e3, 0.02, 64e3
        return route

    def _accept(self, end):
        end.process = self._process
        self._nursery.start_soon(self._receivers[self.chosen].serve_channel, end)

    async def send(self, find_routes, policy="auto", patience=math.inf):
        async with open_feeder([str(self.folder / "data")], Handling()) as feeder:
            return await self.run(feeder, find_routes, policy, patience)

    async def run(self, feeder, find_routes, policy="auto", patience=math.inf):
        policy = load_policy(policy) if isinstance(policy, str) else policy
        with trio.fail_after(200):
            settings = Settings(patience=patience)
            return await Sender(self.ticket, feeder, find_routes, policy, settings).run()

    def landed(self):
        return (self.folder / "disk" / f"out{self.chosen}" / "cam" / "data").read_bytes()


@contextlib.asynccontextmanager
async def open_world(folder):
    (folder / "data").write_bytes(DATA)
    ticket = make_ticket("localhost:7443", name="cam", state=folder / "state")
    disk = Disk(folder / "disk", random.Random(1))
    with contextlib.closing(disk), mortal_disks(random.Random(1)), as_process(Process(disk)):
        async with trio.open_nursery() as nursery, contextlib.AsyncExitStack() as stack:
            receivers = [
                await stack.enter_async_context(
                    open_receiver(disk.root / f"out{n}", listen=None, state=folder / "state")
                )
                for n in range(2)
            ]
            world = World(folder, receivers, nursery, Process(disk))
            world.ticket = ticket
            yield world
            await stack.aclose()
            nursery.cancel_scope.cancel()


def cut(*routes):
    for end in (end for route in routes for end in route.ends):
        end.end_at(trio.current_time())


@pytest.mark.parametrize("moves", [1, 2, 3, 4])
async def test_a_send_follows_a_balancer_back_and_forth(tmp_path, autojump_clock, moves):
    async with open_world(tmp_path) as world:

        async def find_routes(roster):
            routes = [world.route("a"), world.route("b")]
            for route in routes:
                roster.add(route)
            for _ in range(moves):
                await trio.sleep(2)
                world.chosen ^= 1
                cut(*routes)

        await world.send(find_routes)
        assert world.landed() == DATA


async def test_a_stream_comes_back_to_a_receiver_that_still_remembers_it(tmp_path, autojump_clock):
    async with open_world(tmp_path) as world, open_live("stream", Handling("data")) as feeder:

        async def find_routes(roster):
            roster.add(route := world.route())
            for start, receiver in enumerate([0, 0, 0, 1, 0, 0]):
                if receiver != world.chosen:
                    world.chosen = receiver
                    cut(route)
                    await trio.sleep(3)
                feeder.backlog.add(DATA[start * 1000 :][:1000], trio.current_time())
                await trio.sleep(3)
            feeder.backlog.close()

        await world.run(feeder, find_routes)
        assert world.landed() == DATA[:3000] + DATA[4000:6000]
        world.chosen = 1
        assert world.landed() == DATA[3000:4000]


async def test_a_path_may_go_at_the_moment_that_it_is_welcomed(tmp_path, autojump_clock):
    class Leaving(Route):
        async def dial(self, server_name):
            end = await super().dial(server_name)
            receive = end.receive

            async def receive_and_leave():
                data = await receive()
                self.roster.remove(self.name)
                return data

            end.receive = receive_and_leave
            return end

    async with open_world(tmp_path) as world:

        async def find_routes(roster):
            roster.add(world.route("stays"))
            await trio.sleep(1)
            route = world.route("goes", Leaving)
            route.roster = roster
            roster.add(route)

        status = await world.send(find_routes)
        assert world.landed() == DATA
    assert status.paths[1].bytes < 500  # the greeting alone


async def test_patience_runs_out_on_a_path_that_greets_and_carries_nothing(
    tmp_path, autojump_clock
):
    class BlackHole(Route):
        async def dial(self, server_name):
            end = await super().dial(server_name)
            write = end.write

            def write_until_a_large_packet(*frames):
                end.stuck = getattr(end, "stuck", False) or max(map(len, frames)) > 1000
                if not end.stuck:
                    write(*frames)

            end.write = write_until_a_large_packet
            return end

    async with open_world(tmp_path) as world:

        async def find_routes(roster):
            roster.add(world.route(kind=BlackHole))

        with pytest.raises(UploadError, match="has been down"):
            await world.send(find_routes, patience=20)


@pytest.mark.parametrize("cap", [150_000, 400_000, 900_000])
async def test_large_packets_do_not_overrun_a_cap(tmp_path, autojump_clock, cap):
    class Capped(Route):
        def usage(self):
            return Usage(self.sent, 0, cap - self.sent)

    policy = load_policy("replicate")
    policy.max_packets = 1
    async with open_world(tmp_path) as world:
        metered, free = world.route("metered", Capped), world.route("free")

        async def find_routes(roster):
            roster.add(metered)
            roster.add(free)

        await world.send(find_routes, policy)
        assert world.landed() == DATA
    assert metered.sent <= cap


class Spent(Route):
    def usage(self):
        return Usage(0, 0, 0)


async def test_a_spent_cap_is_not_blamed_on_the_receiver(tmp_path, autojump_clock):
    async with open_world(tmp_path) as world:

        async def find_routes(roster):
            roster.add(world.route(kind=Spent))

        with pytest.raises(UploadError, match=r"cap is used up\n.*when a cap has renewed"):
            await world.send(find_routes)


async def test_a_spent_cap_ends_no_send_while_a_relay_may_be_found(tmp_path, autojump_clock):
    async with open_world(tmp_path) as world:

        async def find_routes(roster):
            roster.expect_more()
            roster.add(world.route(kind=Spent))
            await trio.sleep(3)
            roster.add(world.route("relay"))

        await world.send(find_routes)
        assert world.landed() == DATA


async def test_a_path_to_another_receiver_is_dialled_rarely_until_it_is_needed(
    tmp_path, autojump_clock
):
    async with open_world(tmp_path) as world, open_live("stream", Handling("data")) as feeder:
        first, second = world.route("a"), world.route("b")

        async def find_routes(roster):
            roster.add(first)
            await trio.sleep(1)
            world.chosen = 1
            roster.add(second)
            await trio.sleep(130)
            assert second.dials < 10
            roster.remove("a")
            feeder.backlog.add(b"x", trio.current_time())
            feeder.backlog.close()

        await world.run(feeder, find_routes)
        assert (world.landed(), trio.current_time() < 134) == (b"x", True)


@pytest.mark.parametrize(("stall", "warnings"), [(0, 0), (3, 0), (40, 1)])
async def test_a_send_says_once_that_the_receivers_sink_holds_it_up(
    tmp_path, autojump_clock, caplog, monkeypatch, stall, warnings
):
    write = Flow.write

    async def stalling(*arguments):
        monkeypatch.setattr(Flow, "write", write)
        await trio.sleep(stall)
        await write(*arguments)

    monkeypatch.setattr(Flow, "write", stalling)
    async with open_world(tmp_path) as world:

        async def find_routes(roster):
            roster.add(world.route())

        await world.send(find_routes)
        assert world.landed() == DATA
    assert caplog.text.count("the receiver is waiting for its disk") == warnings
