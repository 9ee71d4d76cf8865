"""Compares policies on one scene: each meets the same arrivals and link states, several times."""

import operator
import os
import random
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from anabranch.agent.settings import TransportName
from anabranch.config import Duration, Rate
from anabranch.emulator.links.fidelity import approximations
from anabranch.emulator.links.link import Link
from anabranch.emulator.scene import Scene, SceneLike, find_scene, load_scene
from anabranch.emulator.simulation.fork_join import windowless
from anabranch.emulator.simulation.intervals import summarise
from anabranch.emulator.simulation.paper_setting import (
    check_scene,
    make_paper_trial,
    run_in_paper_setting,
)
from anabranch.emulator.simulation.pooled import is_bound
from anabranch.emulator.simulation.replication import (
    LONGEST_RUN,
    Policies,
    PolicyLike,
    PolicyRun,
    Trial,
    choose_transport,
    draw_batches,
    label_policies,
    make_policy,
    make_trial,
    run_policy,
)
from anabranch.emulator.simulation.results import Simulation, policy_result
from anabranch.emulator.simulation.workers import check_portable, open_workers
from anabranch.emulator.workload import File, Frames, Video
from anabranch.errors import ConfigError
from anabranch.units import parse_duration

POLICIES = ("auto", "adaptive", "proportional", "jsq")  # ours, and the paper's three
REPLICATIONS = 4
MOST_REPLICATIONS = 10_000  # as many as the paper runs
MOST_SAMPLES = 100_000_000  # batches over all runs: 40 bytes each, and 4 a link
# A scene with no workload gets this much video, at this share of its links' mean rate.
DEFAULT_DURATION, DEFAULT_LOAD, DEFAULT_MOST_RATE = Duration(30.0), 0.5, 50e6 / 8


