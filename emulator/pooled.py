"""The pooled limit: all links as one, used by a sender that knows their future.

Each batch in turn takes the capacity that arrives soonest, as a fluid, at the links' mean rates of
the moment. So it loses nothing to whole packets, to feedback or to chance.
"""

import math
from collections.abc import Iterable, Sequence

from anabranch.emulator.link import Link

PRECISION = 1e-9  # seconds
SLACK = 1e-3  # bytes: the rounding in a sum of large counts


def pooled_arrivals(
    links: Sequence[Link], batches: Iterable[tuple[float, int]], until: float
) -> list[float]:
    """When each batch is whole at the receiver: infinite, if that is not by `until`."""
    whole, arrivals = 0.0, []
    for born, size in batches:
        if whole < math.inf:
            whole = _whole(links, [max(born, whole - link.delay) for link in links], size, until)
        arrivals.append(whole)
    return arrivals


def _whole(links: Sequence[Link], starts: list[float], size: int, until: float) -> float:
    """When `size` bytes have arrived, if each link begins at its own start."""
    begun = [(link, at, link.capacity.carried(at)) for link, at in zip(links, starts, strict=True)]

    def missing(time: float) -> float:
        return size - sum(
            link.capacity.carried(time - link.delay) - before
            for link, start, before in begun
            if time - link.delay > start
        )

    first = low = min(start + link.delay for link, start, _ in begun)
    rate = sum(link.rate(start) for link, start, _ in begun)
    # The first guess is right if no rate changes and no link is longer. Else widen it, then halve.
    high = min(first + max(size / rate if rate else 0.0, PRECISION), until)
    left = missing(high)
    if abs(left) <= SLACK < missing(high - (high - first) / 1000):
        return high
    while left > SLACK:
        if high >= until:
            return math.inf
        low, high = high, min(2 * high - first, until)
        left = missing(high)
    while high - low > PRECISION:
        middle = (low + high) / 2
        low, high = (middle, high) if missing(middle) > SLACK else (low, middle)
    return high
