"""Whether `fit` finds a known link from a log taken on a busy host: `python -m benchmarks.fit`.

Each scene is recorded with real `send`, `emulate` and `receive` processes, a few at once,
while other processes spin on every core. The log is fitted as a user would fit it. Then the true
links and the fitted ones are simulated under the same workload, and their mean latencies compared.
"""

import argparse
import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from anabranch.agent.driver.chunklog import read_log
from anabranch.agent.sources.backlog import MEMORY
from anabranch.config import Rate
from anabranch.emulator import load_scene, simulate
from anabranch.emulator.links.link import Link
from anabranch.emulator.scene import LinkSpec, Scene
from anabranch.emulator.workload import File
from benchmarks.rig import ANABRANCH, open_rig

TOLERANCE = 0.15  # of the true mean latency
RATE_TOLERANCE = 0.10  # of a steady link's rate
REPLICATIONS, REPLAY = 4, 150.0  # and seconds of each: the comparison's own error is a few percent
SETTLE = 2.0  # seconds for the handshakes, before the workload begins
MBIT = 125_000  # bytes a second

_TWO = """markov = { step = "100ms", rates = ["2Mbit/s", "8Mbit/s"], transitions = [
    [0.9, 0.1], [0.1, 0.9]] }"""
_THREE = """markov = { step = "100ms", rates = ["2Mbit/s", "6Mbit/s", "18Mbit/s"], transitions = [
    [0.88, 0.08, 0.04], [0.05, 0.9, 0.05], [0.03, 0.07, 0.9]] }"""
_DIPS = """markov = { step = "100ms", rates = ["1.5Mbit/s", "10Mbit/s"], transitions = [
    [0.8, 0.2], [0.04, 0.96]] }"""
_TUNNELS = """markov = { step = "100ms", rates = ["0Mbit/s", "6Mbit/s"], transitions = [
    [0.8, 0.2], [0.02, 0.98]] }"""
_RANDOM = '\nservice = "exponential"'


def _video(mbits: float) -> str:
    return f'kind = "video"\nrate = "{mbits}Mbit/s"\nduration = "{{seconds}}s"'


_EVEN = 'kind = "intermittent"\nevery = "50ms"\npackets = 7\nduration = "{seconds}s"'
_FILE = 'kind = "file"\nsize = "{megabytes}MB"'
_STEADY = 'rate = "4Mbit/s"'

# The speed of each link, and the workload.
SCENES: dict[str, tuple[list[str], str]] = {
    "steady": ([_STEADY], _video(2)),
    "steady-light": ([_STEADY], _video(0.5)),
    "steady-even": ([_STEADY], _EVEN),
    "steady-file": ([_STEADY], _FILE),
    "steady-random": ([_STEADY + _RANDOM], _video(2)),
    "steady-fast": (['rate = "30Mbit/s"'], _video(6)),
    "two": ([_TWO], _video(1.5)),
    "two-even": ([_TWO], _EVEN),
    "two-file": ([_TWO], _FILE),
    "two-random": ([_TWO + _RANDOM], _video(1.5)),
    "dips": ([_DIPS], _video(1.2)),
    "tunnels": ([_TUNNELS], _video(1.5)),
    "three": ([_THREE], _video(1.5)),
    "pair": ([_STEADY, _TWO], _video(4)),
}


def write_scene(name: str, seconds: float, seed: int, udp: bool, file: Path) -> None:
    speeds, workload = SCENES[name]
    common = f'delay = "10ms"\nudp = {json.dumps(udp)}'
    links = [f'[[links]]\nname = "{i}"\n{common}\n{each}\n' for i, each in enumerate(speeds)]
    workload = workload.format(seconds=seconds, megabytes=seconds * 4 * MBIT / 1e6)
    file.write_text("\n".join([f"seed = {seed}", *links, "[workload]", workload]))


def record(config: Path, log: Path) -> None:
    scene = load_scene(config)
    assert scene.workload
    with tempfile.TemporaryDirectory() as folder, open_rig(Path(folder)) as rig:
        rig.receive()
        draft = Path(folder, "log")
        agent = rig.send("-", "--log", draft, paths=rig.emulate(config))
        assert agent.stdin
        agent.wait_until(draft.exists)
        time.sleep(SETTLE)
        began = time.monotonic()
        for due, size in scene.workload.batches(scene.seed):
            time.sleep(max(began + due - time.monotonic(), 0))
            agent.stdin.write(bytes(size))
            agent.stdin.flush()
        agent.stdin.close()
        agent.succeed(MEMORY / MBIT)  # a file is still in the agent's queue
        shutil.move(draft, log)


