"""What a simulation found. Times are in seconds, and each `_ci95` is an interval's half-width."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import msgspec
import numpy as np

from anabranch.agent.status import Latency
from anabranch.emulator.simulation.batch_table import Columns, joined, labelled, run_columns
from anabranch.emulator.simulation.intervals import jackknife, ratio, summarise
from anabranch.emulator.simulation.pooled import PRECISION
from anabranch.emulator.simulation.replication import Floats, PolicyRun, Trial

# A queue counts as growing if latency rises through every quarter of the run, and in all by this
# share of its length. An overload of 7% does that; a stable queue at 86% load stays far below it.
GROWTH = 0.05


@dataclass(frozen=True, slots=True)
class PolicyResult:
    policy: str
    overhead: float  # bytes sent beyond the payload, as a share of it
    wait: Latency  # until the batch's last chunk starts
    latency: Latency  # until the batch is whole, in order, at the receiver
    over_limit: float  # its mean latency over the pooled limit's
    overhead_ci95: float | None  # None with one replication
    wait_ci95: Latency | None
    latency_ci95: Latency | None
    over_limit_ci95: float | None
    shares: tuple[float, ...]  # of the bytes sent, by link
    stable: bool  # false if its queue kept growing, or never emptied
    unfinished: int  # batches; with any, the times above are lower bounds
    # Left out of the JSON:
    waits: tuple[Floats, ...] = field(repr=False, compare=False)  # by replication and batch
    latencies: tuple[Floats, ...] = field(repr=False, compare=False)
    sent: Floats = field(repr=False, compare=False)  # bytes by link and `Simulation.times`
    waits_all: tuple[Floats, ...] = field(repr=False, compare=False)
    _runs: tuple[Columns, ...] = field(repr=False, compare=False)  # by replication
    # In the JSON:
    wait_all: Latency  # the largest backlog that a batch finds on any path: the paper's (8)
    wait_all_ci95: Latency | None

    def batch_table(self) -> Columns:
        """A row for each batch of each replication, as columns that `pandas.DataFrame` takes."""
        return joined(list(table_parts([self])))


@dataclass(frozen=True, slots=True)
class Simulation:
    policies: tuple[PolicyResult, ...]
    limit: Latency  # of the pooled link
    limit_ci95: Latency | None
    links: tuple[str, ...]
    seed: int
    replications: int
    pure: bool
    batches: int  # counted, over all replications
    load: float | None  # the workload's mean rate over the links'; None for a file
    # Left out of the JSON:
    limits: tuple[Floats, ...] = field(repr=False, compare=False)  # by replication and batch
    times: Floats = field(repr=False, compare=False)  # intervals' edges, in the first replication
    rates: Floats = field(repr=False, compare=False)  # bytes a second by link and interval
    # In the JSON:
    limit_is_bound: bool = False  # true if every link has constant packet times
    paper: bool = False  # true in the paper's own setting
    transport: str | None = None  # as it was asked for; the paper's queue has none
    notes: tuple[str, ...] = ()  # what the simulator only approximated of this scene, or left out

    def __getitem__(self, policy: object) -> PolicyResult:
        """The result of the policy with this name, or with this label in a sweep."""
        for result in self.policies:
            if result.policy == str(policy):
                return result
        raise KeyError(f"{policy!r} is not among {[each.policy for each in self.policies]}")

    def __iter__(self) -> Iterator[str]:
        """The policies' names or labels, as text."""
        return (result.policy for result in self.policies)

    def __contains__(self, policy: object) -> bool:
        return str(policy) in iter(self)

    def batch_table(self) -> Columns:
        """Every policy's `batch_table`, one after another."""
        return joined(list(table_parts(self.policies)))

    def to_json(self) -> str:
        """What `simulate --json` prints."""
        policies = [_figures(result) for result in self.policies]
        return msgspec.json.encode(_figures(self) | {"policies": policies}).decode()


def table_parts(results: Sequence[PolicyResult]) -> Iterator[Columns]:
    """The batch table, one run at a time."""
    for result in results:
        for replication, columns in enumerate(result._runs):
            yield labelled(result.policy, replication, columns)


def _figures(result: PolicyResult | Simulation) -> dict[str, Any]:
    return {each.name: getattr(result, each.name) for each in fields(result) if each.repr}


def policy_result(
    name: str, trials: Sequence[Trial], runs: Sequence[PolicyRun], warm_up: float
) -> PolicyResult:
    tables = tuple(run_columns(*pair, warm_up) for pair in zip(trials, runs, strict=True))
    waits, waits_all, latencies, limits = (
        tuple(table[key] for table in tables) for key in ("wait", "wait_all", "latency", "limit")
    )
    wait_all, wait_all_margin = summarise(waits_all)
    (wait, wait_margin), (latency, latency_margin) = summarise(waits), summarise(latencies)

    def overhead(chosen: Sequence[int]) -> float:
        sent = sum(sum(runs[i].path_bytes) for i in chosen)
        return max(sent / sum(runs[i].payload for i in chosen) - 1, 0.0)

    # A batch born at a chance to send, on a link with no delay, can take no time at all.
    over_limit, over_limit_margin = ratio(
        [np.maximum(each, PRECISION) for each in latencies],
        [np.maximum(each, PRECISION) for each in limits],
    )
    overhead_margin = jackknife(overhead, len(runs))
    by_link = np.sum([run.path_bytes for run in runs], axis=0)
    unfinished = sum(int((~run.delivered).sum()) for run in runs)
    return PolicyResult(
        policy=name,
        overhead=overhead(range(len(runs))),
        wait=wait,
        latency=latency,
        over_limit=over_limit,
        overhead_ci95=None if overhead_margin is None else float(overhead_margin),
        wait_ci95=wait_margin,
        latency_ci95=latency_margin,
        over_limit_ci95=over_limit_margin,
        shares=tuple((by_link / max(by_link.sum(), 1)).tolist()),
        stable=not unfinished and not _growing(trials, runs),
        unfinished=unfinished,
        waits=waits,
        latencies=latencies,
        sent=runs[0].sent,
        waits_all=waits_all,
        _runs=tables,
        wait_all=wait_all,
        wait_all_ci95=wait_all_margin,
    )


def _growing(trials: Sequence[Trial], runs: Sequence[PolicyRun]) -> bool:
    span = np.mean([trial.born[-1] for trial in trials])
    if not span or min(len(run.latency) for run in runs) < 4:
        return False
    means = [[quarter.mean() for quarter in np.array_split(run.latency, 4)] for run in runs]
    rises = np.diff(np.mean(means, axis=0))
    return bool(rises.min() > 0 and rises.sum() > GROWTH * span)
