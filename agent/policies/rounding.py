"""Shares into whole packets, without losing the fractions."""

from collections.abc import Sequence

from anabranch.agent.policy import PathView


class Rounder:
    """Rounds by largest remainders and carries what is left over to the next batch.

    Rounding each batch alone would give every one-packet batch to the path with the largest share.
    """

    def __init__(self) -> None:
        self._indexes: list[int] = []
        self._owed: list[float] = []  # packets to each of those paths; about one at most

    def split(self, packets: int, paths: Sequence[PathView], weights: Sequence[float]) -> list[int]:
        """Share out `packets` among `paths` in proportion to `weights`, which add up to over 0."""
        indexes = [path.index for path in paths]
        if indexes != self._indexes:  # debts cancel only within one set of paths
            self._indexes, self._owed = indexes, [0.0] * len(paths)
        owed, scale, counts = self._owed, packets / sum(weights), []
        for i, weight in enumerate(weights):
            due = owed[i] + weight * scale
            count = int(due + 0.5) if due > 0 else 0
            counts.append(count)
            owed[i] = due - count
        while missing := packets - sum(counts):
            if missing > 0:
                i, change = owed.index(max(owed)), 1
            else:
                i, change = min([(owed[i], i) for i, count in enumerate(counts) if count])[1], -1
            counts[i] += change
            owed[i] -= change
        return counts
