"""Several sinks in virtual time. `udp://127.0.0.1:N` stands for a sink that the test controls."""

import errno
import itertools
import os
import random

import pytest
import trio

from anabranch import ConfigError, UploadError
from anabranch.cli.status.site import Site
from anabranch.frames import Bye
from anabranch.receiver import Inbox, make_ticket, open_receiver
from anabranch.receiver.sinks import choose
from anabranch.receiver.sinks.base import FinalError
from anabranch.receiver.sinks.fanout import follower, lag
from anabranch.receiver.sinks.folder.file import FileWriter
from anabranch.receiver.sinks.folder.recording import Recording
from anabranch.receiver.sinks.forward import ForwardingSink, Outlet
from tests.receiver.peer import bench, files
from tests.receiver.sinks.fanout.test_lag import numbers, ts

A, B = "udp://127.0.0.1:1", "udp://127.0.0.1:2"
STREAM = ts(1000)
BLOCK = 1000  # bytes, ten times a second; it is no multiple of a TS packet


class Puppet(ForwardingSink):
    player = True

    def __init__(self, label):
        super().__init__()
        self.label = label
        self.runs = []  # what each writer got
        self.begun, self.finished = [], []
        self.paused = False
        self.error = None

    @property
    def got(self):
        return b"".join(self.runs)

    async def open(self, upload):
        return PuppetOutlet(self, upload)


class PuppetOutlet(Outlet):
    def __init__(self, sink, upload):
        super().__init__(sink, upload)
        self.sink, self.got = sink, bytearray()

    async def begin(self, offset):
        self.sink.runs.append(self.got)
        self.sink.begun.append(trio.current_time())

    async def wait_ready(self):
        while self.sink.paused:
            await trio.sleep(0.01)

    async def send(self, piece):
        await self.wait_ready()
        if self.sink.error:
            raise self.sink.error
        self.got += piece.data

    async def finish(self, size):
        self.sink.finished.append(self.upload.label)


@pytest.fixture
def puppets(monkeypatch):
    made = Puppet(A), Puppet(B)
    monkeypatch.setattr(choose, "UdpSink", lambda address, size: made[address.port - 1])
    monkeypatch.setattr(lag, "IN_MEMORY", 10_000)
    return made


async def stream(peer, start, seconds, data=STREAM):
    """Send in real time from `start` seconds into the stream."""
    for offset in range(start * 10 * BLOCK, (start + seconds) * 10 * BLOCK, BLOCK):
        peer.block(offset, data[offset : offset + BLOCK], trio.current_time())
        await trio.sleep(0.1)
    return data[: offset + BLOCK]


async def live(running, device=None, **details):
    token = device and (await running.receiver.make_ticket(device, addresses=["localhost"])).token
    peer = await running.connect(token=token)
    await peer.start(**details)
    return peer


def sink(running, name=A):
    return next(each for each in running.receiver.status().sinks if each.name == name)


def health(running):
    answer = Site(running.receiver.status).answer("/healthz")
    return answer.code, answer.body.decode()


async def test_a_paused_player_skips_and_the_recording_is_whole(virtual, tmp_path, puppets, caplog):
    player, other = puppets
    async with bench(tmp_path, tmp_path / "out", A, B) as running:
        peer = await live(running)
        await stream(peer, 0, 2)
        assert (sink(running).state, health(running)) == ("ok", (200, "ok\n"))
        player.paused = True
        sent = await stream(peer, 2, 10)
        assert files(tmp_path) == {"cam/live.ts": sent}
        assert (sink(running).state, sink(running, B).state) == ("behind", "ok")
        assert health(running)[0] == 200
        assert f"{A} is behind" in health(running)[1]
        player.paused = False
        sent = await stream(peer, 12, 6)
        assert sink(running).state == "ok"
        assert (await peer.end(len(sent), sent)).missing == 0
        assert sink(running).skipped == len(sent) - len(player.got)
    assert files(tmp_path)["cam/live.ts"] == other.got == sent
    seen = numbers(player.got)
    [(before, after)] = [(a, b) for a, b in itertools.pairwise(seen) if b != a + 1]
    assert (before, after) == pytest.approx((20_000 / 188, 120_000 / 188), abs=7)
    assert caplog.text.count("is behind") == 1