@contextlib.contextmanager
def spinning(count: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: pass"]))
            stack.callback(spinner.kill)
        yield


def mean_latency(scene: Scene) -> float:
    duration = None if isinstance(scene.workload, File) else REPLAY
    return simulate(scene, "auto", replications=REPLICATIONS, duration=duration)[
        "auto"
    ].latency.mean


def as_it_ran(link: LinkSpec, scene: Scene, seconds: float) -> LinkSpec:
    """The true link with the chances of moving that it happened to show while it was recorded.

    No fit can do better than this, so its distance from the truth is the luck of a short record.
    """
    if not (markov := link.markov):
        return link
    capacity = Link(link, scene.seed).capacity
    times = np.arange(markov.step / 2, seconds, markov.step) + SETTLE
    states = [markov.rates.index(Rate(capacity.rate(time))) for time in times.tolist()]
    moves = np.full((len(markov.rates),) * 2, 1e-6)
    for move in itertools.pairwise([*states, states[0]]):
        moves[move] += 1
    chances = tuple(map(tuple, (moves / moves.sum(axis=1, keepdims=True)).tolist()))
    return replace(link, markov=replace(markov, transitions=chances))


def judge(config: Path, log: Path) -> bool:
    """Print a row of the table, and return whether the fit is good."""
    model = log.with_suffix(".fit.toml")
    command = [*ANABRANCH, "fit", str(log), "--out", str(model), "--force", "--json"]
    report = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    truth = load_scene(config)
    pairs = list(zip(truth.links, load_scene(model).links, strict=True))
    replay = replace(
        truth, links=tuple(replace(got, delay=true.delay, udp=true.udp) for true, got in pairs)
    )
    expected, replayed = mean_latency(truth), mean_latency(replay)
    seconds = max(chunk.time for _, chunk in read_log(log))
    ran = replace(truth, links=tuple(as_it_ran(link, truth, seconds) for link in truth.links))
    possible = expected if ran == truth else mean_latency(ran)
    good = abs(replayed / expected - 1) <= TOLERANCE
    for true, got in pairs:
        good &= len(got.state_rates) == len(true.state_rates)
        if true.rate and got.rate:
            good &= abs(got.rate / true.rate - 1) <= RATE_TOLERANCE
    rates = [
        "; ".join(", ".join(f"{rate / MBIT:.3g}" for rate in link.state_rates) for link in links)
        for links in zip(*pairs, strict=True)
    ]
    errors = "; ".join(f"{path['typical_error']:.0%}" for path in report["paths"])
    print(
        f"| {log.stem} | {rates[0]} | {rates[1]} | {errors} | {expected * 1000:.1f} | "
        f"{possible * 1000:.1f} | "
        f"{replayed * 1000:.1f} ({replayed / expected - 1:+.0%}) | {'yes' if good else 'NO'} |",
        flush=True,
    )
    return good


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", metavar="SCENE", help=f"of {', '.join(SCENES)}")
    parser.add_argument("--seconds", type=float, default=120.0, help="of each recording")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--spinners", type=int, default=os.cpu_count(), help="busy processes")
    parser.add_argument("--tcp", action="store_true", help="block UDP on every link")
    parser.add_argument("--jobs", type=int, default=3, help="scenes recorded at once")
    parser.add_argument("--logs", type=Path, help="keep the logs here, and reuse any that are")
    options = parser.parse_args()
    if unknown := set(options.scenes) - set(SCENES):
        parser.error(f"there is no scene {min(unknown)}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.logs or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        logs = {folder / f"{n}.toml": folder / f"{n}.jsonl" for n in options.scenes or SCENES}
        missing = {config: log for config, log in logs.items() if not log.exists()}
        for config in missing:
            write_scene(config.stem, options.seconds, options.seed, not options.tcp, config)
        with spinning(options.spinners), ThreadPoolExecutor(options.jobs) as threads:
            list(threads.map(record, missing, missing.values()))
        print("| scene | true Mbit/s | fitted | error | true ms | as it ran | replayed | good |")
        print("| --- " * 8 + "|")
        verdicts = [judge(config, log) for config, log in logs.items()]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
