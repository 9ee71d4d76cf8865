"""ffmpeg, `send`, emulated links, `receive` and ffmpeg again, with a tap at either end."""

import json
import math
import shutil
import socket
from dataclasses import dataclass, field

import pytest
import trio

from anabranch.address import Address
from anabranch.emulator import load_scene, open_emulator
from anabranch.receiver import make_ticket
from tests.support.commands import ANABRANCH, free_port, running

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")

FFMPEG = "ffmpeg", "-nostdin", "-v", "error"
FPS, GOP = 25, 10
LINKS = ("wifi", "5ms"), ("lte", "20ms"), ("neighbour", "30ms")


@dataclass
class Broadcast:
    sent: list = field(default_factory=list)  # the scene's time, and a datagram
    received: list = field(default_factory=list)
    figures: dict = field(default_factory=dict)  # of `send --json`
    receiver_log: str = ""
    recording: bytes = b""


def scene_with(folder, silence, silenced):
    fault = 'faults = [{{ kind = "silence", at = "{}s", until = "{}s" }}]'.format(*silence)
    tables = (
        f'[[links]]\nname = "{name}"\nrate = "4Mbit/s"\ndelay = "{delay}"\n'
        + (fault if name in silenced else "")
        for name, delay in LINKS
    )
    (folder / "links.toml").write_text("\n".join(["version = 1", *tables]))
    return load_scene(folder / "links.toml")


async def tap():
    sock = trio.socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4_000_000)
    await sock.bind(("127.0.0.1", 0))
    return sock


def url(sock):
    return "udp://{}:{}".format(*sock.getsockname())


async def encode(seconds, channel):
    """Put each datagram of a live encoder on `channel`, with its time."""
    picture = "-re", "-f", "lavfi", "-i", f"testsrc2=size=160x120:rate={FPS}:duration={seconds}"
    codec = "-c:v", "mpeg2video", "-g", str(GOP), "-b:v", "300k", "-threads", "1", "-f", "mpegts"

    async def run():
        await trio.run_process([*FFMPEG, *picture, *codec, f"{url(sock)}?pkt_size=1316"])
        await sock.sendto(b"", sock.getsockname())

    with await tap() as sock, channel:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run)
            while datagram := await sock.recv(2000):
                channel.send_nowait((trio.current_time(), datagram))


async def broadcast(folder, scene, seconds, *flags):
    result, source = Broadcast(), ("127.0.0.1", free_port(socket.SOCK_DGRAM))
    encoded, waiting = trio.open_memory_channel(math.inf)
    address = Address("127.0.0.1", free_port())
    ticket = make_ticket(str(address), name="van", state=folder / "receiver")
    receive = "receive", "--once", "--listen", address, "--state", folder / "receiver"
    send = "send", "udp://{}:{}".format(*source), "--to", ticket.encode(), "--name", "live.ts"
    send += "--state", folder / "agent", "--status", "0", "--json", "--drain", "90s", *flags

    async def play():
        while datagram := await player.recv(2000):
            result.received.append((emulator.clock.now(), datagram))

    with await tap() as player:
        sinks = "--out", url(player), "--out", folder / "out"
        async with (
            open_emulator(scene, address) as emulator,
            running(folder / "receive.log", *ANABRANCH, *receive, *sinks) as receiver,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(encode, seconds, encoded)
            nursery.start_soon(play)
            await receiver.said("listening")
            paths = [f"--path={path}" for path in emulator.paths]
            async with running(folder / "send.log", *ANABRANCH, *send, *paths) as agent:
                await agent.status_url()  # from here on, it reads the source and obeys signals
                # The encoder's spacing is kept, but shifted, so that however slowly the processes
                # start, the stream begins with the scene.
                shift = None
                async for time, datagram in waiting:
                    shift = shift or trio.current_time() - time
                    await trio.sleep_until(time + shift)
                    result.sent.append((emulator.clock.now(), datagram))
                    await player.sendto(datagram, source)
                assert await agent.stop() == 0, agent.log
                result.figures = json.loads(await agent.output())
            assert await receiver.process.wait() == 0, receiver.log
            await player.sendto(b"", player.getsockname())
    result.receiver_log, result.recording = receiver.log, (folder / "out/van/live.ts").read_bytes()
    return result


def joined(datagrams):
    return b"".join(datagram for _, datagram in datagrams)


async def decode(datagrams):
    """Each frame's checksum, and the decoder's complaints."""
    command = *FFMPEG, "-f", "mpegts", "-i", "-", "-vsync", "passthrough", "-f", "framemd5", "-"
    pipes = {"capture_stdout": True, "capture_stderr": True}
    done = await trio.run_process(command, stdin=joined(datagrams), **pipes)
    lines = done.stdout.decode().splitlines()
    return [line.split()[-1] for line in lines if not line.startswith("#")], done.stderr.decode()


async def test_every_frame_and_datagram_survives_a_link_that_is_silent_for_5_s(tmp_path):
    scene = scene_with(tmp_path, (1, 6), ["wifi"])
    result = await broadcast(tmp_path, scene, 7, "--log", tmp_path / "chunks")
    assert [data for _, data in result.received] == [data for _, data in result.sent]
    assert any(2 < time < 5 for time, _ in result.sent)
    assert result.recording == joined(result.sent)
    frames, complaints = await decode(result.received)
    assert (len(set(frames)), complaints) == (7 * FPS, "")
    chunks = (tmp_path / "chunks").read_text()
    assert all(path["name"] in chunks for path in result.figures["paths"][1:])


async def test_a_cut_of_3_s_under_a_deadline_leaves_a_reported_gap_and_then_a_picture(tmp_path):
    cut, back, deadline = 1.5, 4.5, 0.5
    scene = scene_with(tmp_path, (cut, back), [name for name, _ in LINKS])
    result = await broadcast(tmp_path, scene, 7, "--deadline", f"{deadline}s")

    # What came out is whole datagrams in their order. Matching from the end gives each its time.
    earlier, came = reversed(result.sent), []
    for _, datagram in reversed(result.received):
        came.append(next(time for time, data in earlier if data == datagram))
    # These would be older than the deadline, even if a busy agent had read them 0.4 s late.
    stale = {time for time, _ in result.sent if cut < time < back - deadline - 0.4}
    assert stale
    assert not stale.intersection(came)

    # The player's turn comes after the recording's, so a block may pass its deadline in between.
    assert len(joined(result.received)) <= len(result.recording)
    missing = len(joined(result.sent)) - len(result.recording)
    assert result.figures["progress"]["missing"] == missing
    assert f" {missing} bytes missing" in result.receiver_log

    (sent, _), (shown, _) = await decode(result.sent), await decode(result.received)
    assert len(set(sent[math.ceil(back * FPS) :]) & set(shown)) >= GOP
