"""Section IV-A: how fast the tail of the waiting time falls when every batch is split alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import optimize

from anabranch.errors import ConfigError
from anabranch.planner.allocations import Allocation, balance, chunks_of, proportional
from anabranch.planner.delays import Delay, Exponential

# In units of the arrival rate. Above the one, nothing ever waits; below the other, all for ever.
_FASTEST, _SLOWEST = 1e15, 1e-15


@dataclass(frozen=True, slots=True)
class StreamPlan:
    """A split, with each path's load and its decay rate θᵢ in 1/seconds.

    A rate is infinite where nothing ever waits. It is zero where the path is overloaded, or where
    its delay has a heavy tail, which no exponential bounds.
    """

    allocation: Allocation
    loads: tuple[float, ...]
    decay_rates: tuple[float, ...]

    @property
    def stable(self) -> bool:
        """Whether every path keeps up. If not, waiting times grow without bound."""
        return max(self.loads) < 1

    @property
    def decay_rate(self) -> float:
        """The effective decay rate, (26)."""
        return min(self.decay_rates)

    def tail_bound(self, wait: float) -> float:
        """The bound (6) on the chance that a batch waits `wait` seconds or more; at most 1."""
        if wait <= 0:
            return 1.0
        return min(1.0, sum(math.exp(-rate * wait) for rate in self.decay_rates))

    def wait_bound(self, level: float) -> float:
        """Seconds that, by (6), the quantile `level` of the waiting time cannot exceed."""
        if not 0 < level < 1:
            raise ConfigError(f"a quantile must lie between 0 and 1, like 0.99, not {level:g}")
        if self.decay_rate in (0, math.inf):
            return 0.0 if self.decay_rate else math.inf
        high = math.log(2 * len(self.allocation) / (1 - level)) / self.decay_rate
        wait = optimize.brentq(lambda w: self.tail_bound(w) - (1 - level), 0, high, xtol=1e-300)
        return float(wait)


def _gaps(arrivals: float | Delay) -> Delay:
    return arrivals if isinstance(arrivals, Delay) else Exponential(arrivals)


def _load(delay: Delay, packets: int, gaps: Delay) -> float:
    return packets * delay.mean / gaps.mean


def _decay_rate(delay: Delay, packets: int, gaps: Delay) -> float:
    """The positive root of E[exp(θ(S - t))] = 1."""
    if packets == 0:
        return math.inf
    if _load(delay, packets, gaps) >= 1 or delay.mgf_limit == 0:
        return 0.0

    def growth(theta: float) -> float:
        return (delay.log_mgf(theta, packets) + gaps.log_mgf(-theta, 1)) / theta

    low = _SLOWEST / gaps.mean
    high = min(delay.mgf_limit * (1 - 1e-15), _FASTEST / gaps.mean)
    if high <= low or growth(low) >= 0:
        return 0.0
    if growth(high) <= 0:
        return delay.mgf_limit
    return float(optimize.brentq(growth, low, high, xtol=low, rtol=1e-14, maxiter=500))


def assess_stream(
    delays: Sequence[Delay], allocation: Sequence[int], arrivals: float | Delay
) -> StreamPlan:
    """The loads and decay rates of a given split.

    `arrivals` is batches a second of a Poisson stream, or the distribution of the time between
    batches: `Constant(1 / 30)` is video.
    """
    chunks_of(delays, allocation)
    gaps, chunks = _gaps(arrivals), list(zip(delays, map(int, allocation), strict=True))
    return StreamPlan(
        tuple(size for _, size in chunks),
        tuple(_load(delay, size, gaps) for delay, size in chunks),
        tuple(_decay_rate(delay, size, gaps) for delay, size in chunks),
    )


def best_stream(delays: Sequence[Delay], packets: int, arrivals: float | Delay) -> StreamPlan:
    """The split with the greatest effective decay rate, (7). It is always exact.

    Where no split has a positive rate, the result is the one whose busiest path is least loaded.
    """
    gaps = _gaps(arrivals)

    def load(path: int, size: int) -> tuple[float]:
        return (_load(delays[path], size, gaps),)

    def cost(path: int, size: int) -> tuple[float, float]:
        return -_decay_rate(delays[path], size, gaps), *load(path, size)

    start = balance(proportional(delays, packets), load)
    plan = assess_stream(delays, balance(start, cost), gaps)
    return plan if plan.decay_rate > 0 else assess_stream(delays, start, gaps)