def simulate(
    scene: SceneLike,
    policies: Policies = POLICIES,
    *,
    seed: int | None = None,
    replications: int = REPLICATIONS,
    pure: bool = False,
    paper: bool = False,
    transport: str | None = None,
    duration: float | str | None = None,
    warm_up: float | str = 0.0,
    traces: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    on_progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Run each policy through the real controller and reassembly, in virtual time.

    `scene` is whatever `load_scene` takes. A policy is a name as `--policy` takes it, a class, a
    function that makes one, or an instance, which is copied for each run. `policies` is one of
    those, a list of them, or a mapping from the labels that the results are to have.

    The other arguments are `anabranch simulate`'s options. A time is in seconds, or is text like
    "500ms". With several `jobs`, new processes must be able to import the policies and the calling
    script; the result is the same. `on_progress` is told how many runs are done, and of how many.

    Raises `ConfigError` for a bad argument, and `PolicyError` if a policy fails. The policy's own
    exception is its `__cause__`.
    """
    labelled = label_policies(policies)
    names, chosen = [name for name, _ in labelled], [policy for _, policy in labelled]
    duration = parse_duration(duration) if isinstance(duration, str) else duration
    warm_up = parse_duration(warm_up) if isinstance(warm_up, str) else warm_up
    scene = prepare_scene(scene, Path(traces) if traces else None, duration)
    seed = scene.seed if seed is None else operator.index(seed)
    carrier = choose_transport(transport, pure=pure or paper)
    if paper:
        check_scene(scene)
    _check(scene, chosen, seed, replications, jobs)
    made = [(name, make_policy(policy)) for name, policy in labelled]  # or refused at once
    # The first is the seed itself, so it has the link states that `emulate` would have.
    seeds = [seed, *(random.Random(f"{seed}/{i}").getrandbits(63) for i in range(1, replications))]
    count = replications * len(chosen)
    if min(jobs, count) > 1:
        for name, policy in labelled:
            check_portable(policy, name)
    make = make_paper_trial if paper else make_trial
    run_one = run_in_paper_setting if paper else partial(run_policy, pure=pure, transport=carrier)
    runs: list[PolicyRun] = []
    with open_workers(min(jobs, count)) as run_all:
        trials = list(run_all(make, [scene] * replications, seeds))
        if min(trial.born[-1] for trial in trials) < warm_up:
            raise ConfigError("no batch comes after the warm-up: shorten it")
        each_trial = [trial for trial in trials for _ in chosen]
        for run in run_all(run_one, each_trial, chosen * replications):
            runs.append(run)
            if on_progress:
                on_progress(len(runs), count)
    notes = _notes(trials, carrier) + (windowless(made) if pure or paper else ())
    return _gather(names, trials, runs, warm_up, carrier, notes, pure=pure or paper, paper=paper)


def prepare_scene(
    scene: SceneLike, traces: Path | None = None, duration: float | None = None
) -> Scene:
    """The scene, loaded, with a workload that lasts `duration` if that is given."""
    folder = traces or (
        find_scene(scene).parent if isinstance(scene, str | os.PathLike) else Path()
    )
    scene = load_scene(scene, traces=traces)
    workload = scene.workload
    if workload is None:
        capacity = sum(Link(spec, 0).mean_rate for spec in scene.links)
        rate = Rate(min(DEFAULT_LOAD * capacity, DEFAULT_MOST_RATE))
        workload = Video(rate=rate, duration=DEFAULT_DURATION)
    if isinstance(workload, Frames):
        file = folder.absolute() / os.path.expanduser(workload.file)
        if not os.path.exists(file):
            raise ConfigError(
                f"the workload replays {workload.file}, which is not in {folder.absolute()}: "
                "correct the path, or name the folder of traces with --traces"
            )
        workload = replace(workload, file=str(file))
    if duration is not None:
        if isinstance(workload, File):
            raise ConfigError("a file workload has no duration: change its size instead")
        if not 1e-6 <= duration <= LONGEST_RUN:
            raise ConfigError("the duration must be above 0 and at most 7 days")
        workload = replace(workload, duration=Duration(duration))
    return replace(scene, workload=workload)


def _check(
    scene: Scene, policies: Sequence[PolicyLike], seed: int, replications: int, jobs: int
) -> None:
    if not 1 <= replications <= MOST_REPLICATIONS:
        raise ConfigError(f"choose from 1 to {MOST_REPLICATIONS:,} replications")
    if jobs < 1 or not policies:
        raise ConfigError("a simulation needs at least one policy and one job")
    if not -(2**63) <= seed < 2**63:
        raise ConfigError("the seed must fit in 64 bits")
    if len(draw_batches(scene, seed)) * replications * len(policies) > MOST_SAMPLES:
        raise ConfigError(
            f"that is over {MOST_SAMPLES:,} batches in all: choose fewer replications or policies"
        )


def _notes(trials: list[Trial], transport: TransportName) -> tuple[str, ...]:
    first = trials[0]
    links, seconds = first.scene.links, float((first.born + first.limit).max())
    notes = approximations(links, "streams", transport, seconds)
    recorded = [
        link.name
        for link in links
        if any(way.trace or way.delay_trace for way in (link, link.way_back))
    ]
    if recorded and len(trials) > 1:
        notes.append(
            f"Every replication replays the same stretch of the traces of {', '.join(recorded)}, "
            "so the intervals leave out how those links vary. Try other values of `offset`."
        )
    return tuple(notes)


def _gather(
    names: list[str],
    trials: list[Trial],
    runs: list[PolicyRun],
    warm_up: float,
    transport: TransportName,
    notes: tuple[str, ...],
    *,
    pure: bool,
    paper: bool,
) -> Simulation:
    limits = tuple(trial.limit[trial.born >= warm_up] for trial in trials)
    limit, limit_margin = summarise(limits)
    first, links = trials[0], trials[0].links()
    # The last batch ends the span, so its bytes are not offered within it.
    offered = sum(int(trial.sizes[:-1].sum()) for trial in trials)
    capacity = sum(float(trial.born[-1]) for trial in trials) * sum(x.mean_rate for x in links)
    return Simulation(
        policies=tuple(
            policy_result(name, trials, runs[i :: len(names)], warm_up)
            for i, name in enumerate(names)
        ),
        limit=limit,
        limit_ci95=limit_margin,
        links=tuple(link.name for link in links),
        seed=first.seed,
        replications=len(trials),
        pure=pure,
        batches=sum(map(len, limits)),
        load=offered / capacity if capacity else None,
        limits=limits,
        times=first.edges,
        rates=first.rates,
        limit_is_bound=is_bound(first.scene.links) and not paper,
        paper=paper,
        transport=None if pure else transport,
        notes=notes,
    )
