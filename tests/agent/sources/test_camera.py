"""The sources that ffmpeg reads, against real senders."""

import io
import logging
import random
import socket

import av
import pytest
import trio

from anabranch.agent.sources.backlog import MemoryBacklog
from anabranch.agent.sources.camera import open_camera
from anabranch.agent.sources.splice import Splicer
from benchmarks.rtsp_camera import serve_camera
from tests.support.commands import free_port, running, until
from tests.support.media import (
    FFMPEG,
    FRAMES,
    clip,
    decode,
    needs_ffmpeg,
    needs_srt_tools,
    pictures,
)

pytestmark = needs_ffmpeg

SECRET = "opensesame42"


@pytest.fixture
def source(nursery, caplog):
    """Starts reading a URL, and gives the stream so far."""
    caplog.set_level(logging.INFO)
    backlog, stream = MemoryBacklog(), bytearray()

    async def collect():
        while piece := await backlog.take():
            stream.extend(piece.data)

    async def start(url):
        nursery.start_soon((await open_camera(url)).run, backlog)
        nursery.start_soon(collect)
        return stream

    return start


async def logged(caplog, words, times=1):
    await until(lambda: caplog.text.count(words) >= times)
    assert SECRET not in caplog.text


def assert_plays_twice(stream, original):
    frames, warnings = decode(bytes(stream))
    times = [time for time, _ in frames]
    assert ([checksum for _, checksum in frames], warnings) == (pictures(original) * 2, "")
    assert times == sorted(times)


def test_a_second_connection_goes_on_from_the_first_after_the_time_away():
    splicer = Splicer()
    assert splicer.feed(clip(), 0.0) == clip()
    splicer.reconnect()
    packets = (clip()[at : at + 188] for at in range(0, len(clip()), 188))
    stream = clip() + b"".join(splicer.feed(packet, 7.0) for packet in packets)
    assert_plays_twice(stream, clip())
    times = [time for time, _ in decode(stream)[0]]
    assert times[FRAMES] - times[FRAMES - 1] == pytest.approx(7, abs=0.4)
    clocks = [
        int.from_bytes(stream[at + 6 : at + 10]) / 45_000
        for at in range(0, len(stream), 188)
        if stream[at + 3] & 0x20 and stream[at + 4] and stream[at + 5] & 0x10
    ]
    assert clocks == sorted(clocks)
    assert clocks[-1] == pytest.approx(times[-1], abs=1)


def test_damaged_packets_pass_the_splicer_whole():
    chance, splicer, damaged = random.Random(1), Splicer(), bytearray(clip())
    for at in range(0, len(damaged), 188):
        damaged[at + chance.randrange(1, 24)] = chance.randrange(256)
    for _ in range(2):
        splicer.reconnect()
        assert len(splicer.feed(bytes(damaged), 0.0)) == len(damaged)


@needs_srt_tools
async def test_an_srt_camera_needs_the_passphrase_and_may_reconnect(source, caplog, tmp_path):
    url = f"srt://127.0.0.1:{free_port(socket.SOCK_DGRAM)}?latency=1000&passphrase={SECRET}"
    stream = await source(url)
    await logged(caplog, "waiting for a camera")
    wrong = [*FFMPEG, "-i", "-", "-c", "copy", "-f", "mpegts", f"{url}x"]
    refused = await trio.run_process(wrong, stdin=clip(), capture_stderr=True, check=False)
    assert refused.returncode
    assert not stream
    for turn in (1, 2):
        await logged(caplog, "waiting for a camera", turn)
        command = "srt-live-transmit", "-chunk:188", "file://con", url
        async with running(tmp_path / "log", *command) as camera:
            await camera.said("target connected")
            await camera.process.stdin.send_all(clip())
            await until(lambda turn=turn: len(stream) == turn * len(clip()))
            await camera.stop()
    assert stream.startswith(clip())
    assert_plays_twice(stream, clip())


async def test_an_rtmp_camera_needs_the_key_and_may_reconnect(source, caplog):
    url = f"rtmp://127.0.0.1:{free_port()}/live/"
    stream = await source(url + SECRET)

    async def publish(key):
        command = [*FFMPEG, "-re", "-i", "-", "-c", "copy", "-f", "flv", url + key]
        while True:  # the port is shut for a moment after each camera
            done = await trio.run_process(command, stdin=clip(), capture_stderr=True, check=False)
            if b"Connection refused" not in done.stderr:
                return done.returncode

    await publish("guess")
    await logged(caplog, "refused a camera with the wrong stream key")
    assert not stream
    assert "guess" not in caplog.text
    for turn in (1, 2):
        assert await publish(SECRET) == 0
        await logged(caplog, "the camera has gone", turn)
    assert_plays_twice(stream, clip())


async def test_an_rtsp_camera_is_dialled_again_when_it_hangs_up(source, caplog, nursery):
    original, turns = clip(None, b_frames=2), iter(range(2))

    async def frames():
        if next(turns, None) is not None:
            for packet in av.open(io.BytesIO(original)).demux():
                if packet.size:
                    yield float(packet.pts * packet.time_base), bytes(packet)

    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(serve_camera, listener, f"admin:{SECRET}", frames)
    stream = await source(f"rtsp://admin:{SECRET}@127.0.0.1:{listener.socket.getsockname()[1]}/1")
    await logged(caplog, "the camera has gone", 2)
    assert pictures(bytes(stream)) == pictures(original) * 2


async def test_a_wrong_rtsp_password_is_named_and_not_shown(source, caplog, nursery):
    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(serve_camera, listener, "admin:another", None)
    await source(f"rtsp://admin:{SECRET}@127.0.0.1:{listener.socket.getsockname()[1]}/1")
    await logged(caplog, "401 Unauthorized")


async def test_what_a_camera_sends_to_a_full_queue_is_counted_as_dropped(nursery, caplog):
    async def frames():
        for packet in av.open(io.BytesIO(clip(None))).demux():
            if packet.size:
                yield float(packet.pts * packet.time_base), bytes(packet)

    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(serve_camera, listener, "a:b", frames)
    camera = await open_camera(f"rtsp://a:b@127.0.0.1:{listener.socket.getsockname()[1]}/1")
    nursery.start_soon(camera.run, backlog := MemoryBacklog(limit=1))
    await logged(caplog, "a camera cannot wait")
    assert backlog.dropped == backlog.end - backlog.queued > 0
