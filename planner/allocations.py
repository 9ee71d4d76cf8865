"""Allocations as lists of whole numbers: checking them, sharing out, and balancing."""

import functools
from collections.abc import Callable, Sequence
from numbers import Integral

from anabranch.errors import ConfigError
from anabranch.limits import MAX_PATHS
from anabranch.planner.delays import Delay

MAX_PACKETS = 1_000_000  # 1.4 GB in standard packets; the largest batch of an upload has 3,000

Allocation = tuple[int, ...]


def check_problem(delays: Sequence[Delay], packets: int) -> None:
    if not 1 <= len(delays) <= MAX_PATHS:
        raise ConfigError(f"a plan needs from 1 to {MAX_PATHS} paths, not {len(delays)}")
    check_packets(packets)


def check_packets(packets: int) -> None:
    if not isinstance(packets, Integral) or not 1 <= packets <= MAX_PACKETS:
        raise ConfigError(f"a plan needs from 1 to {MAX_PACKETS:,} packets, not {packets}")


def check_needed(needed: int, chunks: int) -> None:
    if not isinstance(needed, Integral) or not 1 <= needed <= chunks:
        raise ConfigError(f"the chunks needed must number from 1 to {chunks}, not {needed}")


def chunks_of(delays: Sequence[Delay], allocation: Sequence[int]) -> list[tuple[Delay, int]]:
    """Each path that `allocation` uses, with its packets."""
    if len(allocation) != len(delays):
        raise ConfigError(
            f"an allocation needs one number for each of {len(delays)} paths, not {len(allocation)}"
        )
    if not all(isinstance(count, Integral) and count >= 0 for count in allocation):
        raise ConfigError("an allocation is whole numbers of packets, none of them negative")
    check_problem(delays, max(allocation, default=0))
    return [(delay, int(count)) for delay, count in zip(delays, allocation, strict=True) if count]


def apportion(packets: int, weights: Sequence[float]) -> Allocation:
    """Whole shares in proportion to `weights`, by largest remainders."""
    total = sum(weights)
    parts = [divmod(packets * weight / total, 1) for weight in weights]
    short = packets - int(sum(whole for whole, _ in parts))
    favoured = sorted(range(len(parts)), key=lambda path: -parts[path][1])[:short]
    return tuple(int(whole) + (path in favoured) for path, (whole, _) in enumerate(parts))


def proportional(delays: Sequence[Delay], packets: int) -> Allocation:
    """The split in proportion to each path's mean rate."""
    check_problem(delays, packets)
    return apportion(packets, [1 / delay.mean for delay in delays])


def balance(
    start: Sequence[int], cost: Callable[[int, int], tuple[float, ...]], least: int = 0
) -> Allocation:
    """Share the packets of `start` so that the greatest `cost(path, packets)` is least.

    The result is exact if costs rise with packets: anything better would have to take a packet
    from the worst path, and no other path can then accept it for less.
    """
    counts, paths, priced = list(start), range(len(start)), functools.cache(cost)
    step = 1
    while step:
        worst = max(paths, key=lambda path: priced(path, counts[path]))
        best = min(paths, key=lambda path: priced(path, counts[path] + step))
        lower = priced(best, counts[best] + step) < priced(worst, counts[worst])
        if lower and best != worst and counts[worst] - step >= least:
            counts[worst] -= step
            counts[best] += step
            step *= 2
        else:
            step //= 2
    return tuple(counts)
