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
from scipy import optimize, special

from anabranch.errors import ConfigError
from anabranch.planner.allocations import check_needed, chunks_of
from anabranch.planner.delays import Delay
from anabranch.planner.laws import Floats, Law

# A panel spans at most two standard deviations of any chunk; 12 nodes give it about 13 digits.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_ROWS = 32  # allocations evaluated on one grid: enough to share it, few enough to stay in cache
_CACHED_LAWS = 512  # a search revisits a few sizes a path; a convolved law holds about 130 kB
_HALVINGS = 200  # of a quantile's bracket: more than a double can tell apart


class Evaluator:
    """Mean latencies of many allocations over the same paths. An empty chunk arrives at once."""

    def __init__(self, delays: Sequence[Delay]) -> None:
        self.delays = delays
        self.work = 0  # values of distribution functions combined so far: a repeatable clock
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
        times, weights = _grid(laws, first, last)
        table = np.array([law.cdf(times) for law in laws])
        self.work += rows.size * len(times)
        means: Floats = first + _survival([table[column] for column in which.T], needed) @ weights
        return means


def _grid(laws: Sequence[Law], first: float, last: float) -> tuple[Floats, Floats]:
    knots = np.concatenate([law.knots for law in laws])
    slack = np.concatenate([law.slack for law in laws])
    movable = slack > 0
    knots[movable] = np.round(knots[movable] / slack[movable]) * slack[movable]
    edges = np.unique(np.append(knots, (first, last)).clip(first, last))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()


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


def _chance(laws: Sequence[Law], needed: int, seconds: float) -> float:
    arrived = [law.cdf(np.array([seconds])) for law in laws]
    return 1 - float(_survival(arrived, needed).clip(0.0, 1.0)[0])


def deadline_chance(
    delays: Sequence[Delay], allocation: Sequence[int], deadline: float, needed: int | None = None
) -> float:
    """The chance that the latency is at most `deadline` seconds."""
    if not deadline >= 0:
        raise ConfigError(f"a deadline must be zero or more seconds, not {deadline:g}")
    chunks, needed = _used(delays, allocation, needed)
    return _chance([delay.law(size) for delay, size in chunks], needed, deadline)


def latency_quantile(
    delays: Sequence[Delay], allocation: Sequence[int], level: float, needed: int | None = None
) -> float:
    """The least latency in seconds that is met with probability `level`."""
    if not 0 < level < 1:
        raise ConfigError(f"a quantile must lie between 0 and 1, like 0.99, not {level:g}")
    chunks, needed = _used(delays, allocation, needed)
    laws = [delay.law(size) for delay, size in chunks]
    low, high = 0.0, sorted(law.last for law in laws)[needed - 1]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if middle in (low, high):
            break
        low, high = (low, middle) if _chance(laws, needed, middle) >= level else (middle, high)
    return high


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
        return float(special.logsumexp(logs)) / y

    top = math.log(min(limit, scale * 1e12))
    found = optimize.minimize_scalar(
        bound, bounds=(min(top, math.log(scale)) - 30, top), options={"xatol": 1e-10}
    )
    return float(found.fun)
