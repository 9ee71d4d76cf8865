"""An H.264 encoder that follows the advised rate, beside ones of fixed rates, on the same links.

sudo python -m benchmarks.encoder --traces DIR

The example's encoder sends with a deadline of 500 ms from one network namespace to a real
`anabranch receive` in another. `shaped` is the kernel's `tbf` on two veth links, and any other
scene is emulated packet by packet.
"""

import argparse
import contextlib
import os
import select
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import msgspec
import trio

from anabranch.address import Address
from anabranch.agent import open_stream
from anabranch.emulator import Scene, load_scene
from anabranch.emulator.links.link import Link
from anabranch.emulator.packet_level.namespace import Namespace, obstacle, open_namespace
from anabranch.emulator.packet_level.network import RECEIVER, open_network
from anabranch.emulator.workload import Video
from anabranch.errors import AnabranchError, ConfigError
from benchmarks.awake import cores_awake
from benchmarks.picture import DEADLINE, Shot, Viewing, view
from benchmarks.rig import ProcessRig
from examples.adaptive_source import film

SHAPED = "shaped"
SHAPED_RATES = 3e6 / 8, 2e6 / 8  # bytes a second
SHAPER = "burst", "16k", "latency", "200ms"
LEAD_IN = 1.0  # seconds for the paths to connect before the first frame
SECONDS = 25.0  # of each run: three in a row, with their starts, stay under two minutes
JOBS = 3  # scenes at once
LEAST_PACE = 0.98  # of real time: an encoder that is short of CPU does not load the links


@dataclass(frozen=True, slots=True)
class Links:
    sender: Namespace
    receiver: Namespace
    paths: list[str]
    start: Callable[[float], None]  # begins the scene at a time on the monotonic clock


@contextlib.contextmanager
def open_links(scene: Scene | None) -> Iterator[Links]:
    """The links of a scene, or with none the shaped ones."""
    if scene:
        with open_network(scene, held=True) as network:
            yield Links(network.sender, network.receiver, network.paths, network.forwarder.start)
        return
    with open_namespace("send") as sender, open_namespace("receive") as receiver:
        receiver.ip(f"address add {RECEIVER}/32 dev lo")
        for scope in ("all", "default"):
            sender.sysctl(f"net.ipv4.conf.{scope}.rp_filter", 0)
        for i, rate in enumerate(SHAPED_RATES):
            sender.ip(f"link add link{i} type veth peer name link{i} netns {receiver.name}")
            for host, side in enumerate((receiver, sender), 1):
                side.ip(f"address add 10.201.{i}.{host}/24 dev link{i}", f"link set link{i} up")
            sender.ip(f"route add default via 10.201.{i}.1 metric {i}")
            tbf = "qdisc", "add", "dev", f"link{i}", "root", "tbf", "rate", f"{rate * 8:.0f}bit"
            subprocess.run(sender.command("tc", *tbf, *SHAPER), check=True)
        paths = [f"iface:link{i}" for i in range(len(SHAPED_RATES))]
        yield Links(sender, receiver, paths, lambda start: None)


def capacity(scene: Scene | None, seconds: float) -> float:
    """Bytes a second that all the links can carry, on average over a run."""
    if not scene:
        return sum(SHAPED_RATES)
    times = [tenth / 10 for tenth in range(round(seconds * 10))]
    links = [Link(spec, scene.seed) for spec in scene.links]
    return sum(statistics.fmean(link.rate(now) for now in times) for link in links)


