import random

import pytest
import trio
import trio.testing
from pytest import approx

from anabranch.address import Address
from anabranch.emulator.relays.bottleneck import IN_FLIGHT, Bottleneck
from anabranch.emulator.relays.delay_line import Clock
from anabranch.emulator.relays.server import open_emulator
from anabranch.emulator.relays.timing import held_link, run_resets
from anabranch.errors import AnabranchError
from anabranch.listen import bound_address, listen
from tests.support.links import link_of, scene_of

SILENCE = 'faults = [{ kind = "silence", at = "1s", until = "3s" }]'
LOOPBACK = Address("127.0.0.1", 0)


class LateClock(Clock):
    """Every timer fires 3 ms late, as on a busy machine."""

    async def sleep_until(self, time):
        if time > self.now():
            await super().sleep_until(time + 0.003)


@pytest.fixture
def relay(nursery):
    """Makes a link, as a function that opens a connection over it."""

    def relay(text, clock=Clock):
        link, running = link_of(text), clock()
        bottleneck = Bottleneck(link, running)
        nursery.start_soon(run_resets, link, running)

        async def connect():
            (client, near), (far, server) = (trio.testing.lockstep_stream_pair() for _ in "ab")
            dialled = trio.Event()

            async def dial():
                dialled.set()
                return far

            nursery.start_soon(bottleneck.carry, near, dial)
            await dialled.wait()
            return client, server

        return connect

    return relay


async def transfer(source, sink, data):
    """The time and size of each arrival."""
    arrivals, received = [], bytearray()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(source.send_all, data)
        while len(received) < len(data):
            block = await sink.receive_some()
            assert block
            received += block
            arrivals.append((trio.current_time(), len(block)))
    assert received == data
    return arrivals


@pytest.mark.parametrize("buffer", ["1500B", "1MB"])
@pytest.mark.parametrize("rate", [100e3, 3e6, 100e6])
async def test_the_rate_holds_whatever_the_delay_the_buffer_and_the_timers(
    relay, autojump_clock, rate, buffer
):
    connect = relay(f'rate = "{rate}bit/s"\ndelay = "200ms"\nbuffer = "{buffer}"', LateClock)
    client, server = await connect()
    start = trio.current_time()
    arrivals = await transfer(client, server, bytes(int(rate / 8 / 2)))
    assert arrivals[-1][0] - start - 0.2 == approx(0.5, rel=0.01)


async def test_each_way_has_its_own_delay(relay, autojump_clock):
    client, server = await relay('rate = "1kB/s"\ndelay = "30ms"\ndelay_back = "10ms"')()
    start = trio.current_time()
    assert (await transfer(client, server, b"12345"))[0][0] - start == approx(0.035)
    assert (await transfer(server, client, bytes(9000)))[-1][0] - start == approx(0.045)


async def test_connections_share_the_link_evenly(relay, autojump_clock):
    connect, ends = relay('rate = "1MB/s"\nbuffer = "30kB"'), []

    async def upload():
        ends.append((await transfer(*await connect(), bytes(500_000)))[-1][0])

    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(upload)
    assert ends == approx([1.5] * 3, rel=0.06)


async def test_a_full_buffer_makes_the_sender_wait(relay, autojump_clock):
    client, server = await relay('rate = "10kB/s"\nbuffer = "20kB"')()
    await client.send_all(bytes(50_000))
    assert trio.current_time() == approx(3, abs=0.3)
    await server.aclose()


async def test_a_receiver_that_stops_reading_stops_the_sender(relay, autojump_clock):
    client, _server = await relay('rate = "100MB/s"')()
    with trio.move_on_after(60) as waited:
        await client.send_all(bytes(2 * IN_FLIGHT))
    assert waited.cancelled_caught


async def test_nothing_passes_in_a_silence_and_nothing_is_lost(relay, autojump_clock):
    client, server = await relay(f'rate = "100kB/s"\ndelay = "50ms"\n{SILENCE}')()
    data = random.Random(1).randbytes(200_000)
    arrivals = await transfer(client, server, data)
    assert not [time for time, _ in arrivals if 1 <= time < 3]
    assert arrivals[-1][0] == approx(0.05 + 2 + 2 + 0.05)


