import errno
import json
import os
import random
import shutil

import pytest
import trio

from anabranch.agent.sources.choose import Handling, open_feeder, open_live
from anabranch.agent.sources.streams import Descriptor
from anabranch.errors import ConfigError, UploadError, first_leaf
from anabranch.records import Block, Offer
from tests.support.carrier import FakeCarrier
from tests.support.commands import until

SIZE = 4_000_000


@pytest.fixture
def synced(monkeypatch):
    """The length of each file, by path, when it was last synced."""
    lengths = {}

    def fsync(descriptor):
        lengths[os.readlink(f"/proc/self/fd/{descriptor}")] = os.fstat(descriptor).st_size

    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("needs /proc to name a descriptor")
    monkeypatch.setattr(os, "fsync", fsync)
    return lengths


def spooled(folder, kind="stream", name="live"):
    return open_live(kind, Handling(name, spool=folder, spool_size=SIZE))


def used(folder):
    return sum(file.stat().st_size for file in folder.iterdir())


async def write(feeder, *pieces):
    for piece in pieces:
        await feeder.backlog.wait_for_room()
        feeder.backlog.add(piece, trio.current_time())
        await feeder.backlog.settle()


async def drain(folder, disk=None):
    async with open_feeder([], Handling(spool=folder)) as feeder:
        await feeder.feed(carrier := FakeCarrier(disk))
    return carrier


async def test_a_spool_drains_later_as_the_same_stream_and_is_then_empty(clock, synced, tmp_path):
    async with spooled(tmp_path, "datagrams") as first:
        first.backlog.add(b"abc", 1.0, ((1, 0), (0, 0), (2, 7)))
        first.backlog.drop(10, "full")
        first.backlog.close()
    carrier = await drain(tmp_path)
    assert carrier.records(Offer) == [Offer(0, "live", "datagrams", first.routing_key)]
    assert carrier.records(Block) == [Block(0, None, ((1, 0), (0, 0), (2, 7))), Block(13)]
    assert os.listdir(tmp_path) == ["lock"]
    async with spooled(tmp_path) as second:
        assert (second.backlog.end, second.routing_key == first.routing_key) == (0, False)


@pytest.mark.parametrize("seed", range(6))
async def test_power_cuts_lose_and_repeat_nothing_that_was_accepted(clock, synced, tmp_path, seed):
    chance = random.Random(seed)
    data, disk, accepted = chance.randbytes(3_000_000), {}, 0

    async def source(feeder):
        nonlocal accepted
        while (start := feeder.backlog.end) < len(data):
            await write(feeder, data[start : start + chance.randint(1, 60_000)])
            accepted = feeder.backlog.end
        await trio.sleep_forever()

    for life in range(12):
        folder, wreck = tmp_path / str(life), tmp_path / str(life + 1)
        async with spooled(folder) as feeder, trio.open_nursery() as nursery:
            assert feeder.backlog.end >= accepted
            nursery.start_soon(source, feeder)
            if chance.random() < 0.7:
                nursery.start_soon(feeder.feed, FakeCarrier(disk, delay=0.002, sync_every=3))
            await trio.sleep(chance.uniform(0, 0.03))
            nursery.cancel_scope.cancel()
            shutil.copytree(folder, wreck)
            for log in wreck.glob("*.log"):
                size = log.stat().st_size
                os.truncate(log, min(size, synced.get(str(folder / log.name), size * bool(life))))
            if logs := sorted(wreck.glob("*.log")):
                with logs[-1].open("ab") as file:
                    file.write(chance.choice([b"", bytes(99), chance.randbytes(99)]))
    await drain(wreck, disk)
    assert len(disk["live"]) >= accepted > 500_000
    assert data.startswith(disk["live"])


async def test_nothing_is_sent_before_it_is_synced(clock, synced, tmp_path):
    carrier, seen = FakeCarrier(), []
    carrier.after_block = lambda: seen.append(synced[str(next(tmp_path.glob("*.log")))])
    async with spooled(tmp_path) as feeder:
        feeder.backlog.add(bytes(1000), 0.0)
        feeder.backlog.close()
        await feeder.feed(carrier)
    assert len(seen) == 1
    assert seen[0] > 1000


async def test_a_full_spool_holds_the_source_back_until_it_drains(clock, synced, tmp_path):
    pieces = [bytes([n]) * 500_000 for n in range(20)]

    async def source(feeder):
        await write(feeder, *pieces)
        feeder.backlog.close()

    carrier, sizes = FakeCarrier(rate=1e6), []
    carrier.after_block = lambda: sizes.append(used(tmp_path))
    async with spooled(tmp_path) as feeder, trio.open_nursery() as nursery:
        nursery.start_soon(source, feeder)
        await trio.sleep(60)
        assert SIZE / 2 < feeder.progress().queued < SIZE
        await feeder.feed(carrier)
    assert max(sizes) <= SIZE
    assert carrier.payload == b"".join(pieces)


