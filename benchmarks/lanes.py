"""What a file or a backlog in the background costs a live stream, and how much it gets itself.

python -m benchmarks.lanes --traces DIR

Each scene's video is sent three times over the same stretch of its links, with a deadline and a
spool: alone, beside a file, and with a backlog in the spool. Latency is from a frame's time until a
player has its last byte. Spare capacity is what the links could carry, less the video.
Both ends and the links share one process, so it needs a core to itself: see the last column.
"""

import argparse
import bisect
import itertools
import math
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import trio

from anabranch.agent import open_send
from anabranch.agent.sources.backlog import MAX_PIECE
from anabranch.agent.sources.choose import Handling, open_live
from anabranch.emulator import Scene, load_scene
from anabranch.emulator.relays.server import Emulator, open_emulator
from anabranch.emulator.workload import Video
from anabranch.errors import ConfigError
from anabranch.receiver import Receiver, open_receiver
from anabranch.receiver.sinks.base import Description, Piece, Sink, Writer
from benchmarks.awake import cores_awake
from benchmarks.camera import percentiles

BESIDE = ("nothing", "a file", "a backlog")
COLUMNS = ["scene", "beside it", "p50, ms", "p99, ms", "p99 / alone", "Mbit/s", "of spare"]
COLUMNS += ["targets", "CPU"]
MOST_SLOWDOWN, LEAST_SHARE = 1.2, 0.7  # the targets: of the p99 alone, and of the spare capacity
DEADLINE = 5.0  # seconds: so long that a slow frame is timed, not skipped
START = 1.0  # seconds into the scene at which the video begins, with the paths connected
WARM_UP = 2.0  # seconds of video that are not counted


class Stopwatch(Sink):
    """A player that notes how far the stream had come, and when."""

    label, player = "stopwatch", True

    def __init__(self) -> None:
        self.ends: list[int] = []
        self.times: list[float] = []

    async def open(self, upload: Description) -> Writer:
        return _Lap(upload, self)

    def time_of(self, offset: int) -> float:
        index = bisect.bisect_left(self.ends, offset)
        return self.times[index] if index < len(self.times) else math.inf


class _Lap(Writer):
    def __init__(self, upload: Description, watch: Stopwatch) -> None:
        super().__init__(upload)
        self._watch = watch

    async def write(self, pieces: Sequence[Piece]) -> None:
        if self.upload.live:
            self._watch.ends.append(pieces[-1].end)
            self._watch.times.append(trio.current_time())


@dataclass(frozen=True)
class LaneFigures:
    p50: float
    p99: float
    background: float  # bytes a second
    spare: float


async def measure(scene: Scene, beside: str, seconds: float, folder: Path) -> LaneFigures:
    if not isinstance(scene.workload, Video):
        raise ConfigError("this needs a scene whose workload is a video")
    end = WARM_UP + seconds
    frames = list(itertools.takewhile(lambda f: f[0] < end, scene.workload.batches(scene.seed)))
    if frames[-1][0] < end - 1:
        raise ConfigError(f"the scene's video is shorter than {end:g} s: lower --seconds")
    watch, (source, camera) = Stopwatch(), os.pipe()
    async with open_receiver(folder / "out", watch, listen="127.0.0.1:0", state=folder) as receiver:
        ticket = await receiver.make_ticket(addresses=[str(receiver.addresses[0])])
        async with open_emulator(scene, receiver.addresses[0]) as emulator:
            size = round(_capacity(emulator, 0, START + end))  # more than can ever be carried
        files, before = await _prepare(beside, size, folder)
        with trio.CancelScope() as scope:
            async with (
                open_emulator(scene, receiver.addresses[0]) as emulator,
                open_send(
                    f"/dev/fd/{source}",
                    *files,
                    to=ticket,
                    paths=emulator.paths,
                    state=folder / "agent",
                    name="live",
                    deadline=DEADLINE,
                    spool=folder / "spool",
                ),
                trio.lowlevel.FdStream(camera) as pipe,
            ):
                await emulator.clock.sleep_until(START)
                began, offset, due, carried = trio.current_time(), before, [], []
                for at, length in frames:
                    await trio.sleep_until(began + at)
                    await pipe.send_all(bytes(length))
                    offset += length
                    if at >= WARM_UP:
                        due.append((began + at, offset))
                        carried.append(_background(receiver))
                with trio.move_on_after(DEADLINE):
                    while watch.time_of(offset) == math.inf:
                        await trio.sleep(0.02)
                scope.cancel()
    os.close(source)
    first, last = due[0][0] - began, due[-1][0] - began
    spare = _capacity(emulator, START + first, START + last) - (due[-1][1] - due[0][1])
    latencies = [min(DEADLINE, watch.time_of(offset) - at) for at, offset in due]
    moved = 0 if beside == "nothing" else carried[-1][beside] - carried[0][beside]
    return LaneFigures(*percentiles(latencies), moved / (last - first), spare / (last - first))


async def _prepare(beside: str, size: int, folder: Path) -> tuple[list[Path], int]:
    """The files to send, and the bytes of the stream that are in the spool already."""
    if beside == "a file":
        (folder / "file").write_bytes(bytes(size))
        return [folder / "file"], 0
    if beside == "nothing":
        return [], 0
    async with open_live("stream", Handling("live", spool=folder / "spool")) as earlier:
        while earlier.backlog.end < size:
            earlier.backlog.add(bytes(MAX_PIECE // 16), trio.current_time())
    return [], earlier.backlog.end


def _background(receiver: Receiver) -> dict[str, int]:
    """Counts that rise by each byte that the background lane delivers."""
    uploads = [upload for send in receiver.status().sends for upload in send.uploads]
    return {
        "a file": sum(upload.bytes for upload in uploads if upload.kind == "file"),
        "a backlog": -sum(upload.unfilled for upload in uploads),
    }


def _capacity(emulator: Emulator, start: float, end: float) -> float:
    curves = [link.capacity for link in emulator.links]
    return sum(curve.carried(end) - curve.carried(start) for curve in curves)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=Path, metavar="DIR", help="the folder of public traces")
    parser.add_argument("--scene", action="append", help="repeatable; default: steady and lte")
    parser.add_argument("--seconds", type=float, default=14, help="that each run counts")
    arguments = parser.parse_args()
    names = arguments.scene or ["steady", "lte"]
    scenes = {name: load_scene(name, traces=arguments.traces) for name in names}
    print("|", " | ".join(COLUMNS), "|\n" + "| --- " * len(COLUMNS) + "|")
    for name, scene in scenes.items():
        for beside in BESIDE:
            wall, cpu = time.monotonic(), time.process_time()
            with tempfile.TemporaryDirectory(prefix="anabranch-") as folder:
                run = trio.run(measure, scene, beside, arguments.seconds, Path(folder))
            cells = [name, beside, f"{run.p50 * 1000:.0f}", f"{run.p99 * 1000:.0f}"]
            if beside == "nothing":
                alone, cells = run, [*cells, "", "", "", ""]
            else:
                slowdown, share = run.p99 / alone.p99, run.background / run.spare
                met = slowdown <= MOST_SLOWDOWN and share >= LEAST_SHARE
                cells += f"{slowdown:.2f}", f"{run.background * 8 / 1e6:.1f}", f"{share:.0%}"
                cells.append("met" if met else "missed")
            cells.append(f"{(time.process_time() - cpu) / (time.monotonic() - wall):.0%}")
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    try:
        with cores_awake():
            main()
    except ConfigError as error:
        sys.exit(str(error))
