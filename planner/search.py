"""Finding the allocation of least mean latency: a local search, then an attempt at a proof.

Latency never falls when a chunk grows. So the best allocation of which any r chunks hold K packets
is minimal: r paths, its core, share exactly K, and every other path gets as many as the largest of
them. A plain split is the case in which every path is in the core and chunks may be empty.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from anabranch.planner.allocations import Allocation, apportion, balance
from anabranch.planner.latency import Evaluator

TIE = 1e-11  # relative: means closer than this differ only by rounding
_ROUGH_TIE = 1e-3  # the same, for a rough evaluator
_DESCENTS = 4  # at most, from different first guesses
_ROUNDS = 40  # a path, at most, in one descent; it usually ends after three
_FEW_PATHS = 8  # up to here, every pair of paths is tried in every round
_MOVERS = 4  # with more paths, only this many best givers and takers are paired
# A proof visits about √K boxes along each free dimension. Beyond this many it is not begun.
_PROVABLE = 20_000
_PROOF_WORK = 50_000_000  # of one evaluator, after which it proves no more: a second or two

_Boxes = NDArray[np.int64]


class Found(NamedTuple):
    mean: float
    allocation: Allocation


@dataclass(frozen=True, slots=True)
class Search:
    """The allocations of at least `least` packets a path in which any `needed` hold `packets`."""

    evaluator: Evaluator
    packets: int
    needed: int
    least: int = 1

    def guesses(self) -> list[Found]:
        """Where to start: each run of paths of similar speed, finishing together."""
        delays = self.evaluator.delays
        order = sorted(
            range(len(delays)),
            key=lambda path: delays[path].offset + delays[path].mean * self.packets / self.needed,
        )
        cores = (order[i : i + self.needed] for i in range(len(order) - self.needed + 1))
        guesses = {self._together(core) for core in cores}
        return [Found(self.evaluator.mean(guess, self.needed), guess) for guess in guesses]

    def descend(self, best: Found) -> Found:
        """The allocation that moves of ever fewer packets lead to from `best`."""
        step = max(1, math.isqrt(self.packets) // 4)
        tie = _ROUGH_TIE if self.evaluator.rough else TIE
        for _ in range(_ROUNDS * len(best.allocation)):
            moves = sorted(set(self._moves(best.allocation, step)) - {best.allocation})
            means = self.evaluator.means(moves, self.needed)
            if moves and means.min() < best.mean * (1 - tie):
                best = Found(float(means.min()), moves[means.argmin()])
                step += (step + 1) // 2
            elif step == 1:
                break
            else:
                step //= 2
        return best

    def prove(self, best: Found) -> tuple[Found, bool]:
        """Improve on `best` by branch and bound, and say whether nothing was left unexamined.

        Nothing in a box of allocations is faster than its lowest corner.
        """
        paths = len(self.evaluator.delays)
        if self.needed == 1 or self.packets <= self.needed * self.least:
            return best, True
        if self.evaluator.rough or (1 + math.sqrt(self.packets)) ** (paths - 1) > _PROVABLE:
            return best, False
        low, high = np.full((1, paths), self.least), np.array([self._largest(best.mean)])
        while len(low):
            low, high = self._tighten(low, high)
            bounds = np.empty(len(low))
            for part in np.array_split(np.arange(len(low)), len(low) // 128 + 1):
                if self.evaluator.work > _PROOF_WORK:
                    return best, False
                bounds[part] = self.evaluator.means(low[part], self.needed)
            whole = self._held(low) >= self.packets
            for row in np.flatnonzero(whole & (bounds < best.mean * (1 - TIE))):
                best = min(best, Found(float(bounds[row]), self._minimal(low[row].tolist())))
            undecided = ~whole & (bounds < best.mean * (1 - TIE))
            low, high = _halve(low[undecided], high[undecided])
        return best, True

    def _together(self, core: Sequence[int]) -> Allocation:
        delays = [self.evaluator.delays[path] for path in core]
        free = max(self.packets - self.least * len(core), 0)
        shares = apportion(free, [1 / delay.mean for delay in delays])

        def finish(i: int, size: int) -> tuple[float]:
            return (delays[i].offset + size * delays[i].mean if size > self.least else 0.0,)

        sizes = balance([self.least + share for share in shares], finish, self.least)
        return self._complete(core, sizes)

    def _complete(self, core: Sequence[int], sizes: Sequence[int]) -> Allocation:
        counts = [max(sizes)] * len(self.evaluator.delays)
        for path, size in zip(core, sizes, strict=True):
            counts[path] = size
        return tuple(counts)

    def _core(self, counts: Sequence[int], *preferred: int) -> list[int]:
        order = sorted(range(len(counts)), key=lambda path: (counts[path], path not in preferred))
        return order[: self.needed]

    def _minimal(self, counts: Sequence[int]) -> Allocation:
        core = self._core(counts)
        sizes = [counts[path] for path in core]
        for _ in range(sum(sizes) - self.packets):
            sizes[sizes.index(max(sizes))] -= 1
        return self._complete(core, sizes)

    def _moves(self, counts: Allocation, step: int) -> Iterator[Allocation]:
        paths, coded = len(counts), self.needed < len(counts)
        pairs = list(itertools.permutations(range(paths), 2))
        if paths > _FEW_PATHS:
            givers, takers = self._movers(counts, step)
            pairs = list(itertools.product(givers[:_MOVERS], takers[:_MOVERS]))
            for many in range(2, len(givers) // 2 + 1):
                yield self._transfer(counts, givers[:many], takers[:many], step)
        for giver, taker in pairs:
            yield self._transfer(counts, [giver], [taker], step)
            if coded and step == 1:
                swapped = list(counts)
                swapped[giver], swapped[taker] = counts[taker], counts[giver]
                yield tuple(swapped)
        if coded:
            yield from self._level_moves(counts, step)
            yield from self._level_moves(counts, -step)

    def _transfer(
        self, counts: Allocation, givers: list[int], takers: list[int], step: int
    ) -> Allocation:
        core, moved = self._core(counts, *givers, *takers), list(counts)
        for giver, taker in zip(givers, takers, strict=True):
            if giver in core and taker in core:
                size = min(step, moved[giver] - self.least)
                moved[giver] -= size
                moved[taker] += size
        return self._complete(core, [moved[path] for path in core])

    def _movers(self, counts: Allocation, step: int) -> tuple[list[int], list[int]]:
        """The core, in order of what losing packets saves and of what gaining them costs."""
        core = np.array(self._core(counts))
        nudges = np.eye(len(counts), dtype=np.int64)[core] * step
        # The spare chunks match the largest of the core, so they change with it.
        nudges[-1, np.setdiff1d(range(len(counts)), core)] = step
        givers, takers = (
            core[self.evaluator.means(rows, self.needed).argsort()].tolist()
            for rows in (np.maximum(counts - nudges, self.least), counts + nudges)
        )
        return givers, takers

    def _level_moves(self, counts: Allocation, change: int) -> Iterator[Allocation]:
        """Resize all the largest chunks together, which no move between two paths can do."""
        core = self._core(counts)
        sizes = [counts[path] for path in core]
        top = sizes.count(sizes[-1])
        below = sizes[:-top]
        if not below:
            return
        for weights in np.vstack((below, np.eye(len(below)))).tolist():
            shares = apportion(abs(change) * top, weights)
            sign = 1 if change > 0 else -1
            resized = [size - sign * share for size, share in zip(below, shares, strict=True)]
            resized += [sizes[-1] + change] * top
            if min(resized) >= self.least:
                yield self._complete(core, resized)

    def _largest(self, mean: float) -> list[int]:
        """The most that each path can carry in an allocation that beats `mean`."""
        delays = self.evaluator.delays
        if self.needed < len(delays):
            return [self.packets - self.needed + 1] * len(delays)
        return [max(0, min(self.packets, int((mean - d.offset) / d.mean))) for d in delays]

    def _held(self, rows: _Boxes) -> _Boxes:
        held: _Boxes = np.sort(rows, axis=1)[:, : self.needed].sum(axis=1)
        return held

    def _tighten(self, low: _Boxes, high: _Boxes) -> tuple[_Boxes, _Boxes]:
        """Cut from each box what cannot hold the batch, and what is not minimal."""
        last = self.needed - 1
        # No chunk exceeds the largest of the core, and N - r + 1 chunks equal it.
        high = np.minimum(high, np.sort(high, axis=1)[:, last, None])
        cap = self.packets - np.sort(low, axis=1)[:, :last].sum(axis=1, keepdims=True)
        high = np.minimum(high, cap)
        # The r - 1 smallest chunks of the other paths leave a rest that this one must make up.
        low = np.maximum(low, self.packets - self._held(high)[:, None] + high)
        kept = (low <= high).all(axis=1)
        return low[kept], high[kept]


def local_search(searches: Sequence[Search]) -> tuple[Found, Search]:
    """Descend from the best first guess of any of `searches`, and from its close rivals.

    A rough search ignores the rivals.
    """
    (leader, search), *rivals = sorted(
        ((guess, search) for search in searches for guess in search.guesses()),
        key=lambda pair: pair[0],
    )
    best = search.descend(leader)
    # A rival may gain somewhat more than the leader did, and more again where packets are few.
    reach = leader.mean * (1 + 2 / math.sqrt(search.packets)) + 2 * (leader.mean - best.mean)
    results = [(best, search)]
    for guess, rival in rivals[: 0 if search.evaluator.rough else _DESCENTS - 1]:
        if guess.mean <= reach:
            results.append((rival.descend(guess), rival))
    return min(results, key=lambda pair: pair[0])


def _halve(low: _Boxes, high: _Boxes) -> tuple[_Boxes, _Boxes]:
    rows, widest = np.arange(len(low)), (high - low).argmax(axis=1)
    middle = (low[rows, widest] + high[rows, widest]) // 2
    lows, highs = low.repeat(2, axis=0), high.repeat(2, axis=0)
    highs[2 * rows, widest] = middle
    lows[2 * rows + 1, widest] = middle + 1
    return lows, highs
