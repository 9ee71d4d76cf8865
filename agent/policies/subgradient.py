"""The mathematics of Algorithm 1: sampled queues, their subgradient, and the simplex."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from anabranch.agent.estimators.draws import Array


def project(point: Sequence[float]) -> list[float]:
    """The nearest shares to `point` that are not negative and add up to 1."""
    total = level = 0.0
    for count, value in enumerate(sorted(point, reverse=True), start=1):
        total += value
        if count > 1 and value * count <= total - 1:
            break
        level = (total - 1) / count
    return [value - level if value > level else 0.0 for value in point]


def subgradient(ends: Array, spread: Array, gap: float, floor: float) -> list[float]:
    """Equation (11), with each path's entry still to be multiplied by its mean batch time.

    `ends[n, m]` is when path n finishes the batch in sample m. The path that ends last makes the
    next batch wait, if it ends after `gap`; a sample in which nothing waits counts for `floor`.
    """
    paths, samples = ends.shape
    last = ends.argmax(axis=0)
    row_starts, columns = _grid(paths, samples)
    cells = row_starts.take(last) + columns
    weights = _weights(floor, samples).take(ends.take(cells) > gap)
    slopes: list[float] = np.bincount(last, weights * spread.take(cells), paths).tolist()
    return slopes


# On arrays this small numpy's overhead is all of the cost, and a look-up has the least of it.
@functools.lru_cache(maxsize=64)
def _grid(rows: int, columns: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    return np.arange(rows) * columns, np.arange(columns)


@functools.lru_cache(maxsize=64)
def _weights(floor: float, samples: int) -> Array:
    return np.array([floor / samples, 1 / samples])


class Queues:
    """Seconds of work on each path, in each sample of the past.

    The maximum over k in (8) and (12) is Lindley's recursion, so no history is kept.
    """

    def __init__(self, samples: int) -> None:
        self.work: Array = np.zeros((0, samples))

    def drain(self, ends: Array, gap: float) -> None:
        """Let `gap` seconds pass after a batch that ends at `ends`."""
        self.work = np.maximum(ends - gap, 0.0)

    def cap(self, limits: Sequence[float]) -> None:
        self.work = np.minimum(self.work, np.array(limits)[:, None])

    def rearrange(self, old: Sequence[int], new: Sequence[int]) -> None:
        """Follow a change in the paths, given by index. A newcomer's queue is empty."""
        rows = dict(zip(old, self.work, strict=True))
        empty = np.zeros(self.work.shape[1])
        self.work = np.array([rows.get(index, empty) for index in new])
