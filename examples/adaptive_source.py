"""A camera whose bitrate follows the agent's advice: python examples/adaptive_source.py TICKET"""

import argparse
import os
from collections.abc import Callable

import trio

from anabranch.agent import Stream, open_stream

FPS = 30
KEYFRAME_EVERY, KEYFRAME_FACTOR = 60, 6  # one frame in 60 is six times the size of the others
LEAST, MOST = 300e3 / 8, 20e6 / 8  # bytes a second: the encoder's range


def advised(stream: Stream) -> float:
    return min(max(stream.status().advised_rate, LEAST), MOST)


def encode(number: int, rate: float) -> bytes:
    """In place of an encoder: noise, the size of frame `number` at `rate` bytes a second."""
    usual = rate / FPS / (1 + (KEYFRAME_FACTOR - 1) / KEYFRAME_EVERY)
    return os.urandom(round(usual if number % KEYFRAME_EVERY else usual * KEYFRAME_FACTOR))


async def film(stream: Stream, seconds: float, rate: Callable[[Stream], float] = advised) -> None:
    began = trio.current_time()
    for number in range(round(seconds * FPS)):
        await trio.sleep_until(began + number / FPS)
        await stream.write(encode(number, rate(stream)))


async def report(stream: Stream) -> None:
    while True:
        await trio.sleep(1)
        latency = stream.status().recent_latency
        print(f"{advised(stream) * 8 / 1e6:5.2f} Mbit/s, latency {latency * 1000:4.0f} ms")


async def main(ticket: str, paths: list[str], seconds: float) -> None:
    async with open_stream(to=ticket, paths=paths) as stream, trio.open_nursery() as nursery:
        nursery.start_soon(report, stream)
        await film(stream, seconds)
        nursery.cancel_scope.cancel()
    print(f"{stream.status().progress.stored} bytes confirmed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ticket", help="the ticket, or @FILE")
    parser.add_argument("--path", action="append", default=[], help="as for `anabranch send`")
    parser.add_argument("--seconds", type=float, default=30)
    arguments = parser.parse_args()
    trio.run(main, arguments.ticket, arguments.path, arguments.seconds)
