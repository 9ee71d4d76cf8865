"""Uploads that are taken up again, and the totals that are then given for them."""

import errno
import logging
import os
import shlex
import time

import pytest
import trio

from anabranch import UploadError, frames
from anabranch.frames import Bye
from anabranch.records import Begin, Offer
from tests.receiver.peer import bench, crash, files
from tests.receiver.sinks.test_folder import DATA, send, send_a_third


async def test_a_stream_goes_on_in_its_recording_after_a_full_disk(virtual, tmp_path, monkeypatch):
    pwrite = os.pwrite

    def full(descriptor, data, position):
        pwrite(descriptor, data[: len(data) // 2], position)
        raise OSError(errno.ENOSPC, "No space left on device")

    async with bench(tmp_path) as running:
        peer = await running.connect()
        await peer.start()
        peer.block(0, DATA[:1000])
        await peer.report(0, "stored")
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", full)
            peer.block(1000, DATA[1000:])
            assert not (await peer.report(0, "failed")).final
        assert files(tmp_path) == {"cam/live.ts": DATA[:1000]}  # a reader finds no torn block
        assert (await peer.start(upload=1)).held == 1000
        peer.block(1000, DATA[1000:])
        report = await peer.end(len(DATA), DATA[1000:], upload=1)
        peer.frame(Bye())
        await running.receiver.serve_once()  # which raises unless all arrived
    assert (report.state, report.missing, report.missing_before) == ("done", 0, 0)
    assert files(tmp_path) == {"cam/live.ts": DATA}


async def test_what_no_retry_can_mend_is_final(virtual, tmp_path):
    async with bench(tmp_path) as running:
        assert (await send(running, "x" * 256, b"")).final
        stale = await send_a_third(running)
        await send(running, "f", DATA)
        assert (await stale.report(0, "failed")).final


async def test_a_failed_sync_is_not_vouched_for_by_a_second(virtual, tmp_path, monkeypatch):
    def once(descriptor):
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)
        raise OSError(errno.EIO, "Input/output error")

    async with bench(tmp_path) as running:
        peer = await running.connect()
        await peer.start()
        peer.block(0, b"01")
        await peer.report(0, "stored")
        monkeypatch.setattr(os, "fsync", once)
        peer.block(2, b"23")
        await peer.report(0, "failed")
        assert (await peer.start(upload=1)).held == 2


async def test_nor_is_a_files_failed_sync(virtual, tmp_path, monkeypatch):
    def once(descriptor):
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)
        raise OSError(errno.EIO, "Input/output error")

    async with bench(tmp_path) as running:
        peer = await send_a_third(running)
        monkeypatch.setattr(os, "fsync", once)
        peer.block(100_000, DATA[100_000:200_000])
        await peer.report(0, "failed")
        assert (await send(running, "f", DATA)).held == 100_000


async def test_a_file_that_was_here_at_the_offer_is_looked_at_again(virtual, tmp_path):
    async with bench(tmp_path) as running:
        await send(running, "f", b"abc")
        (peer := await running.connect()).record(Offer(0, "f", "file", b"id", 3))
        assert (await peer.report(0, "ready")).held == 3
        (tmp_path / "out/cam/f").write_bytes(b"xyz")
        os.utime(tmp_path / "out/cam/f", (1, 1))
        peer.record(Begin(0, 3))
        assert (await peer.end(3, b"abc")).state == "failed"
        assert (await send(running, "f", b"abc")).state == "done"
    assert files(tmp_path) == {"cam/f": b"xyz", "cam/f.1": b"abc"}