async def test_a_short_pause_costs_a_player_nothing(virtual, tmp_path, puppets):
    async with bench(tmp_path, tmp_path / "out", A) as running:
        peer, puppets[0].paused = await live(running), True
        await stream(peer, 0, 1)
        puppets[0].paused = False
        sent = await stream(peer, 1, 1)
    assert puppets[0].got == sent


async def test_a_player_that_stays_paused_does_not_keep_once_waiting(virtual, tmp_path, puppets):
    puppets[0].paused = True
    async with bench(tmp_path, tmp_path / "out", A) as running:
        peer = await live(running)
        sent = await stream(peer, 0, 1)
        await peer.end(len(sent), sent)
        peer.frame(Bye())
        with trio.fail_after(4):
            await running.receiver.serve_once()


async def test_a_sink_that_keeps_catches_up_across_gaps_and_offers(virtual, tmp_path, puppets):
    keeper = puppets[0]
    keeper.paused = True
    async with bench(tmp_path, tmp_path / "out", f"{A},lag=keep") as running:
        peer = await live(running)
        await stream(peer, 0, 5)
        await stream(peer, 6, 4)
        peer.frame(Bye("gone"))
        peer = await live(running)
        sent = await stream(peer, 10, 5)
        await peer.end(len(sent), sent[100_000:])
        assert (sink(running).state, sink(running).behind) == ("behind", 140_000)
        assert (await peer.send_file("f", b"file", upload=1)).state == "done"
        await trio.sleep(60)
        keeper.paused = False
    assert keeper.got == files(tmp_path)["cam/live.ts"] + b"file"
    assert keeper.got == sent[:50_000] + sent[60_000:] + b"file"


async def test_an_inbox_gets_each_datagram_even_from_the_recording(virtual, tmp_path, puppets):
    chance, offset = random.Random(1), 0
    datagrams = [chance.randbytes(chance.choice((0, 1, 1316))) for _ in range(300)]
    async with bench(tmp_path, tmp_path / "out", inbox := Inbox()) as running:
        peer = await live(running, kind="datagrams")
        for datagram in datagrams:
            peer.block(offset, datagram, datagrams=((len(datagram), 0),))
            offset += len(datagram)
        assert (await peer.end(offset, b"".join(datagrams))).state == "done"
        assert [data async for data in await inbox.accept()] == datagrams


async def test_nothing_reaches_a_sink_after_its_deadline(virtual, tmp_path, puppets):
    async with bench(tmp_path, tmp_path / "out", f"{A},lag=keep") as running:
        peer, puppets[0].paused = await live(running, deadline=0.35), True
        sent = await stream(peer, 0, 1, bytes(range(250)) * 40)
        puppets[0].paused = False
        assert (await peer.end(len(sent), sent)).missing == 0
    assert (files(tmp_path)["cam/live.ts"], puppets[0].got) == (sent, sent[-3 * BLOCK :])


@pytest.mark.parametrize("error", [UploadError("it died"), KeyError("it died")])
async def test_a_sink_that_dies_is_started_again_ever_later(virtual, tmp_path, puppets, error):
    dying, data = puppets[0], ts(7000)
    async with bench(tmp_path, tmp_path / "out", f"{A},lag=keep") as running:
        peer, dying.error = await live(running), error
        await stream(peer, 0, 100, data)
        assert (sink(running).state, sink(running).restarts) == ("restarting", 8)
        assert "it died" in health(running)[1]
        dying.error = None
        sent = await stream(peer, 100, 30, data)
        assert health(running) == (200, "ok\n")
        assert (await peer.end(len(sent), sent)).state == "done"
    pauses = [b - a for a, b in itertools.pairwise(dying.begun)]
    assert pauses == pytest.approx([0.5, 1, 2, 4, 8, 16, 30, 30, 30], abs=0.11)
    assert numbers(dying.got)[0] * 188 == pytest.approx(121.5 * 10 * BLOCK, abs=3 * BLOCK)
    assert files(tmp_path) == {"cam/live.ts": sent}