async def test_replies_closes_and_new_connections_wait_out_a_silence(relay, autojump_clock):
    connect, times = relay(f'rate = "1MB/s"\n{SILENCE}'), []
    client, server = await connect()
    await trio.sleep(1.5)

    async def timed(action, *arguments):
        await action(*arguments)
        times.append(trio.current_time())

    async with trio.open_nursery() as nursery:
        await client.send_eof()
        nursery.start_soon(timed, server.receive_some)
        nursery.start_soon(timed, transfer, server, client, b"reply")
        nursery.start_soon(timed, connect)
    assert times == approx([3, 3, 3])


async def test_a_reset_ends_open_connections_and_spares_later_ones(relay, autojump_clock):
    connect = relay('rate = "1MB/s"\nfaults = [{ kind = "reset", at = "2s" }]')
    client, server = await connect()
    assert [await client.receive_some(), await server.receive_some()] == [b"", b""]
    assert trio.current_time() == approx(2)
    await transfer(*await connect(), b"again")


async def test_a_reset_in_a_silence_is_not_heard_until_it_ends(relay, autojump_clock):
    client, _ = await relay(
        'rate = "1MB/s"\n' + SILENCE[:-1] + ', { kind = "reset", at = "2s" }]'
    )()
    await client.receive_some()
    assert trio.current_time() == approx(3)


async def test_a_held_scene_begins_at_its_release_and_bytes_keep_their_time(
    nursery, autojump_clock
):
    clock = Clock(held=True)
    link = held_link(scene_of(f'rate = "1MB/s"\ndelay = "400ms"\n{SILENCE}').links[0], 0, clock)
    (client, near), (far, server) = (trio.testing.lockstep_stream_pair() for _ in "ab")

    async def dial():
        return far

    nursery.start_soon(Bottleneck(link, clock).carry, near, dial)
    await trio.sleep_until(1.5)
    await client.send_all(b"x")
    await trio.sleep(0.1)
    clock.release()
    await server.receive_some()
    assert trio.current_time() == approx(1.9, abs=1e-3)
    await clock.sleep_until(1.0)
    assert (await transfer(client, server, b"x"))[0][0] == approx(1.6 + 3.4, abs=1e-3)


async def echo(stream):
    async for block in stream:
        await stream.send_all(block)
    await stream.send_eof()


async def test_any_tcp_program_works_over_every_link_and_can_half_close(nursery):
    listeners = await listen(LOOPBACK)
    await nursery.start(trio.serve_listeners, echo, listeners)
    scene = scene_of('rate = "1Gbit/s"', 'rate = "100Mbit/s"\nservice = "exponential"')
    async with open_emulator(scene, str(bound_address(listeners[0]))) as emulator:
        assert emulator.paths == [f"via:127.0.0.1:{each.port}" for each in emulator.addresses]
        for address in emulator.addresses:
            data = random.Random(address.port).randbytes(300_000)
            async with await trio.open_tcp_stream(*address) as stream:
                await stream.send_all(data)
                await stream.send_eof()
                assert b"".join([block async for block in stream]) == data


async def test_an_absent_receiver_resets_the_connection_and_is_named(caplog):
    with trio.socket.socket() as closed:
        await closed.bind(LOOPBACK)
        to = Address(*closed.getsockname())
        async with open_emulator(scene_of('rate = "1Mbit/s"'), to) as emulator:
            with pytest.raises((trio.BrokenResourceError, OSError)):
                async with await trio.open_tcp_stream(*emulator.addresses[0]) as stream:
                    await stream.receive_some()
    assert f"cannot reach {to}: connection refused" in caplog.text


async def test_a_port_in_use_is_named():
    async with (await listen(LOOPBACK))[0] as taken:
        with pytest.raises(AnabranchError, match="already in use"):
            async with open_emulator(
                scene_of('rate = "1Mbit/s"'), Address("127.0.0.1", 9), first=bound_address(taken)
            ):
                pass


async def test_a_lost_packet_stalls_its_stream_and_loses_no_byte(relay, autojump_clock):
    client, server = await relay('rate = "1MB/s"\ndelay = "100ms"\nloss = 0.05')()
    arrivals = await transfer(client, server, random.Random(1).randbytes(300_000))
    assert max(size for _, size in arrivals) > 50_000  # what waited behind a loss comes at once


async def test_the_way_back_keeps_to_its_own_rate(relay, autojump_clock):
    client, server = await relay('rate = "1MB/s"\nback.rate = "10kB/s"')()
    assert (await transfer(server, client, bytes(200_000)))[-1][0] == approx(20)
