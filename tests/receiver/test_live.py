"""Deadlines and playout, in virtual time."""

import itertools
import random

import pytest
import trio

from anabranch import UploadError
from anabranch.frames import Bye, Ping, to_micros
from anabranch.receiver import Inbox
from tests.receiver.peer import bench

SKEW = 1000.0  # the agent's clock is this far behind


def agent_time():
    return trio.current_time() - SKEW


async def watch(running, inbox, **details):
    """Begin a stream of datagrams, and note when each comes out."""
    peer, seen = await running.connect(), []
    peer.frame(Ping(skew=to_micros(SKEW)))
    await peer.start(kind="datagrams", **details)
    upload = await inbox.accept()

    async def collect():
        async for data in upload:
            seen.append((trio.current_time(), data))

    running.nursery.start_soon(collect)
    return peer, seen


async def test_late_and_skipped_blocks_are_one_exact_gap(virtual, tmp_path, caplog):
    async with bench(tmp_path, inbox := Inbox()) as running:
        peer, seen = await watch(running, inbox, deadline=0.5)
        peer.block(0, b"aa", agent_time() - 0.49)
        peer.block(2, b"bbb", agent_time() - 0.51)
        peer.batch += 1  # four bytes that the agent gave up
        peer.block(9, b"d", agent_time())
        peer.frame(Ping(floor=peer.batch - 1))
        report = await peer.end(15, b"")  # and five more at the end
        counters = running.receiver.status().counters
    assert [data for _, data in seen] == [b"aa", b"d"]
    assert (report.state, report.missing, counters.gaps) == ("done", 12, 2)
    assert "a gap of 7 B before byte 9" in caplog.text


async def test_a_block_that_ages_behind_a_hole_does_not_come_out(virtual, tmp_path):
    async with bench(tmp_path, inbox := Inbox()) as running:
        peer, seen = await watch(running, inbox, deadline=0.5)
        peer.batch += 1
        peer.block(1, b"b", agent_time())
        await trio.sleep(0.6)
        peer.frame(Ping(floor=peer.batch - 1))
        assert (await peer.end(2, b"")).missing == 2
    assert seen == []


async def test_playout_restores_the_spacing_within_and_between_blocks(virtual, tmp_path):
    async with bench(tmp_path, inbox := Inbox(), playout=0.3) as running:
        peer, seen = await watch(running, inbox)
        start, born = trio.current_time(), agent_time()
        await trio.sleep(0.2)
        peer.block(0, b"abbc", born, ((1, 0), (2, 100), (1, 2000)))
        peer.block(4, b"d", born + 0.04, ((1, 0),))
        await peer.end(5, b"abbcd")
    assert [data for _, data in seen] == [b"a", b"bb", b"c", b"d"]
    assert [at - start for at, _ in seen] == pytest.approx([0.3, 0.3, 0.302, 0.34], abs=1e-5)


async def test_playout_longer_than_the_deadline_loses_nothing(virtual, tmp_path):
    async with bench(tmp_path, inbox := Inbox(), playout=2.0) as running:
        peer, seen = await watch(running, inbox, deadline=0.5)
        start = trio.current_time()
        peer.block(0, b"a", agent_time())
        assert (await peer.end(1, b"a")).missing == 0
    assert 0.4 < seen[0][0] - start < 0.5


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
async def test_playout_follows_drift_without_passing_on_noise(virtual, tmp_path, drift):
    noise = random.Random(1)
    async with bench(tmp_path, inbox := Inbox(), playout=0.3) as running:
        peer, seen = await watch(running, inbox)
        start = trio.current_time()
        for number in range(600):  # the clocks part by 120 ms
            skew = SKEW + drift * number
            await trio.sleep_until(start + number + noise.uniform(0, 0.2))
            if number:
                peer.frame(Ping(skew=to_micros(skew + noise.uniform(-0.01, 0.01))))
            peer.block(number, b"x", start + number - skew)
        await peer.end(600, b"x" * 600)
    delays = [at - start - number for number, (at, _) in enumerate(seen)]
    assert delays == pytest.approx([0.3] * 600, abs=0.01)
    # At most 1 ms a second over 1.2 s between arrivals, and the drift itself.
    assert max(abs(a - b) for a, b in itertools.pairwise(delays)) < 0.0012 + abs(drift) + 1e-5


async def test_a_program_hears_that_an_upload_was_broken_off(virtual, tmp_path):
    async with bench(tmp_path, inbox := Inbox()) as running:
        peer = await running.connect()
        await peer.start("f", "file", size=5)
        upload = await inbox.accept()
        assert (upload.device, upload.name, upload.size) == ("cam", "f", 5)
        peer.frame(Bye("stopped"))
        with pytest.raises(UploadError, match="broken off"):
            await upload.read()


async def test_a_program_can_decline_an_upload(virtual, tmp_path):
    async with bench(tmp_path, inbox := Inbox()) as running:
        peer = await running.connect()
        await peer.start()
        (await inbox.accept()).close()
        peer.block(0, b"x")
        assert "declined" in (await peer.report(0, "failed")).message