async def test_a_disk_with_less_room_than_one_log_still_passes_everything(
    clock, monkeypatch, tmp_path, caplog
):
    def fsync(descriptor):
        if sum(log.stat().st_size for log in tmp_path.glob("*.log")) > 50_000:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    pieces, carrier = [bytes([n]) * 20_000 for n in range(10)], FakeCarrier()
    with trio.fail_after(600):
        async with spooled(tmp_path) as feeder, trio.open_nursery() as nursery:
            nursery.start_soon(feeder.feed, carrier)
            await write(feeder, *pieces)
            feeder.backlog.close()
    assert carrier.disk["live"] == b"".join(pieces)
    assert "no space left on device; waiting for room" in caplog.text


async def test_a_failing_disk_ends_the_send_with_its_cause(clock, synced, monkeypatch, tmp_path):
    def fsync(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    with pytest.raises(ExceptionGroup) as raised:
        async with spooled(tmp_path) as feeder:
            monkeypatch.setattr(os, "fsync", fsync)
            await write(feeder, b"x")
    assert isinstance(first_leaf(raised.value), UploadError)
    assert "input/output error" in str(first_leaf(raised.value))


async def test_damage_in_an_old_log_becomes_a_gap(clock, synced, tmp_path, caplog):
    async with spooled(tmp_path) as feeder:
        await write(feeder, *(bytes([n]) * 300_000 for n in (1, 2, 3)))
    with sorted(tmp_path.glob("*.log"))[1].open("r+b") as log:
        log.seek(1000)
        log.write(b"rot")
    assert (await drain(tmp_path)).payload == b"\1" * 300_000 + b"\3" * 300_000
    assert "the spool is damaged" in caplog.text


async def test_a_spool_that_is_behind_the_receiver_goes_on_as_a_new_stream(clock, synced, tmp_path):
    async with spooled(tmp_path) as feeder:
        await write(feeder, b"old")
    async with spooled(tmp_path) as feeder:
        await write(feeder, b"new bytes")
    carrier = await drain(tmp_path, disk := {"live": bytes(99)})
    assert len({offer.identity for offer in carrier.records(Offer)}) == 2
    assert disk == {"live": bytes(99), "live.1": b"oldnew bytes"}


async def test_a_spool_remembers_gaps_that_the_receiver_forgets(clock, synced, tmp_path):
    async with spooled(tmp_path) as feeder:
        feeder.backlog.drop(10, "full")
        await write(feeder, b"after")
        with trio.move_on_after(5):
            await feeder.feed(FakeCarrier())
    async with spooled(tmp_path) as feeder:
        assert feeder.progress().missing == 10


async def test_a_spool_serves_one_agent(clock, synced, tmp_path):
    async with spooled(tmp_path):
        with pytest.raises(ConfigError, match="another agent"):
            await drain(tmp_path)


@pytest.mark.parametrize(
    ("manifest", "kind", "name", "message"),
    [
        (lambda text: text, "datagrams", "live", "another name or kind"),
        (lambda text: text, "stream", "other", "another name or kind"),
        (lambda text: json.dumps({"version": 2}), "stream", "live", "newer Anabranch"),
    ],
)
async def test_a_spool_that_does_not_fit_is_refused_and_left_alone(
    clock, synced, tmp_path, manifest, kind, name, message
):
    async with spooled(tmp_path) as feeder:
        await write(feeder, b"precious")
    text = (tmp_path / "stream.json").read_text()
    (tmp_path / "stream.json").write_text(manifest(text))
    with pytest.raises(ConfigError, match=message):
        async with spooled(tmp_path, kind, name):
            pass
    (tmp_path / "stream.json").write_text(text)
    assert (await drain(tmp_path)).payload == b"precious"


async def test_a_spool_that_was_larger_than_its_new_size_goes_on(clock, synced, tmp_path):
    async with open_live("stream", Handling("live", spool=tmp_path)) as first:
        await write(first, *[bytes(1_000_000)] * 5)
    async with spooled(tmp_path) as second, trio.open_nursery() as feeding:
        feeding.start_soon(second.feed, carrier := FakeCarrier())
        with trio.fail_after(60):
            await write(second, b"more")
        second.backlog.close()
    assert carrier.disk["live"] == bytes(5_000_000) + b"more"


async def test_a_sources_error_is_told_even_if_the_stream_is_never_confirmed(
    tmp_path, caplog, monkeypatch
):
    async def broken(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(Descriptor, "read", broken)
    async with open_feeder([os.devnull], Handling(spool=tmp_path)) as feeder:
        await until(lambda: feeder.backlog.closed)
        assert "cannot read /dev/null" in caplog.text
        with pytest.raises(UploadError, match="cannot read /dev/null"):
            feeder.check_whole()