async def test_a_file_is_given_again_from_its_start(virtual, tmp_path, puppets):
    async with bench(tmp_path, tmp_path / "out", A) as running:
        peer = await live(running, name="f", kind="file", size=len(STREAM))
        sent = await stream(peer, 0, 1)
        puppets[0].error = UploadError("it died")
        peer.block(len(sent), STREAM[len(sent) :])
        assert (await peer.end(len(STREAM), STREAM)).state == "done"
        await trio.sleep(0.1)
        puppets[0].error = None
    assert (puppets[0].runs, puppets[0].finished) == ([sent, STREAM], ["cam/f"])


@pytest.mark.parametrize(("error", "tries"), [(UploadError("died"), 3), (FinalError("died"), 1)])
async def test_a_file_that_a_sink_fails_on_is_recorded(virtual, tmp_path, puppets, error, tries):
    puppets[0].error = error
    async with bench(tmp_path, tmp_path / "out", A) as running:
        peer = await running.connect()
        assert (await peer.send_file("f", b"abc")).state == "done"
        peer.frame(Bye())
        with pytest.raises(UploadError, match="cam/f: died"):
            await running.receiver.serve_once()
        assert sink(running).state == "failed"
    assert (files(tmp_path), len(puppets[0].runs)) == ({"cam/f": b"abc"}, tries)


async def test_a_second_device_is_recorded_and_then_has_the_player(virtual, tmp_path, puppets):
    async with bench(tmp_path, tmp_path / "out", A) as running:
        first, second = await live(running), await live(running, "drone")
        first.block(0, b"first")
        sent = await stream(second, 0, 10)
        assert files(tmp_path) == {"cam/live.ts": b"first", "drone/live.ts": sent}
        status = sink(running)
        assert (status.state, status.taking, status.waiting) == ("busy", "cam/live.ts", ("drone",))
        assert health(running)[0] == 200
        assert "drone is only recorded" in health(running)[1]
        await first.end(5, b"first")
        await stream(second, 10, 1)
    assert puppets[0].runs[0] == b"first"
    assert numbers(puppets[0].runs[1])[0] * 188 == pytest.approx(100_000, abs=2 * BLOCK)


async def test_a_restarted_agent_gets_the_player_from_its_dead_self(virtual, tmp_path, puppets):
    async with bench(tmp_path, tmp_path / "out", A) as running:
        for identity in (b"1", b"2", b"3"):
            peer = await live(running, identity=identity)
            peer.block(0, identity)
            await trio.sleep(0.5)
            peer.channel.close()
            await trio.sleep(0.5)
    assert puppets[0].got == b"123"


async def test_a_sink_that_keeps_has_all_of_a_dead_agents_stream_first(virtual, tmp_path, puppets):
    puppets[0].paused = True
    async with bench(tmp_path, tmp_path / "out", f"{A},lag=keep") as running:
        for identity in (b"1", b"2"):
            peer = await live(running, identity=identity)
            peer.block(0, identity * 3)
            await trio.sleep(0.5)
            peer.block(3, identity)
            await trio.sleep(0.5)
            if identity == b"1":
                peer.channel.close()
        puppets[0].paused = False
        await trio.sleep(5)
        assert puppets[0].got == b"11112222"


