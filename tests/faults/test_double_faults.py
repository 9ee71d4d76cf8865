"""A process is killed at each of its disk operations in turn. Its successor then makes a promise
on the strength of what it finds, and the power fails before the kernel has written any of that."""

import contextlib
import itertools
import sys

import pytest
import trio

from anabranch.agent.sources.choose import Handling, open_live
from anabranch.receiver import make_ticket, open_receiver
from tests.faults.machine import Disk, Killed, Process, as_process, mortal_disks, running
from tests.receiver.peer import Bench, files

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the disk model needs /proc")


class Unlucky:
    """Chance by which nothing that is unsynced survives."""

    def choice(self, options):
        return options[0]

    def random(self):
        return 0.0


async def live(process, program):
    """What the program promised, unless it was killed. Nothing is tidied up after it."""
    promised = None
    try:
        with process.scope, as_process(process):
            async with program(process.disk.root) as promised:
                process.kill()
    except* Killed:
        pass
    return promised


async def after_each_kill(folder, first, second):
    """Yields the disk, after the power cut, and what `second` had promised."""
    for operations in itertools.count():
        with contextlib.closing(Disk(folder / str(operations), Unlucky())) as disk:
            with mortal_disks(Unlucky()):
                survived = await live(Process(disk, operations), first)
                promised = await live(Process(disk), second)
            disk.cut_power()
        yield disk.root, promised
        if survived:
            assert operations > 5
            return


@pytest.fixture
def receiving(tmp_path):
    """Makes a program of a script for a connection to a receiver."""
    ticket = make_ticket("localhost:7443", name="cam", state=tmp_path / "state")

    @contextlib.asynccontextmanager
    async def program(script, root):
        opening = open_receiver(root / "out", listen=None, state=tmp_path / "state")
        async with trio.open_nursery() as nursery, opening as receiver:
            yield await script(await Bench(receiver, nursery, ticket).connect())
            nursery.cancel_scope.cancel()

    return lambda script: lambda root: program(script, root)


async def test_a_file_that_is_confirmed_stays(tmp_path, virtual, receiving):
    program = receiving(lambda peer: peer.send_file("a/b/clip", b"content"))
    async for root, report in after_each_kill(tmp_path, program, program):
        assert (report.state, files(root)) == ("done", {"cam/a/b/clip": b"content"})


async def record(peer):
    await peer.start("live")
    peer.block(0, b"content")
    return await peer.report(0, "stored")


async def finish(peer):
    held = (await peer.start("live")).held
    peer.block(held, rest := b"content and more"[held:])
    return await peer.end(held + len(rest), rest)


async def test_a_stream_that_is_confirmed_stays(tmp_path, virtual, receiving):
    async for root, report in after_each_kill(tmp_path, receiving(record), receiving(finish)):
        assert (report.state, files(root)) == ("done", {"cam/live": b"content and more"})


async def test_what_is_offered_back_as_held_stays_held(tmp_path, virtual, receiving):
    ask = receiving(lambda peer: peer.offer(0, "live", "stream"))
    async for root, before in after_each_kill(tmp_path, receiving(record), ask):
        async with ask(root) as after:
            assert after.held == before.held


async def test_what_a_spool_has_accepted_stays(tmp_path, virtual):
    def opening(root):
        return open_live("stream", Handling("live", spool=root / "var/spool"))

    @contextlib.asynccontextmanager
    async def write(root):
        async with opening(root) as feeder:
            feeder.backlog.add(b"content", 0.0)
            await feeder.backlog.settle()
            yield feeder.backlog.end

    async for root, end in after_each_kill(tmp_path, write, write):
        async with opening(root) as feeder:
            assert feeder.backlog.end == end


async def test_a_recording_that_is_killed_twice_before_its_first_sync_stays_one_file(
    tmp_path, virtual, receiving
):
    async def write_briefly(peer):
        if not (await peer.start("live")).held:
            peer.block(0, b"content")
        await trio.sleep(0.1)

    @contextlib.asynccontextmanager
    async def die_again_then_finish(root):
        await live(Process(running.get().disk), receiving(write_briefly))
        async with receiving(finish)(root) as report:
            yield report

    async for root, report in after_each_kill(tmp_path, receiving(record), die_again_then_finish):
        assert (report.state, files(root)) == ("done", {"cam/live": b"content and more"})
