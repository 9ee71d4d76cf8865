"""Decides which runs are needed, and makes several at once, a process each."""

import contextlib
import multiprocessing
import signal
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from msgspec.structs import replace

from anabranch.config import Duration
from anabranch.emulator.config import LinkSpec, Scene
from anabranch.emulator.workload import File
from anabranch.errors import AnabranchError, ConfigError
from benchmarks.scenes.limit import limit
from benchmarks.scenes.results import Run, medians
from benchmarks.scenes.tools import Single, Tool
from benchmarks.scenes.trial import Case, measure

GRACE = 10.0  # seconds that a stream's last frame is waited for
PATIENCE = 4  # times the limit that a file is waited for
CONGESTIONS = ("bbr", "cubic")  # of a single link: BBR shrugs off loss, and CUBIC does not pace
STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def make_case(name: str, scene: Scene, seed: int | None, offset: float) -> Case:
    if (workload := scene.workload) is None:
        raise ConfigError(f"{name} has no [workload]: add one")
    links = tuple(_shifted(link, offset) for link in scene.links)
    scene = replace(scene, links=links, seed=scene.seed if seed is None else seed)
    if isinstance(workload, File):
        whole = [(0.0, int(workload.size))]
        return Case(name, scene, whole, max(GRACE, PATIENCE * limit(links, scene.seed, whole)[0]))
    frames = list(workload.batches(scene.seed))
    return Case(name, scene, frames, frames[-1][0] + GRACE)


def _shifted(link: LinkSpec, offset: float) -> LinkSpec:
    if not (trace := link.recording):
        return link
    return replace(link, trace=replace(trace, offset=Duration(trace.offset + offset)))


def limit_run(case: Case, links: Sequence[LinkSpec]) -> Run:
    return case.run("limit", limit(links, case.scene.seed, case.frames))


class Singles:
    """Finds a scene's best link by measuring them in order of promise.

    A link is left out once its own limit is no better, in any figure, than what was measured.
    """

    def __init__(self, case: Case) -> None:
        bounds = [
            (
                [Single(f"single-{each}:{link.name}", i, each) for each in CONGESTIONS],
                limit_run(case, [link]).figures,
            )
            for i, link in enumerate(case.scene.links)
        ]
        self._left = sorted(bounds, key=lambda each: each[1][::-1])

    def next_link(self, measured: Sequence[Run]) -> list[Single]:
        """The next link under each congestion control, or nothing once the best is known."""
        tools = {run.tool for run in measured}
        figures = [medians([run for run in measured if run.tool == tool]) for tool in tools]
        best = [min(column) for column in zip(*figures, strict=True)]
        while self._left:
            link, bound = self._left.pop(0)
            if not best or any(low < seen for low, seen in zip(bound, best, strict=True)):
                return link
        return []


def stop_on_signals() -> None:
    """Leave by an exception at the first signal, and let no second one cut the cleaning short."""

    def stop(*_: object) -> None:
        for number in STOPS:
            signal.signal(number, signal.SIG_IGN)
        raise SystemExit(130)

    for number in STOPS:
        signal.signal(number, stop)


def campaign(
    cases: Sequence[Case], tools: Sequence[Tool], *, single: bool, runs: int, jobs: int
) -> Generator[Run, None, None]:
    """Each run as it ends. Tools take turns, so that all meet the same load on the machine."""
    longest = sorted(cases, key=lambda case: -case.deadline)
    singles = {case.name: Singles(case) for case in cases if single}
    measured: dict[str, list[Run]] = {name: [] for name in singles}
    queue: deque[tuple[Case, Tool]] = deque()
    for case in longest:
        first = singles[case.name].next_link([]) if single else []
        queue += [(case, tool) for tool in (*first, *tools)] * runs
    with contextlib.closing(_Workers()) as workers:
        while queue or workers:
            while queue and len(workers) < jobs:
                workers.start(*queue.popleft())
            case, tool, run = workers.next_ended()
            yield run
            if isinstance(tool, Single):
                (so_far := measured[case.name]).append(run)
                if len(so_far) % (runs * len(CONGESTIONS)) == 0:
                    following = singles[case.name].next_link(so_far)
                    queue.extendleft([(case, each) for each in following] * runs)


class _Workers:
    """A process a run. Unlike a pool's, each can be told to stop halfway and clean up."""

    def __init__(self) -> None:
        self._running: dict[Connection, tuple[BaseProcess, Case, Tool]] = {}

    def __len__(self) -> int:
        return len(self._running)

    def start(self, case: Case, tool: Tool) -> None:
        ours, theirs = multiprocessing.Pipe(duplex=False)
        process = multiprocessing.get_context("fork").Process(
            target=_work, args=(case, tool, theirs)
        )
        with theirs:
            process.start()
            self._running[ours] = process, case, tool

    def next_ended(self) -> tuple[Case, Tool, Run]:
        ready = wait(list(self._running))
        with next(pipe for pipe in self._running if pipe in ready) as pipe:
            process, case, tool = self._running.pop(pipe)
            try:
                outcome = pipe.recv()
            except EOFError:
                outcome = AnabranchError(f"the run of {tool.name} on {case.name} died")
        process.join()
        if isinstance(outcome, AnabranchError):
            raise outcome
        return case, tool, outcome

    def close(self) -> None:
        for process, _, _ in self._running.values():
            process.terminate()
        for process, _, _ in self._running.values():
            process.join()


def _work(case: Case, tool: Tool, pipe: Connection) -> None:
    try:
        pipe.send(measure(case, tool))
    except AnabranchError as error:
        pipe.send(error)
