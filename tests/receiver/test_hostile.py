"""Whatever a device with a ticket sends, the receiver survives and lets go of everything."""

import random

import psutil
import pytest
import trio

from anabranch.frames import Bye, Ping
from anabranch.records import Begin, Block, End, Offer, Withdraw
from tests.receiver.peer import bench, sha


def misbehave(peer, chance, numbers):
    """Mostly in a legal order, so that the send lives long enough to reach odd states."""
    pick = chance.choice
    number, size = next(numbers), pick([0, 1, 3, 70_000])
    name, kind = pick(["a", "a/b", "..", "a.1"]), pick(["file", "stream", "datagrams"])
    odd = [0, 1, size, 2**62]
    yield peer.record(Offer(number, name, kind, b"id", size, pick([0, 0, 1, 2**62])))
    yield peer.record(Begin(number, pick([0, 0, 0, *odd])))
    for _ in range(pick([0, 1, 1, 2])):
        born = pick([None, 0, 2**62, -(2**62)])
        datagrams = pick([(), (), ((size, 2**62),), ((1, 5), (2, 0))])
        yield peer.record(Block(pick([0, 0, *odd]), born, datagrams), bytes(size))
    peer.frame(Ping(skew=pick([None, 0, 2**62])))
    good = End(number, size, sha(bytes(size)))
    yield peer.record(pick([good, good, End(number, pick(odd), b""), Withdraw(number)]))
    if chance.random() < 0.2:
        yield peer.record(pick([Begin(number), Withdraw(number), good, Block(0), Bye()]))


@pytest.mark.parametrize("seed", range(8))
async def test_odd_records_from_rival_sends_harm_nothing(virtual, tmp_path, seed):
    chance = random.Random(seed)
    descriptors = psutil.Process().num_fds()

    async def rival(running):
        peer, numbers = await running.connect(), iter(range(99))
        for _ in range(6):
            for _ in misbehave(peer, chance, numbers):
                await trio.sleep(chance.choice([0, 0, 0.7]))

    async with bench(tmp_path, playout=chance.choice([0, 0.1])) as running:
        async with trio.open_nursery() as nursery:
            for _ in range(4):
                nursery.start_soon(rival, running)
        assert (await (await running.connect()).send_file("last", b"x")).state == "done"
    assert running.receiver.status().buffered == 0
    assert psutil.Process().num_fds() <= descriptors
