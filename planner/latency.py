"""The latency of an allocation: the time at which the r-th of its chunks arrives.

The paper's closed forms alternate in sign over subsets of the paths. Here the survival function is
built by a Poisson-binomial recursion, which does not cancel, and integrated by Gauss-Legendre
panels that follow the quantiles of every chunk, so paths of any scales can be mixed.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from anabranch.errors import ConfigError
from anabranch.planner.allocations import check_needed, chunks_of
from anabranch.planner.delays import Delay
from anabranch.planner.laws import Floats, Law

# A panel spans at most two standard deviations of any chunk; 12 nodes give it about 13 digits,
# and 3 are enough to rank allocations to a part in a thousand.
_FINE, _ROUGH = (np.polynomial.legendre.leggauss(nodes) for nodes in (12, 3))
_ROWS = 32  # allocations evaluated on one grid: enough to share it, few enough to stay in cache
_CACHED_LAWS = 512  # a search revisits a few sizes a path; a convolved law holds about 130 kB
_CUTS, _PIECES = 14, 32  # of a quantile's bracket: 70 bits, more than a double can tell apart


class Evaluator:
    """Mean latencies of many allocations over the same paths. An empty chunk arrives at once."""

    def __init__(self, delays: Sequence[Delay], *, rough: bool = False) -> None:
        self.delays = delays
        self.rough = rough
        self.work = 0  # a repeatable clock: values computed and combined, weighted by their cost
        self._law = functools.lru_cache(_CACHED_LAWS)(lambda path, size: delays[path].law(size))

    def mean(self, allocation: Sequence[int], needed: int) -> float:
        return float(self.means([allocation], needed)[0])

    def means(self, allocations: ArrayLike, needed: int) -> Floats:
        rows = np.asarray(allocations, dtype=np.int64)
        blocks = (rows[start : start + _ROWS] for start in range(0, len(rows), _ROWS))
        return np.concatenate([np.zeros(0), *(self._means(block, needed) for block in blocks)])

    def _means(self, rows: NDArray[np.int64], needed: int) -> Floats:
        paths = len(self.delays)
        keys, inverse = np.unique(rows * paths + np.arange(paths), return_inverse=True)
        which = inverse.reshape(rows.shape)
        laws = [self._law(key % paths, key // paths) for key in keys.tolist()]
        ends = np.sort(np.array([(law.first, law.last) for law in laws])[which], axis=1)
        first, last = ends[:, needed - 1, 0].min(), ends[:, needed - 1, 1].max()
        times, weights = _grid(_edges(laws, first, last), *(_ROUGH if self.rough else _FINE))
        table = np.array([law.cdf(times) for law in laws])
        self.work += (rows.size + sum(len(law.knots) for law in laws) // 2) * len(times)
        means: Floats = first + _survival([table[column] for column in which.T], needed) @ weights
        return means


def _edges(laws: Sequence[Law], first: float, last: float) -> Floats:
    knots = np.concatenate([law.knots for law in laws])
    slack = np.concatenate([law.slack for law in laws])
    movable = slack > 0
    knots[movable] = np.round(knots[movable] / slack[movable]) * slack[movable]
    return np.unique(np.append(knots, (first, last)).clip(first, last))


def _grid(edges: Floats, nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _survival(arrived: Sequence[Floats], needed: int) -> Floats:
    """The chance that fewer than `needed` chunks have arrived, given each one's own chance."""
    spare = len(arrived) - needed
    if spare == 0:
        return np.asarray(1 - functools.reduce(np.multiply, arrived))
    # Count arrivals or stragglers, whichever needs fewer states.
    by_arrivals = needed <= spare
    exactly = np.zeros((needed if by_arrivals else spare + 1, *arrived[0].shape))
    exactly[0] = 1.0
    more = np.zeros(arrived[0].shape)
    for chance in arrived:
        moved = exactly * (chance if by_arrivals else 1 - chance)
        exactly -= moved
        exactly[1:] += moved[:-1]
        more += moved[-1]
    return np.asarray(exactly.sum(axis=0)) if by_arrivals else more


def _used(
    delays: Sequence[Delay], allocation: Sequence[int], needed: int | None
) -> tuple[list[tuple[Delay, int]], int]:
    chunks = chunks_of(delays, allocation)
    needed = len(chunks) if needed is None else needed
    check_needed(needed, len(chunks))
    return chunks, needed


def mean_latency(
    delays: Sequence[Delay], allocation: Sequence[int], needed: int | None = None
) -> float:
    """Mean seconds until `needed` of the chunks that are not empty have arrived.

    With all of them, the default, this is the paper's ψ. With one of N whole copies it is φ, and
    with r it is η.
    """
    chunks, needed = _used(delays, allocation, needed)
    return Evaluator([delay for delay, _ in chunks]).mean([size for _, size in chunks], needed)


def _chances(laws: Sequence[Law], needed: int, times: Floats) -> Floats:
    return np.asarray(1 - _survival([law.cdf(times) for law in laws], needed).clip(0.0, 1.0))


def deadline_chance(
    delays: Sequence[Delay], allocation: Sequence[int], deadline: float, needed: int | None = None
) -> float:
    """The chance that the latency is at most `deadline` seconds."""
    if not deadline >= 0:
        raise ConfigError(f"a deadline must be zero or more seconds, not {deadline:g}")
    chunks, needed = _used(delays, allocation, needed)
    laws = [delay.law(size) for delay, size in chunks]
    return float(_chances(laws, needed, np.array([float(deadline)]))[0])


def latency_quantile(
    delays: Sequence[Delay], allocation: Sequence[int], level: float, needed: int | None = None
) -> float:
    """The least latency in seconds that is met with probability `level`."""
    if not 0 < level < 1:
        raise ConfigError(f"a quantile must lie between 0 and 1, like 0.99, not {level:g}")
    chunks, needed = _used(delays, allocation, needed)
    laws = [delay.law(size) for delay, size in chunks]
    low, high = 0.0, sorted(law.last for law in laws)[needed - 1]
    for _ in range(_CUTS):
        times = np.linspace(low, high, _PIECES + 1)
        met = 1 + np.count_nonzero(_chances(laws, needed, times[1:-1]) < level)
        low, high = times[met - 1], times[met]
    return float(high)


def chernoff_bound(delays: Sequence[Delay], allocation: Sequence[int]) -> float:
    """The upper bound (31) on the mean latency of a split; infinite if a tail is heavy."""
    chunks = chunks_of(delays, allocation)
    limit = min(delay.mgf_limit for delay, _ in chunks)
    if limit == 0:
        return math.inf
    scale = 1 / max(delay.offset + size * delay.mean for delay, size in chunks)

    def bound(log_y: float) -> float:
        y = math.exp(log_y)
        logs = [y * delay.offset + delay.log_mgf(y, size) for delay, size in chunks]
        return float(np.logaddexp.reduce(logs)) / y

    high = math.log(min(limit, scale * 1e12))
    low = min(high, math.log(scale)) - 30
    # The bound falls and then rises. Importing scipy's minimiser would take longer than a plan.
    while (third := (high - low) / 3) > 1e-9:
        if bound(low + third) <= bound(high - third):
            high -= third
        else:
            low += third
    return bound(low)