async def test_a_sink_that_keeps_gets_what_a_failing_recording_kept(
    virtual, tmp_path, puppets, monkeypatch
):
    write = Recording.write

    async def fail_afterwards(recording, pieces):  # as a store's does when its sync fails
        await write(recording, pieces)
        raise UploadError("no answer")

    async with bench(tmp_path, tmp_path / "out", f"{A},lag=keep") as running:
        peer = await live(running)
        with monkeypatch.context() as patch:
            patch.setattr(Recording, "write", fail_afterwards)
            peer.block(0, b"abc")
            await peer.report(0, "failed")
        await trio.sleep(1)
        assert puppets[0].got == b"abc"


async def test_with_no_recording_a_stream_fails_if_a_keeper_broke_off(virtual, tmp_path, puppets):
    async with bench(tmp_path, f"{A},lag=keep", B) as running:
        peer, puppets[0].error = await live(running), UploadError("it died")
        await stream(peer, 0, 1)
        puppets[0].error = None
        sent = await stream(peer, 1, 4)
        report = await peer.end(len(sent), sent)
    assert (report.state, "may have a gap" in report.message) == ("failed", True)
    assert puppets[1].got == sent


async def test_a_recording_that_fails_says_so_until_it_stores_again(virtual, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    async with bench(tmp_path) as running:
        peer = await running.connect()
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", full)
            assert (await peer.send_file("f", b"abc")).state == "failed"
        assert "has failed" in health(running)[1]
        await peer.send_file("f", b"abc", upload=1)
        assert health(running) == (200, "ok\n")


async def test_a_player_with_a_live_stream_is_given_no_files(virtual, tmp_path, puppets):
    async with bench(tmp_path, tmp_path / "out", A) as running:
        puppets[0].paused = True
        await (await running.connect()).send_file("before", b"before")
        peer, puppets[0].paused = await live(running), False
        await (await running.connect()).send_file("during", b"during")
        peer.block(0, b"live")
        await peer.end(4, b"live")
        await (await running.connect()).send_file("after", b"after")
    assert puppets[0].got == b"liveafter"
    assert len(files(tmp_path)) == 4


async def test_the_files_that_wait_for_a_sink_are_bounded(virtual, tmp_path, puppets, monkeypatch):
    monkeypatch.setattr(follower, "MAX_WAITING", 2)
    async with bench(tmp_path, tmp_path / "out", A) as running:
        peer, puppets[0].paused = await running.connect(), True
        for number in range(4):
            assert (await peer.send_file(f"{number}", b"%d" % number, number)).state == "done"
        assert "2 uploads behind" in health(running)[1]
        puppets[0].paused = False
        peer.frame(Bye())
        with pytest.raises(UploadError, match="cam/2: it is 2 uploads behind"):
            await running.receiver.serve_once()
    assert puppets[0].got == b"01"


@pytest.mark.parametrize("kind", ["file", "stream"])
async def test_a_sink_is_not_given_a_file_that_took_the_recordings_name(
    virtual, tmp_path, puppets, kind
):
    async with bench(tmp_path, tmp_path / "out", f"{A},lag=keep") as running:
        puppets[0].paused = True
        peer = await live(running, kind=kind, size=50_000)
        sent = await stream(peer, 0, 5)
        await peer.end(len(sent), sent)
        await trio.sleep(1)
        (tmp_path / "out/cam/live.ts").write_bytes(bytes(60_000))
        puppets[0].paused = False
        await trio.sleep(1)
        assert "moved or changed" in health(running)[1]
    assert (sent.startswith(puppets[0].got), puppets[0].finished) == (True, [])


async def test_files_pass_by_a_sink_that_takes_none(virtual, tmp_path, puppets):
    puppets[0].takes_files = False
    for outs in ([tmp_path / "out", A], [A, B]):
        async with bench(tmp_path, *outs) as running:
            assert (await (await running.connect()).send_file("f", b"abc")).state == "done"
    assert (puppets[0].runs, puppets[1].got) == ([], b"abc")


async def test_only_what_the_recording_has_stored_is_confirmed(
    virtual, tmp_path, puppets, monkeypatch
):
    async def sync(self):
        return 100

    monkeypatch.setattr(FileWriter, "sync", sync)
    async with bench(tmp_path, tmp_path / "out", A) as running:
        peer = await live(running, kind="file", size=len(STREAM))
        await stream(peer, 0, 2)
        assert (await peer.report(0, "stored")).stored == 100


async def test_each_device_has_its_own_sinks(virtual, tmp_path, puppets, caplog):
    outs = f"{tmp_path}/out,device=cam", f"{A},device=cam", f"{B},device=drone", f"{B},device=x"
    async with bench(tmp_path, *outs) as running:
        for device in (None, "drone"):
            peer = await live(running, device)
            peer.block(0, (device or "cam").encode())
        stranger = await live(running, "van")
        assert "no sink for the device van" in (await stranger.report(0, "failed")).message
        assert sink(running, B).devices == ("drone", "x")
    assert (puppets[0].got, puppets[1].got) == (b"cam", b"drone")
    assert files(tmp_path) == {"cam/live.ts": b"cam"}
    assert "device x, which has no ticket" in caplog.text


async def test_a_sink_that_is_alone_holds_back_and_is_unhealthy(virtual, tmp_path, puppets):
    async with bench(tmp_path, A) as running:
        peer, puppets[0].paused = await live(running), True
        sent = await stream(peer, 0, 10)
        assert health(running) == (503, f"{A} is behind, and holds an agent back\n")
        puppets[0].paused = False
        await live(running, "drone")
        await trio.sleep(0.1)
        assert health(running)[0] == 503
        assert "drone must wait" in health(running)[1]
    assert puppets[0].got == sent


async def test_with_no_recording_the_fastest_player_sets_the_pace(virtual, tmp_path, puppets):
    slow, fast = puppets
    async with bench(tmp_path, A, B) as running:
        peer = await live(running)
        slow.paused = fast.paused = True
        await stream(peer, 0, 7)
        assert health(running)[0] == 503
        fast.paused = False
        sent = await stream(peer, 7, 5)
        assert (await peer.end(len(sent), sent)).state == "done"
    assert (fast.got, slow.got) == (sent, b"")


async def test_with_no_recording_only_what_a_keeper_took_is_confirmed(virtual, tmp_path, puppets):
    async with bench(tmp_path, f"{A},lag=keep", B) as running:
        peer, puppets[0].paused = await live(running), True
        sent = await stream(peer, 0, 7)
        assert running.receiver.status().sends[0].uploads[0].stored == 0
        assert (sink(running).holds_back, sink(running, B).holds_back) == (True, False)
        puppets[0].paused = False
        await peer.end(len(sent), sent)
        assert puppets[0].got == sent
        puppets[1].error = UploadError("it died")
        assert "it died" in (await peer.send_file("f", b"abc", upload=1)).message


@pytest.mark.parametrize(
    ("outs", "words"),
    [
        (["a", "b,device=van"], "more than one folder or store for van"),
        (["a,device="], "one name"),
        (["a,device=van,drone"], "one name in each"),
        (["a,device=../x"], "one name"),
        (["a,devcie=van"], "write ,device=NAME"),
        (["a,lag=skip"], "keeps every byte"),
        (["-,lag=1s"], "lag=skip or lag=keep"),
        ([",device=van"], "not a sink"),
    ],
)
async def test_a_bad_option_is_refused_at_the_start(tmp_path, monkeypatch, outs, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ConfigError, match=words):
        async with open_receiver(*outs, listen=None, state=tmp_path):
            pass


async def test_a_folders_name_may_have_commas(tmp_path):
    make_ticket("localhost", name="van", state=tmp_path / "state")
    outs = f"{tmp_path}/a,b=c, Device = van", f"{tmp_path}/d,e,device=drone"
    async with open_receiver(*outs, listen=None, state=tmp_path / "state") as receiver:
        assert [each.devices for each in receiver.status().sinks] == [("van",), ("drone",)]
    assert {path.name for path in tmp_path.iterdir()} == {"a,b=c", "d,e", "state"}
