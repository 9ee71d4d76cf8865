"""The Viterbi algorithm, online: the most likely present state, at constant work a chunk."""

import math
from operator import add

import numpy as np

from anabranch.planner.hmm import LEAST_CHANCE, LEAST_GAP, Chain

GAPS_AN_OCTAVE = 2  # a gap is rounded to this grid, which moves a score by under 0.2
LONGEST_GAP = 2.0**24  # steps; any chain has forgotten its state by then. At most 70 tables.


class Viterbi:
    """Only the last state of the best sequence is wanted, so there are no back-pointers to keep.

    A few states go faster in lists than in arrays.
    """

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._states = [(float(rate), math.log(rate)) for rate in chain.rates]
        self._scores = [0.0] * len(self._states)
        self._tables: dict[int, tuple[list[list[float]], list[float]]] = {}
        self._time = -math.inf
        self.state = 0

    def observe(self, time: float, packets: float, seconds: float) -> None:
        """Take in a chunk whose service had its middle at `time`."""
        into, _ = self._table(time - self._time)
        old = self._scores
        scores = [
            max(map(add, old, moves)) + packets * log_rate - rate * seconds
            for moves, (rate, log_rate) in zip(into, self._states, strict=True)
        ]
        best = max(scores)
        self.state = scores.index(best)
        self._scores = [score - best for score in scores]
        self._time = time

    def rate(self, now: float) -> float:
        """Packets a second expected at `now`: the state's rate, fading to the mean as it ages."""
        return self._table(now - self._time)[1][self.state]

    def _table(self, gap: float) -> tuple[list[list[float]], list[float]]:
        """The log-chances of moving into each state in `gap`, and the mean rate after it."""
        steps = gap / self._chain.step
        steps = LEAST_GAP if steps < LEAST_GAP else LONGEST_GAP if steps > LONGEST_GAP else steps
        key = round(math.log2(steps) * GAPS_AN_OCTAVE)
        if key not in self._tables:
            matrix = self._chain.after(2 ** (key / GAPS_AN_OCTAVE))
            into = np.log(np.maximum(matrix.T, LEAST_CHANCE * LEAST_GAP))
            self._tables[key] = into.tolist(), (matrix @ self._chain.rates).tolist()
        return self._tables[key]