async def test_an_old_file_that_could_not_be_placed_is_still_held(virtual, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    modified = time.time_ns() - 10 * 86400 * 10**9
    async with bench(tmp_path) as running:
        with monkeypatch.context() as patch:
            patch.setattr(os, "link", full)
            peer = await running.connect()
            peer.record(Offer(0, "f", "file", b"id", len(DATA), modified=modified))
            peer.record(Begin(0, 0))
            peer.block(0, DATA)
            assert (await peer.end(len(DATA), DATA)).state == "failed"
    async with bench(tmp_path):
        assert [*tmp_path.rglob("*.part")]


@pytest.mark.parametrize("torn", [False, True])
async def test_file_report_and_log_agree_after_a_crash(virtual, tmp_path, caplog, torn):
    async def script(running):
        peer = await running.connect()
        await peer.start(deadline=1)
        peer.block(0, DATA[:500])
        peer.block(600, DATA[600:1124])
        await peer.report(0, "stored")
        peer.block(1124, DATA[1124:3172])
        await trio.sleep(0.1)

    caplog.set_level(logging.INFO)
    await crash(tmp_path, script)
    if torn:
        with (tmp_path / "out/cam/live.ts").open("r+b") as recording:
            recording.seek(1536)
            recording.write(b"junk")
    async with bench(tmp_path) as running:
        peer = await running.connect()
        await peer.start(deadline=1)
        peer.block(5000, DATA[5000:5100])  # the agent has dropped all before it
        report = await peer.end(5100, b"")
    kept = DATA[:500] + DATA[600 : 1124 if torn else 3172] + DATA[5000:5100]
    assert files(tmp_path) == {"cam/live.ts": kept}
    assert f"{5100 - len(kept)} bytes missing in 2 gaps" in caplog.text
    assert report.missing_before + report.missing == 5100 - len(kept)


@pytest.mark.parametrize(
    ("reached", "words"),
    [(None, "ended by its user after 3 B"), (3, "ended by its user"), (5, "2 B still to send")],
)
async def test_a_stream_that_its_user_stopped_is_logged_so(
    virtual, tmp_path, caplog, reached, words
):
    caplog.set_level(logging.INFO)
    async with bench(tmp_path) as running:
        peer = await running.connect()
        await peer.start()
        peer.block(0, b"abc")
        peer.frame(Bye(frames.STOPPED, reached) if reached else Bye("the agent was stopped"))
        if reached == 3:
            await running.receiver.serve_once()
        else:
            with pytest.raises(UploadError):
                await running.receiver.serve_once()
    assert words in caplog.text
    assert ("broken off" in caplog.text) == (reached == 5)


async def test_a_file_resumes_beside_a_command_which_still_gets_all_of_it(tmp_path):
    await crash(tmp_path, send_a_third)
    command = shlex.join(["sh", "-c", f"cat >> {tmp_path}/got"])
    async with bench(tmp_path, tmp_path / "out", command=command) as running:
        assert (await send(running, "f", DATA)).held == 100_000
        assert (await send(running, "f", DATA)).held == len(DATA)
    assert files(tmp_path) == {"cam/f": DATA}
    assert (tmp_path / "got").read_bytes() == DATA * 2


async def test_a_file_resumes_from_a_card_that_is_mounted_elsewhere(virtual, tmp_path):
    async with bench(tmp_path) as running:
        (await send_a_third(running)).channel.close()
        await trio.sleep(1)
        assert (await send(running, "f", DATA, identity=b"elsewhere")).held == 100_000
    assert files(tmp_path) == {"cam/f": DATA}
    assert not os.listdir(tmp_path / "out/.anabranch/cam")


async def test_two_cards_with_a_like_file_do_not_disturb_each_other(virtual, tmp_path):
    async with bench(tmp_path) as running:
        first = await send_a_third(running)
        assert (await send(running, "f", DATA[::-1], identity=b"other")).held == 0
        first.block(100_000, DATA[100_000:])
        await first.end(len(DATA), DATA)
    assert files(tmp_path) == {"cam/f": DATA[::-1], "cam/f.1": DATA}


async def test_a_clock_years_ahead_sweeps_nothing_away(virtual, tmp_path, monkeypatch):
    await crash(tmp_path, send_a_third)
    monkeypatch.setattr(time, "time", lambda now=time.time: now() + 3650 * 86400)
    async with bench(tmp_path) as running:
        assert (await send(running, "f", DATA)).held == 100_000


@pytest.mark.parametrize("kind", ["file", "stream"])
@pytest.mark.parametrize(
    ("refused", "landed"), [("", "a?/12:30.ts"), (":", "a?/12_30.ts"), (":?", "a_/12_30.ts")]
)
async def test_a_name_is_fitted_to_the_disk_before_any_data(
    virtual, tmp_path, monkeypatch, kind, refused, landed
):
    real = os.open

    def picky(path, *args, **kwargs):
        if set(refused) & set(os.path.basename(path)):
            raise OSError(errno.ENOENT, "No such file or directory")  # as exfat-fuse answers
        return real(path, *args, **kwargs)

    async with bench(tmp_path) as running:
        monkeypatch.setattr(os, "open", picky)
        peer = await running.connect()
        assert ((await peer.offer(0, "a?/12:30.ts", kind, 1)).name or "a?/12:30.ts") == landed
        peer.record(Begin(0))
        peer.block(0, b"x")
        await peer.end(1, b"x")
    assert files(tmp_path) == {f"cam/{landed}": b"x"}
