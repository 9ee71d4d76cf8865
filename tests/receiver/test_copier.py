"""A store beside a folder. In virtual time, a second folder that can fail stands for the store."""

import os
import random
import sys

import pytest
import trio

from anabranch import UploadError
from anabranch.frames import Bye
from anabranch.receiver.hooks import runner
from anabranch.receiver.sinks.folder.sink import FolderSink
from tests.receiver.peer import bench, files

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="folder sinks")

DATA = random.Random(1).randbytes(1_200_000)


class FarFolder(FolderSink):
    remote = True
    down, patience = False, 0

    def __init__(self, folder):
        super().__init__(folder / "far/out", 3600)
        self.files = lambda: files(folder / "far")

    async def open(self, upload):
        if self.down:
            await trio.sleep(self.patience)
            raise UploadError("no answer")
        return await super().open(upload)


@pytest.fixture
def far(tmp_path):
    return FarFolder(tmp_path)


@pytest.fixture
def removed(monkeypatch):
    """The command deletes the folder's file."""
    names = []

    async def execute(words, job):
        names.append(job.details["ANABRANCH_NAME"])
        os.unlink(job.details["ANABRANCH_LOCATION"])
        return ""

    monkeypatch.setattr(runner, "_execute", execute)
    return names


async def test_the_folder_waits_for_no_store_and_the_command_for_both(
    virtual, tmp_path, far, removed
):
    far.down, sent = True, {"cam/empty": b"", "cam/small": b"abc", "cam/large": DATA}
    async with bench(tmp_path, far, tmp_path / "out", on_done="true") as running:
        peer = await running.connect()
        for number, (name, data) in enumerate(sent.items()):
            assert (await peer.send_file(name[4:], data, number)).durable
        await trio.sleep(100)
        assert [sink.state for sink in running.receiver.status().sinks] == ["failed", "idle"]
    assert (files(tmp_path), far.files(), removed) == (sent, {}, [])
    async with bench(tmp_path, far, tmp_path / "out", on_done="true") as running:
        await trio.sleep(1)
        far.down = False
        await trio.sleep(300)
        assert [sink.state for sink in running.receiver.status().sinks] == ["idle", "idle"]
    assert (files(tmp_path), far.files(), len(removed)) == ({}, sent, 3)


async def test_a_stream_is_copied_as_it_grows_and_after_a_crash(virtual, tmp_path, far, removed):
    with trio.CancelScope() as scope:
        async with bench(tmp_path, tmp_path / "out", far, on_done="true") as running:
            await (peer := await running.connect()).start()
            peer.block(0, b"one")
            await trio.sleep(1.9)
            assert far.files() == {"cam/live.ts": b"one"}
            peer.block(3, b"two")
            with trio.fail_after(1):
                while files(tmp_path) != {"cam/live.ts": b"onetwo"}:
                    await trio.sleep(0.001)
            scope.cancel()
    async with bench(tmp_path, tmp_path / "out", far, on_done="true") as running:
        await trio.sleep(1)
        assert (far.files(), removed) == ({"cam/live.ts": b"onetwo"}, [])
        ready = await (peer := await running.connect()).start()
        peer.block(ready.held, rest := b"onetwothree"[ready.held :])
        await peer.end(11, rest)
        peer.frame(Bye())
        await running.receiver.serve_once()
        assert (far.files(), removed) == ({"cam/live.ts": b"onetwothree"}, ["live.ts"])


async def test_a_file_that_has_changed_in_the_folder_is_not_copied(virtual, tmp_path, far, removed):
    async with bench(tmp_path, tmp_path / "out", far, on_done="true") as running:
        peer, far.down = await running.connect(), True
        await peer.send_file("f", b"abc")
        await trio.sleep(1)
        (tmp_path / "out/cam/f").write_bytes(b"xyz")
        far.down = False
        await trio.sleep(20)
        assert "moved or changed" in running.receiver.status().sinks[1].error
        peer.frame(Bye())
        with pytest.raises(UploadError, match="cam/f"):
            await running.receiver.serve_once()
    assert (far.files(), removed) == ({}, [])


async def end_a_stream(running, data, identity):
    await (peer := await running.connect()).start(identity=identity)
    peer.block(0, data)
    await peer.report(0, "stored")
    await peer.end(len(data), data)
    peer.frame(Bye())


async def test_once_ends_while_a_store_is_slow_to_fail(virtual, tmp_path, far):
    far.down, far.patience = True, 600
    async with bench(tmp_path, tmp_path / "out", far) as running:
        peer = await running.connect()
        for number in range(9):
            await peer.send_file(f"f{number}", b"abc", number)
        peer.frame(Bye())
        with trio.fail_after(7000), pytest.raises(UploadError, match="no answer"):
            await running.receiver.serve_once()


async def test_a_later_stream_of_the_same_name_is_not_taken_for_it(virtual, tmp_path, far, removed):
    far.down = True
    async with bench(tmp_path, tmp_path / "out", far, on_done="true") as running:
        await end_a_stream(running, b"one", b"1")
        await trio.sleep(1)
        (tmp_path / "out/cam/live.ts").unlink()
        await (peer := await running.connect()).start(identity=b"2")
        peer.block(0, b"second")
        await peer.report(0, "stored")
        far.down = False
        await trio.sleep(15)
        assert (far.files(), removed) == ({"cam/live.ts": b"second"}, [])


async def test_no_command_runs_for_a_file_whose_store_has_been_taken_away(
    virtual, tmp_path, far, removed
):
    far.down = True
    async with bench(tmp_path, tmp_path / "out", far, on_done="true") as running:
        await (await running.connect()).send_file("f", b"abc")
    async with bench(tmp_path, f"{tmp_path}/out,device=van", far, on_done="true") as running:
        await trio.sleep(100)
    assert (files(tmp_path), removed) == ({"cam/f": b"abc"}, [])


async def test_a_device_with_only_the_store_records_there(virtual, tmp_path, far):
    async with bench(tmp_path, f"{tmp_path}/out,device=van", far) as running:
        await (await running.connect()).send_file("f", b"abc")
        assert (files(tmp_path), far.files()) == ({}, {"cam/f": b"abc"})


async def test_a_real_store_gets_files_and_streams(tmp_path, store):
    for start in 0, 3:
        async with bench(tmp_path, tmp_path / "out", store.url) as running:
            peer = await running.connect()
            await peer.send_file("f", DATA * 5)
            await peer.start(upload=1)
            peer.block(start, b"abcdef"[start : start + 3])
            await peer.end(start + 3, b"abcdef"[start : start + 3], upload=1)
            peer.frame(Bye())
            await running.receiver.serve_once()
    assert (store.recording("live.ts"), store.get("in/cam/f")) == (b"abcdef", DATA * 5)
    assert len(store.files()) == 3
