"""Frames of a steady stream, written into one process and checked as they leave another."""

import contextlib
import random
import statistics
import threading
import time
from collections.abc import Iterator, Sequence
from typing import IO

from benchmarks.rig import Process

FPS = 30


def film(sender: Process, receiver: Process, rate: float, seconds: float) -> Iterator[float]:
    """Yield each frame's latency. `rate` is in bytes a second. The pipe is left open."""
    assert sender.stdin and receiver.stdout
    size, count = round(rate / FPS), round(seconds * FPS)
    sender.stdin.write(b"!")  # the clock starts once both ends are up
    sender.stdin.flush()
    if receiver.stdout.read(1) != b"!":
        raise RuntimeError(f"nothing arrived:\n{sender.messages}{receiver.messages}")
    start = time.monotonic()
    writing = (sender.stdin, _frames(size, count), start)
    threading.Thread(target=_write, args=writing, daemon=True).start()
    for number, frame in enumerate(_frames(size, count)):
        if receiver.stdout.read(size) != frame:
            raise RuntimeError(f"frame {number} is wrong:\n{sender.messages}{receiver.messages}")
        yield time.monotonic() - (start + number / FPS)


def percentiles(latencies: Sequence[float]) -> tuple[float, float]:
    """The median and the 99th percentile."""
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return cuts[49], cuts[98]


def _frames(size: int, count: int) -> Iterator[bytes]:
    chance = random.Random(0)
    return (chance.randbytes(size) for _ in range(count))


def _write(pipe: IO[bytes], frames: Iterator[bytes], start: float) -> None:
    with contextlib.suppress(BrokenPipeError, ValueError):  # the reader will say what is missing
        for number, frame in enumerate(frames):
            time.sleep(max(0, start + number / FPS - time.monotonic()))
            pipe.write(frame)
            pipe.flush()
