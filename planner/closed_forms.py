"""The paper's closed forms for exponential paths. Rates are packets a second.

They share no code with `latency`, so each checks the other.
"""

import bisect
import decimal
import itertools
import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from anabranch.errors import ConfigError
from anabranch.planner.allocations import check_needed, check_problem, chunks_of
from anabranch.planner.delays import Exponential

# The N-path sum costs 2^N K² steps; these limits hold it to a few seconds.
_MAX_PATHS, _MAX_PACKETS = 8, 600
_DIGITS = 100  # decimal digits carried, so that the alternating sum loses none of a double's


def _paths(rates: Sequence[float], count: int | None = None) -> list[Exponential]:
    if count is not None and len(rates) != count:
        raise ConfigError(f"this closed form is for {count} paths, not {len(rates)}")
    return [Exponential(rate) for rate in rates]


def two_path_latency(rates: Sequence[float], allocation: Sequence[int]) -> float:
    """ψ(k₁, k₂) of section III-A, with its inner sum as an incomplete beta function."""
    chunks_of(_paths(rates, 2), allocation)
    (k1, k2), (rate1, rate2) = allocation, rates
    first_wins = _beta(np.arange(1, k1 + 1), k2, rate1, rate2) if k2 else 0.0
    return k1 / rate1 + k2 / rate2 - first_wins / rate1


def n_path_latency(
    rates: Sequence[float], allocation: Sequence[int], needed: int | None = None
) -> float:
    """ψ of section III-B, or with `needed` the η of (23), as a sum over subsets of the paths."""
    chunks_of(_paths(rates), allocation)
    chunks = [(Decimal(float(r)), int(k)) for r, k in zip(rates, allocation, strict=True) if k]
    if len(chunks) > _MAX_PATHS or sum(allocation) > _MAX_PACKETS:
        raise ConfigError(
            f"the closed form takes at most {_MAX_PATHS} paths and {_MAX_PACKETS} packets; "
            "use mean_latency"
        )
    needed = len(chunks) if needed is None else needed
    check_needed(needed, len(chunks))
    spare = len(chunks) - needed
    with decimal.localcontext(prec=_DIGITS):
        return float(
            sum(
                (-1) ** (size - spare - 1) * math.comb(size - 1, spare) * _mean_minimum(subset)
                for size in range(spare + 1, len(chunks) + 1)
                for subset in itertools.combinations(chunks, size)
            )
        )


def _mean_minimum(chunks: Sequence[tuple[Decimal, int]]) -> Decimal:
    """One term of (14). The grid of nᵢ is summed by its totals, as a product of polynomials."""
    total = sum((rate for rate, _ in chunks), Decimal(0))
    product = np.array([Decimal(1)])
    for rate, size in chunks:
        terms = np.array([(rate / total) ** n / math.factorial(n) for n in range(size)])
        product = np.convolve(product, terms)
    return Decimal(sum(term * math.factorial(n) for n, term in enumerate(product))) / total


def _beta(a: ArrayLike, b: float, rate: float, other: float) -> float:
    """I_p(a, b) summed over `a`, for p = rate / (rate + other), from the smaller of p and 1 - p."""
    if rate <= other:
        return float(special.betainc(a, b, rate / (rate + other)).sum())
    return float(special.betaincc(b, a, other / (rate + other)).sum())


def _saving(rates: Sequence[float], packets: int, k1: float) -> float:
    """ψ(k₁, k₂) - ψ(k₁ + 1, k₂ - 1), whose sign is the incomplete-beta rule."""
    k2 = packets - k1
    gained = _beta(k1, k2, rates[0], rates[1]) if k1 > 0 else 1.0
    lost = _beta(k2 - 1, k1 + 1, rates[1], rates[0]) if k2 > 1 else 1.0
    return gained / rates[1] - lost / rates[0]


def two_path_split(rates: Sequence[float], packets: int) -> tuple[int, int]:
    """The best split over two paths, by the incomplete-beta rule of appendix B."""
    check_problem(_paths(rates, 2), packets)
    k1 = bisect.bisect_left(range(packets), True, key=lambda k: _saving(rates, packets, k) <= 0)
    return k1, packets - k1


def two_path_root(rates: Sequence[float], packets: int) -> float:
    """The real root of the rule, for large K. The best k₁ is the next whole number above it.

    Where one path should carry everything there is no root, and the result is 0 or K.
    """
    from scipy.optimize import brentq  # slow to import

    k1, k2 = two_path_split(rates, packets)
    if 0 in (k1, k2):
        return float(k1)
    return float(brentq(lambda x: _saving(rates, packets, x), k1 - 1, k1))


def two_path_bound(rates: Sequence[float], allocation: Sequence[int]) -> float:
    """The earlier upper bound on ψ(k₁, k₂) that section III-A compares with."""
    chunks = chunks_of(_paths(rates, 2), allocation)
    deviations = sum(math.sqrt(size) * delay.mean for delay, size in chunks)
    return max(size * delay.mean for delay, size in chunks) + math.sqrt(2 * math.pi) * deviations
