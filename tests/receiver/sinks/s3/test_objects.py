"""Files in a real store, sent by the scripted agent. Each `bench` is a receiver of its own."""

import contextlib
import dataclasses
import itertools
import random

import pytest
import trio

from anabranch.frames import Report
from anabranch.receiver.access.devices import Devices
from anabranch.receiver.sinks.s3 import assembly, bucket, parts
from anabranch.receiver.sinks.s3.object_sink import S3Sink
from anabranch.receiver.sinks.s3.parts import PART
from anabranch.receiver.sinks.s3.sweep import sweep
from anabranch.receiver.uploads.names import numbered
from anabranch.records import Begin
from tests.receiver.peer import bench, sha
from tests.receiver.sinks.conformance import SinkSuite, Subject, described, pieces
from tests.support.commands import until

LARGE = random.Random(1).randbytes(2 * PART + 12345)
OTHER = LARGE[::-1]
BOTH = pytest.mark.parametrize("size", [1000, PART + 1], ids=["small", "large"])


class TestConformance(SinkSuite):
    @pytest.fixture
    def subject(self, store):
        async def output(upload):
            return store.recording(upload.name) if upload.live else store.files().get(upload.name)

        return Subject(S3Sink(store.url, 3600), output)


async def send(folder, store, name, content):
    async with bench(folder, store.url) as running:
        peer = await running.connect()
        verdict = await peer.send_file(name, content)
        return peer.all(Report)[0].held, verdict


async def break_off(folder, store, content, *more):
    """Send all but the last byte, and crash once the receiver has reported what it stored."""
    with trio.CancelScope() as scope:
        async with bench(folder, store.url, *more) as running:
            peer = await running.connect()
            await peer.offer(0, "a.mp4", size=len(content))
            peer.record(Begin(0, 0))
            for offset in range(0, len(content) - 1, 500_000):
                peer.block(offset, content[offset : min(offset + 500_000, len(content) - 1)])
            await peer.until(lambda: any(r.stored >= 2 * PART for r in peer.all(Report)))
            scope.cancel()
    return max(report.stored for report in peer.all(Report))


@contextlib.asynccontextmanager
async def written(store, nursery, content, **details):
    """A writer at a receiver of its own, which has only to finish."""
    await (sink := S3Sink(store.url, 3600)).start(nursery)
    upload = dataclasses.replace(described("a.mp4", "file", len(content)), **details)
    writer = await sink.open(upload)
    await writer.begin(0)
    await writer.write(pieces(content, size=1_000_000))
    yield writer
    await writer.close()


@pytest.mark.parametrize("size", [0, 1, PART, PART + 1, 2 * PART])
async def test_a_file_lands_whole_with_its_hash_and_leaves_no_parts(tmp_path, store, size):
    assert (await send(tmp_path, store, "día 1/a+b&c.mp4", LARGE[:size]))[1].state == "done"
    assert store.files() == {"día 1/a+b&c.mp4": LARGE[:size]}
    head = store.call("head_object", Key="in/cam/día 1/a+b&c.mp4")
    assert (head["Metadata"]["sha256"], head["ContentType"]) == (
        sha(LARGE[:size]).hex(),
        "video/mp4",
    )
    assert (store.parts(), store.multipart_uploads()) == ({}, [])


@pytest.mark.parametrize("beside", [(), ("udp://127.0.0.1:9",)], ids=["alone", "with a player"])
async def test_only_what_the_store_has_is_reported_as_stored(tmp_path, store, beside):
    stored = await break_off(tmp_path, store, LARGE, *beside)
    assert stored == sum(store.parts().values()) == 2 * PART
    assert store.files() == {}


async def test_another_receiver_resumes_from_the_parts(tmp_path, store, monkeypatch):
    monkeypatch.setattr(bucket, "PAGE", 1)
    await break_off(tmp_path / "1", store, LARGE)
    held, verdict = await send(tmp_path / "2", store, "a.mp4", LARGE)
    assert (held, verdict.state) == (2 * PART, "done")
    assert (store.files(), store.parts()) == ({"a.mp4": LARGE}, {})


