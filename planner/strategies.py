"""The best way to send one batch over idle paths: split it, replicate it or code it."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from anabranch.errors import ConfigError
from anabranch.planner.allocations import (
    MAX_PACKETS,
    Allocation,
    check_needed,
    check_problem,
    chunks_of,
    proportional,
)
from anabranch.planner.delays import Delay
from anabranch.planner.latency import Evaluator, mean_latency
from anabranch.planner.search import TIE, Search, local_search

_NO_GAIN = 1e-9  # relative: redundancy that saves less than this only costs bytes
_SCANNED = 16  # sizes that `crossover` tries one by one, where rounding makes χ uneven


@dataclass(frozen=True, slots=True)
class Plan:
    """An allocation for a batch of `packets`, which is whole once `needed` chunks have arrived.

    `exact` says that it is proven the best of those asked for; otherwise a local search found it.
    """

    packets: int
    allocation: Allocation
    needed: int
    mean_latency: float
    exact: bool

    @property
    def strategy(self) -> Literal["split", "replicate", "code"]:
        if sum(self.allocation) == self.packets:
            return "split"
        return "replicate" if self.needed == 1 else "code"

    @property
    def overhead(self) -> float:
        """Redundant packets, as a fraction of the batch."""
        return sum(self.allocation) / self.packets - 1


@dataclass(frozen=True, slots=True)
class Comparison:
    """The best plan of each kind. A code needs three paths and two packets."""

    best: Plan
    split: Plan
    replicate: Plan
    code: Plan | None
    proportional: Plan


def _solve(searches: Sequence[Search]) -> Plan:
    best, winner = local_search(searches)
    exact = True
    for search in searches:
        found, exact = search.prove(best)
        if found is not best:
            best, winner = found, search
        if not exact:
            break
    needed = winner.needed - best.allocation.count(0)
    mean = mean_latency(winner.evaluator.delays, best.allocation, needed)
    return Plan(winner.packets, best.allocation, needed, mean, exact)


def best_split(delays: Sequence[Delay], packets: int, *, quick: bool = False) -> Plan:
    """The split of least mean latency, (2). It may leave paths unused."""
    check_problem(delays, packets)
    return _solve([Search(Evaluator(delays, rough=quick), packets, len(delays), least=0)])


def best_coded(delays: Sequence[Delay], packets: int, needed: int) -> Plan:
    """The best (N, r) allocation: every path is used, and any `needed` chunks hold the batch."""
    check_problem(delays, packets)
    check_needed(needed, len(delays))
    return _solve([Search(Evaluator(delays), packets, needed)])


def _best_code(delays: Sequence[Delay], packets: int, quick: bool) -> Plan | None:
    """The best (N, r) allocation for any r between replication and a split."""
    evaluator = Evaluator(delays, rough=quick)
    searches = [Search(evaluator, packets, r) for r in range(2, min(len(delays), packets + 1))]
    return _solve(searches) if searches else None


def _trimmed(delays: Sequence[Delay], plan: Plan, limit: float) -> Plan:
    """Drop the redundant chunks without which the mean latency stays within `limit`."""
    for path in sorted(range(len(delays)), key=lambda path: -delays[path].mean):
        counts = tuple(0 if i == path else size for i, size in enumerate(plan.allocation))
        if len(counts) - counts.count(0) < plan.needed:
            break
        if (mean := mean_latency(delays, counts, plan.needed)) <= limit:
            plan = replace(plan, allocation=counts, mean_latency=mean)
    return plan


def compare(
    delays: Sequence[Delay],
    packets: int,
    *,
    coding: bool = True,
    min_gain: float = 0.0,
    quick: bool = False,
) -> Comparison:
    """The best split, replication and code, the best of the three, and the proportional split.

    Of the plans whose mean latency is within the fraction `min_gain` of the least, the best is the
    one that sends the fewest packets. `quick` searches roughly, and attempts no proof.
    """
    if not 0 <= min_gain <= 1:
        raise ConfigError(f"the least gain is a fraction from 0 to 1, like 0.01, not {min_gain:g}")
    split = best_split(delays, packets, quick=quick)
    replicate = best_coded(delays, packets, 1)
    code = _best_code(delays, packets, quick) if coding else None
    plans = [plan for plan in (split, replicate, code) if plan]
    limit = min(plan.mean_latency for plan in plans) * (1 + max(min_gain, _NO_GAIN))
    best = min(
        (_trimmed(delays, plan, limit) for plan in plans if plan.mean_latency <= limit),
        key=lambda plan: (sum(plan.allocation), plan.mean_latency),
    )
    best = replace(best, exact=all(plan.exact for plan in plans))
    baseline = assess(delays, packets, proportional(delays, packets))
    return Comparison(best, split, replicate, code, baseline)


def best_plan(delays: Sequence[Delay], packets: int) -> Plan:
    """The plan of least mean latency over every split and every r. `compare` has the options."""
    return compare(delays, packets).best


def assess(
    delays: Sequence[Delay], packets: int, allocation: Sequence[int], needed: int | None = None
) -> Plan:
    """A given allocation as a plan. By default it needs the fewest chunks that always suffice."""
    check_problem(delays, packets)
    sizes = sorted(size for _, size in chunks_of(delays, allocation))
    if sum(sizes) < packets:
        raise ConfigError(f"the allocation holds {sum(sizes)} of the {packets} packets; add more")
    fewest = next(r for r in range(1, len(sizes) + 1) if sum(sizes[:r]) >= packets)
    if needed is None:
        needed = fewest
    mean = mean_latency(delays, allocation, needed)
    if needed < fewest:
        raise ConfigError(
            f"the {needed} smallest of these chunks hold fewer than {packets} packets; "
            f"the allocation needs {fewest}"
        )
    return Plan(packets, tuple(map(int, allocation)), needed, mean, exact=False)


def regret(
    delays: Sequence[Delay], packets: int, allocation: Sequence[int], needed: int | None = None
) -> float:
    """Seconds by which an allocation's mean latency exceeds that of the best plan, (5)."""
    mean = assess(delays, packets, allocation, needed).mean_latency
    return max(mean - best_plan(delays, packets).mean_latency, 0.0)


def _replicated(delays: Sequence[Delay], packets: int) -> float:
    return mean_latency(delays, [packets] * len(delays), 1)


def synchronisation_cost(delays: Sequence[Delay], packets: int) -> float:
    """χ of (4): seconds by which the best split that uses every path is slower than replication."""
    if packets < len(delays):
        raise ConfigError(f"a split over all {len(delays)} paths needs at least as many packets")
    return best_coded(delays, packets, len(delays)).mean_latency - _replicated(delays, packets)


def crossover(delays: Sequence[Delay]) -> int | None:
    """The least K at which χ is negative, or None if there is none up to a million packets.

    The first sizes are tried one by one. Beyond them χ is taken to change sign only once.
    """

    def splitting_wins(packets: int) -> bool:
        split, _ = local_search([Search(Evaluator(delays), packets, len(delays))])
        return split.mean < _replicated(delays, packets) * (1 - TIE)

    check_problem(delays, 1)
    low, high = len(delays) - 1, len(delays)
    while not splitting_wins(high):
        if high == MAX_PACKETS:
            return None
        low, high = high, min(high + 1 if high < _SCANNED else 2 * high, MAX_PACKETS)
    return bisect.bisect_left(range(high), True, lo=low + 1, key=splitting_wins)
