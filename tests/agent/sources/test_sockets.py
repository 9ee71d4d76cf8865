"""Live sources on real descriptors. Every socket is on loopback."""

import contextlib
import logging
import os
import re
import socket
import sys

import pytest
import trio
import trio.testing

from anabranch.agent.sources import datagrams, streams
from anabranch.agent.sources.backlog import MemoryBacklog
from anabranch.agent.sources.choose import Handling, open_feeder
from anabranch.errors import AnabranchError
from anabranch.records import Block
from tests.support.carrier import FakeCarrier

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


async def until(condition):
    with trio.fail_after(60):
        while not condition():
            await trio.sleep(0.005)


@contextlib.asynccontextmanager
async def feeding(source, **handling):
    carrier = FakeCarrier(sync_every=100)
    async with open_feeder([source], Handling("live", **handling)) as feeder:  # noqa: SIM117
        async with trio.open_nursery() as nursery:
            nursery.start_soon(feeder.feed, carrier)
            yield carrier
            feeder.reading.cancel()


@pytest.fixture
def port(caplog):
    caplog.set_level(logging.INFO)
    return lambda: int(re.search(r"reading \S+:(\d+)", caplog.text)[1])


@pytest.fixture
def udp():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        yield sock


@pytest.fixture
def bound():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.setblocking(False)
        yield sock


def lengths(carrier):
    return [length for block in carrier.records(Block) for length, _ in block.datagrams]


async def test_datagrams_keep_their_boundaries_and_a_burst_is_batched(port, udp):
    sent = [bytes([n]) * size for n, size in enumerate([1316, 0, 1, 9000, 188, 0])]
    async with feeding("udp://127.0.0.1:0") as carrier:
        for datagram in sent:
            udp.sendto(datagram, ("127.0.0.1", port()))
        await until(lambda: len(lengths(carrier)) == len(sent))
    assert lengths(carrier) == [*map(len, sent)]
    assert carrier.payload == b"".join(sent)
    assert len(carrier.records(Block)) < len(sent)


async def test_a_lone_datagram_waits_under_two_milliseconds(mock_clock, udp, bound):
    backlog = MemoryBacklog()
    udp.sendto(b"x", bound.getsockname())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(datagrams.UdpSource(bound).run, backlog)
        await trio.testing.wait_all_tasks_blocked(0.05)
        mock_clock.jump(0.001)  # a real timer may take one more
        await trio.testing.wait_all_tasks_blocked()
        assert backlog.end == 1
        nursery.cancel_scope.cancel()


@linux
async def test_a_multicast_group_is_joined(port, udp):
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
    async with feeding("udp://@239.255.7.7:0,iface=lo") as carrier:
        udp.sendto(b"to all", ("239.255.7.7", port()))
        await until(lambda: carrier.payload == b"to all")


async def test_datagrams_that_find_the_queue_full_are_counted(udp, bound):
    backlog = MemoryBacklog(limit=1)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(datagrams.UdpSource(bound).run, backlog)
        for count in (1, 2, 3):
            udp.sendto(bytes(100), bound.getsockname())
            await until(lambda count=count: backlog.end == 100 * count)
        nursery.cancel_scope.cancel()
    assert (backlog.queued, backlog.dropped) == (100, 200)


@linux
async def test_datagrams_that_the_kernel_drops_are_counted(udp, bound, caplog):
    backlog, source = MemoryBacklog(), datagrams.UdpSource(bound)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    for _ in range(100):
        udp.sendto(bytes(1000), bound.getsockname())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(source.run, backlog)
        await until(lambda: backlog.end == 100_000)
        nursery.cancel_scope.cancel()
    assert backlog.dropped == 100_000 - backlog.queued > 50_000
    assert f"{backlog.dropped // 1000} datagrams overflowed" in caplog.text


async def test_a_port_in_use_is_named(bound):
    with pytest.raises(AnabranchError, match=r"cannot listen on 127.0.0.1:\d+: address already"):
        async with feeding(f"udp://127.0.0.1:{bound.getsockname()[1]}"):
            pass


async def test_encoders_that_restart_or_hang_continue_one_stream(port, monkeypatch):
    monkeypatch.setattr(streams, "QUIET", 0.02)
    async with feeding("tcp://127.0.0.1:0") as carrier:
        with socket.create_connection(("127.0.0.1", port())) as closes:
            closes.sendall(b"one ")
        await until(lambda: carrier.payload == b"one ")
        with socket.create_connection(("127.0.0.1", port())) as hangs:
            hangs.sendall(b"two ")
            await until(lambda: carrier.payload == b"one two ")
            with socket.create_connection(("127.0.0.1", port())) as third:
                third.sendall(b"three")
                await until(lambda: carrier.payload == b"one two three")
    assert carrier.done == ["live"]


@linux
async def test_a_named_pipe_is_live_and_under_a_deadline_is_cut_between_packets(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    data = (b"\x47" + bytes(187)) * 3
    async with feeding(str(tmp_path / "pipe"), deadline=600.0) as carrier:
        await trio.sleep(0.02)  # the absence of a writer is not the end
        with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
            pipe.write(data[:200])
            await until(lambda: carrier.payload == data[:188])
            pipe.write(data[200:400])
        await until(lambda: carrier.done)
    assert [block.offset for block in carrier.records(Block)] == [0, 188, 376]
    assert carrier.payload == data[:400]


@linux
async def test_a_key_frame_is_one_read_and_the_pipe_keeps_its_mode():
    reader, writer = os.pipe()
    source = streams.Descriptor(reader)
    os.set_blocking(writer, False)
    assert os.write(writer, bytes(200_000)) == 200_000
    assert len(await source.read()) == 200_000
    assert os.get_blocking(reader)
    os.close(reader)
    os.close(writer)


@linux
async def test_a_terminal_gives_each_line():
    keyboard, terminal = os.openpty()
    source = streams.Descriptor(terminal)
    os.write(keyboard, b"typed\n\x04")
    assert [await source.read(), await source.read()] == [b"typed\n", b""]
    os.close(keyboard)
    os.close(terminal)