async def test_a_damaged_part_is_sent_again(tmp_path, store):
    await break_off(tmp_path, store, LARGE)
    store.put(max(store.parts()), OTHER[:PART])
    assert (await send(tmp_path, store, "a.mp4", LARGE))[0] == PART
    assert store.files() == {"a.mp4": LARGE}


async def test_the_parts_of_a_source_that_has_changed_are_not_mixed_in(tmp_path, store):
    await break_off(tmp_path, store, OTHER)
    await send(tmp_path, store, "a.mp4", LARGE)
    assert store.files() == {"a.mp4": LARGE}


@BOTH
async def test_a_file_that_fails_its_check_never_appears(tmp_path, store, size):
    async with bench(tmp_path, store.url) as running:
        peer = await running.connect()
        await peer.start("a.mp4", "file", size=size)
        for offset in range(0, size, 500_000):
            peer.block(offset, LARGE[offset : min(offset + 500_000, size)])
        assert (await peer.end(size, OTHER[:size])).state == "failed"
    assert store.files() == {}


@BOTH
async def test_nothing_is_overwritten_and_a_repeat_adds_no_copy(tmp_path, store, size):
    store.put("in/cam/a.mp4", OTHER[:size])  # by another program, so with no hash
    sent = [await send(tmp_path, store, "a.mp4", data[:size]) for data in (LARGE, LARGE, OTHER)]
    assert [verdict.name for _, verdict in sent] == ["a.1.mp4", "a.1.mp4", ""]
    assert sent[1][1].digest == sha(LARGE[:size])  # so no byte of it was sent
    assert store.files() == {"a.mp4": OTHER[:size], "a.1.mp4": LARGE[:size]}


@pytest.mark.parametrize("size", [1000, PART + 2], ids=["small", "large"])
async def test_a_name_taken_just_before_a_completion_is_kept(store, nursery, monkeypatch, size):
    """Ceph 16 ignores If-None-Match there."""
    complete = assembly._Multipart.complete
    async with (
        written(store, nursery, LARGE[: PART + 1]) as slow,
        written(store, nursery, OTHER[:size]) as quick,
    ):

        async def overtaken(self, **condition):
            monkeypatch.setattr(assembly._Multipart, "complete", complete)
            await quick.finish(size)
            await complete(self, **condition)

        monkeypatch.setattr(assembly._Multipart, "complete", overtaken)
        await slow.finish(PART + 1)
    assert store.files() == {"a.mp4": OTHER[:size], "a.1.mp4": LARGE[: PART + 1]}
    assert (slow.location, store.multipart_uploads()) == (f"{store.url}/cam/a.1.mp4", [])


async def test_a_copy_that_goes_after_the_offer_is_not_confirmed(tmp_path, store):
    await send(tmp_path, store, "a.mp4", b"data")
    async with bench(tmp_path, store.url) as running:
        peer = await running.connect()
        assert (await peer.start("a.mp4", "file", size=4)).held == 4
        store.delete("in/cam/a.mp4")
        assert "has been removed" in (await peer.end(4, b"data")).message


async def test_more_parts_than_a_multipart_upload_takes(tmp_path, store, monkeypatch):
    counts, copy = [], assembly._Multipart.copy
    monkeypatch.setattr(assembly, "MAX_PARTS", 2)
    monkeypatch.setattr(
        assembly._Multipart, "copy", lambda self, keys: counts.append(len(keys)) or copy(self, keys)
    )
    await send(tmp_path, store, "a.mp4", LARGE)
    assert (store.files(), store.parts(), counts) == ({"a.mp4": LARGE}, {}, [2, 1, 2])


async def test_the_largest_file_fits_the_limits_and_a_larger_one_is_refused(tmp_path, store):
    assert parts.MAX_SIZE / PART / assembly.MAX_PARTS == 5 * 1024**3 // PART
    async with bench(tmp_path, store.url) as running:
        peer = await running.connect()
        assert (await peer.offer(0, "a", size=parts.MAX_SIZE)).state == "ready"
        assert "at most" in (await peer.offer(1, "b", size=parts.MAX_SIZE + 1)).message


