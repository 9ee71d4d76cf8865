"""How closely the emulator keeps to a config: `python -m benchmarks.emulator_accuracy`.

Measures the rate through a TCP relay and, as root, the delay that packet-level mode adds.
"""

import contextlib
import select
import socket
import struct
import time

import numpy as np
import trio

from anabranch.address import Address
from anabranch.config import Duration, Rate
from anabranch.emulator.packet_level.forwarder import punctual
from anabranch.emulator.packet_level.namespace import obstacle
from anabranch.emulator.packet_level.network import open_network
from anabranch.emulator.relays.server import open_emulator
from anabranch.emulator.scene import LinkSpec, Scene
from anabranch.listen import bound_address, listen
from anabranch.units import format_rate
from benchmarks.awake import cores_awake

SECONDS = 3.0  # of each measurement
DELAY = 0.02  # seconds each way
RELAY_RATES = (12_500, 125_000, 1_250_000, 12_500_000)  # bytes a second
PACKET_RATES = (250_000, 1_000_000, 2_787_500)  # the benchmark scenes' slow, usual and fastest
LOAD = 0.9  # of the link's rate
PACKET, HEADERS = 1500, 28  # bytes


def _scene(rate: float) -> Scene:
    return Scene(links=(LinkSpec(name="link", rate=Rate(rate), delay=Duration(DELAY)),))


async def relay_rate(rate: float) -> float:
    """Bytes a second that arrive through a relay which is offered more than it can carry."""

    async def flood(stream: trio.SocketStream) -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            while True:
                await stream.send_all(bytes(1 << 16))

    async with (
        (await listen(Address("127.0.0.1", 0)))[0] as listener,
        open_emulator(_scene(rate), bound_address(listener)) as emulator,
        await trio.open_tcp_stream(*emulator.addresses[0]) as client,
        await listener.accept() as server,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(flood, client)
        await server.receive_some(1 << 20)
        start, received = time.monotonic(), 0
        while (elapsed := time.monotonic() - start) < SECONDS:
            received += len(await server.receive_some(1 << 20))
        nursery.cancel_scope.cancel()
    return received / elapsed


def added_delays(rate: float) -> list[float]:
    """Seconds by which each datagram of a paced stream is later than an ideal link would be."""
    with open_network(_scene(rate)) as network, punctual(), contextlib.ExitStack() as stack:
        with network.receiver.entered():
            server = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        with network.sender.entered():
            client = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        server.bind((network.address, 0))
        client.connect(server.getsockname())
        added, free = [], 0.0
        due = start = time.monotonic()
        while (now := time.monotonic()) < start + SECONDS:
            if now >= due:
                free = max(free, now) + PACKET / rate
                client.send(struct.pack("d", free + DELAY).ljust(PACKET - HEADERS))
                due = max(due + PACKET / rate / LOAD, now - DELAY)
            elif select.select([server], [], [], due - now)[0]:
                (ideal,) = struct.unpack_from("d", server.recv(PACKET))
                added.append(time.monotonic() - ideal)
        return added


def main() -> None:
    for rate in RELAY_RATES:
        error = trio.run(relay_rate, rate) / rate - 1
        print(f"TCP relay at {format_rate(rate)}: off by {error:+.2%}")
    if why := obstacle():
        print(f"Packet-level mode is left out: {why}")
        return
    for rate in PACKET_RATES:
        p50, p99 = np.percentile(added_delays(rate), [50, 99]) * 1000
        print(f"Packet level at {format_rate(rate)}: adds {p50:.2f} ms, and {p99:.2f} ms at p99")


if __name__ == "__main__":
    with cores_awake():
        main()