def measure(scene: Scene | None, seconds: float, rate: float | None) -> Viewing:
    """One run at a fixed `rate`, or with none at the advised one."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="anabranch-")))
        links, rig = (
            stack.enter_context(open_links(scene)),
            ProcessRig(folder, Address(RECEIVER, 7443)),
        )
        receiver = rig.receive("--out", "-", "--once", under=links.receiver.command())
        stack.callback(receiver.end)
        job = _Job(rig.ticket.encode(), links.paths, str(folder), seconds, rate)
        camera = "-m", "benchmarks.encoder", "--camera", msgspec.json.encode(job).decode()
        sender = rig.start(*links.sender.command(sys.executable, *camera))
        stack.callback(sender.end)
        assert sender.stdout and receiver.stdout
        if not (start := sender.stdout.readline()):
            sender.succeed()
        links.start(float(start))
        arrivals = []
        while sender.poll() in (None, 0):
            if select.select([receiver.stdout], [], [], 1.0)[0]:
                if not (data := os.read(receiver.stdout.fileno(), 1 << 20)):
                    break
                arrivals.append((time.monotonic(), data))
        sender.succeed()
        shots = (folder / "shots.json").read_bytes()
        return view(msgspec.json.decode(shots, type=list[Shot]), arrivals)


class _Job(msgspec.Struct):
    """What the process in the sender's namespace does."""

    ticket: str
    paths: list[str]
    folder: str
    seconds: float
    rate: float | None


async def _camera(job: _Job) -> None:
    async with open_stream(
        to=job.ticket, paths=job.paths, state=job.folder, deadline=DEADLINE
    ) as stream:
        print(time.monotonic() + LEAD_IN, flush=True)
        await trio.sleep(LEAD_IN)
        shots = []
        async for frame in film(job.seconds, lambda: job.rate or stream.status().advised_rate):
            shots.append(Shot.of(frame, time.monotonic(), stream.status().advised_rate))
            await stream.write(frame)
    Path(job.folder, "shots.json").write_bytes(msgspec.json.encode(shots))


def compare(name: str, scene: Scene | None, seconds: float) -> list[str]:
    """The table's rows for a scene. Recorded links also get the encoders of fixed rates."""
    runs = {"follows the advice": (follower := measure(scene, seconds, None))}
    if scene and isinstance(scene.workload, Video) and any(link.recording for link in scene.links):
        runs["fixed at the mean advice"] = measure(scene, seconds, follower.advice)
        runs["fixed at the scene's rate"] = measure(scene, seconds, float(scene.workload.rate))
    truth = capacity(scene, seconds)
    return [_row(name, truth, source, viewing) for source, viewing in runs.items()]


def _row(name: str, truth: float, source: str, seen: Viewing) -> str:
    def mbit(rate: float) -> str:
        return f"{rate * 8 / 1e6:.1f}"

    if seen.pace < LEAST_PACE:
        source += f" (INVALID: it ran at {seen.pace:.0%} of real time; try --jobs 1)"
    cells = [name, mbit(truth), source, f"{mbit(seen.advice)} ({mbit(seen.top_advice)})"]
    cells += [mbit(seen.bitrate), f"{seen.p50 * 1000:.0f}", f"{seen.p99 * 1000:.0f}"]
    return f"| {' | '.join(cells)} | {seen.lost:.1%} | {seen.frozen:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=Path, metavar="DIR", help="the folder of public traces")
    parser.add_argument(
        "--scene", action="append", help="repeatable; default: lte, town, shaped and policed"
    )
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of each run")
    parser.add_argument("--jobs", type=int, default=JOBS, help="scenes that run at once")
    parser.add_argument("--camera", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.camera:
        trio.run(_camera, msgspec.json.decode(arguments.camera, type=_Job))
        return
    if why := obstacle():
        raise ConfigError(f"this benchmark cannot run: {why}")
    names = arguments.scene or ["lte", "town", SHAPED, "policed"]
    scenes = [None if n == SHAPED else load_scene(n, traces=arguments.traces) for n in names]
    heads = ["scene", "links, Mbit/s", "encoder", "advice (highest), Mbit/s", "sent, Mbit/s"]
    heads += ["p50, ms", "p99, ms", "frames lost", "frozen, s"]
    print(f"| {' | '.join(heads)} |\n{'| --- ' * len(heads)}|", flush=True)
    with cores_awake(), ProcessPoolExecutor(arguments.jobs) as pool:
        for rows in pool.map(compare, names, scenes, [arguments.seconds] * len(names)):
            print(*rows, sep="\n", flush=True)


if __name__ == "__main__":
    try:
        main()
    except AnabranchError as error:
        sys.exit(str(error))