async def test_a_name_stays_below_its_device(tmp_path, store):
    names = "../van/a", "/b", "../../.anabranch/cam/c", "d//./e", "%2e%2e/f?x=1#y", "g\n\uffffh"
    async with bench(tmp_path, store.url) as running:
        peer = await running.connect()
        for number, name in enumerate(names):
            assert (await peer.send_file(name, b"x", number)).state == "done"
        refused = await peer.send_file("/".join(["n" * 200] * 6), b"x", len(names))
    assert (refused.final, "too long" in refused.message) == (True, True)
    assert len(keys := store.sizes()) == len(names)
    assert all(key.startswith("in/cam/") and "/../" not in key for key in keys)


async def test_a_page_is_not_served_as_one_and_the_time_is_kept_as_rclone_does(store, nursery):
    async with written(
        store, nursery, b"<p>", name="a.html", modified=1_700_000_000_050_000_000
    ) as w:
        await w.finish(3)
    head = store.call("head_object", Key="in/cam/a.html")
    assert head["ContentType"] == "application/octet-stream"
    assert head["Metadata"]["mtime"] == "1700000000.050000000"


async def test_a_quota_counts_what_is_in_the_store(tmp_path, store):
    store.put("in/cam/old", bytes(60_000))
    async with bench(tmp_path, store.url) as running:
        Devices(tmp_path / "state").set_quota("cam", 100_000)
        peer, number = await running.connect(), itertools.count()
        assert (await peer.send_file("a", bytes(30_000), next(number))).state == "done"
        assert "quota" in (await peer.send_file("b", bytes(30_000), next(number))).message
        store.delete("in/cam/old")
        assert (await peer.send_file("b", bytes(30_000), next(number))).state == "done"


async def test_files_under_way_together_keep_to_the_quota(tmp_path, store):
    async with bench(tmp_path, store.url) as running:
        Devices(tmp_path / "state").set_quota("cam", 100_000)
        first, second = await running.connect(), await running.connect()
        await first.start("a", "file", size=80_000)
        await until(lambda: running.receiver.status().sends[0].uploads[0].state == "receiving")
        await second.send_file("small", b"x")
        assert "quota" in (await second.send_file("b", bytes(80_000), 1)).message


async def test_a_name_that_is_used_again_and_again_costs_few_requests(tmp_path, store, monkeypatch):
    for number in range(30):
        store.put("in/cam/" + numbered("a.jpg", number), bytes(number + 1))
    heads, find = [], bucket.Bucket.find

    async def counted(self, operation, key, **parameters):
        heads.append(key)
        return await find(self, operation, key, **parameters)

    monkeypatch.setattr(bucket.Bucket, "find", counted)
    assert (await send(tmp_path, store, "a.jpg", b"x" * 20))[1].name == "a.30.jpg"
    assert len(heads) < 10
    assert (await send(tmp_path, store, "a.jpg", bytes(25)))[1].name == "a.24.jpg"


async def test_abandoned_parts_expire_and_nothing_else_does(tmp_path, store, nursery):
    store.put("in/cam/kept", b"x")
    store.call("create_multipart_upload", Key="in/cam/theirs")
    async with written(store, nursery, LARGE[: PART + 1]) as writer:
        await writer.sync()
    # As a receiver leaves it that dies while it joins the parts:
    await assembly._Multipart(writer._bucket, "in/cam/a.mp4", writer._folder, {}).__aenter__()
    await sweep(writer._bucket, 3600, lambda *_: False)
    await sweep(writer._bucket, -9, lambda device, key: key == writer.upload.key)
    assert (len(store.parts()), len(store.multipart_uploads())) == (2, 2)
    async with bench(tmp_path, store.url, keep_partial=0.1):
        await until(lambda: not store.parts())
    assert (store.files(), store.multipart_uploads()) == ({"kept": b"x"}, ["in/cam/theirs"])
