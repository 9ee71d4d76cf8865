"""The simulator beside real sockets: `python -m benchmarks.realism`.

Each policy sends each scene's video once in virtual time, and once from a real agent through the
emulated relays to a real receiver, all in this process. That takes under two minutes, and needs a
free core: the last column is the share of the time for which the process waited for one.

With `--stop-clock` the sockets are as real, but time stands still whenever the process has work to
do. That shows what differs besides the cost of computing, and works on a busy machine.
"""

import argparse
import math
import time
from collections.abc import Generator
from pathlib import Path

import trio
from trio.testing import MockClock

from anabranch.agent.policies import load_policy
from anabranch.agent.settings import TransportName
from anabranch.agent.status import Latency
from anabranch.emulator import Scene
from anabranch.emulator.kit.script import RunningUpload
from anabranch.emulator.kit.socket_uploads import SocketUpload, socket_upload
from anabranch.emulator.kit.uploads import prepare_upload, simulated_upload
from anabranch.emulator.simulation.replication import draw_batches
from anabranch.emulator.simulation.simulator import prepare_scene
from benchmarks.awake import cores_awake

SCENES = ("steady", "cut", "jitter", "fades")  # two clean and two rough
POLICIES = ("auto", "adaptive", "ecf")
DURATION = 7.0  # seconds of video: it passes the start of `cut`'s silence
OPENING_RATE = 0.05  # of real time, while paths connect: delays would spoil their first figures
QUIET = 1e-4  # real seconds with nothing to do, after which a stopped clock jumps to the next timer


def starved() -> float:
    """Seconds for which this thread has been ready to run with no core; 0 if Linux does not say."""
    try:
        return int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    except OSError:
        return 0.0


def with_clock_stopped(policy: str, scene: Scene, transport: TransportName) -> Latency:
    """The clock must run while the upload opens and closes, since both wait for threads."""
    clock = MockClock(rate=OPENING_RATE)

    def stop(upload: RunningUpload) -> Generator[float, None, None]:
        clock.rate, clock.autojump_threshold = 0, QUIET
        yield draw_batches(scene, scene.seed)[-1][0]
        clock.rate, clock.autojump_threshold = 1, math.inf

    upload = SocketUpload(*prepare_upload(scene, None, None), load_policy(policy))
    status, _ = trio.run(upload.run, stop, True, transport, clock=clock)
    return status.latency


def compare(name: str, policy: str, options: argparse.Namespace) -> str:
    scene, transport = prepare_scene(name, duration=options.seconds), options.transport
    virtual = simulated_upload(policy, scene, transport=transport).latency
    began, waited = time.monotonic(), starved()
    if options.stop_clock:
        real = with_clock_stopped(policy, scene, transport)
    else:
        real = socket_upload(policy, scene, transport=transport).latency
    share = (starved() - waited) / (time.monotonic() - began)
    times = (virtual.mean, real.mean, virtual.p99, real.p99)
    ours, theirs, *tails = (f"{each * 1e3:.0f}" for each in times)
    cells = (f"`{name}`", f"`{policy}`", ours, theirs, f"{real.mean / virtual.mean:.2f}", *tails)
    return f"| {' | '.join(cells)} | {share:.0%} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.realism", description=__doc__)
    parser.add_argument("--only", nargs="+", default=SCENES, metavar="SCENE")
    parser.add_argument("--policies", nargs="+", default=POLICIES, metavar="POLICY")
    parser.add_argument("--seconds", type=float, default=DURATION, help="of video")
    parser.add_argument("--transport", default="auto", choices=("auto", "udp", "tcp"))
    parser.add_argument("--stop-clock", action="store_true", help="let computing take no time")
    options = parser.parse_args()
    headings = ["scene", "policy", "mean, simulated", "mean, sockets", "ratio"]
    headings += ["p99, simulated", "p99, sockets", "waiting for a core"]
    print(f"| {' | '.join(headings)} |\n|{' --- |' * len(headings)}")
    with cores_awake():
        for name in options.only:
            for policy in options.policies:
                print(compare(name, policy, options), flush=True)


if __name__ == "__main__":
    main()
