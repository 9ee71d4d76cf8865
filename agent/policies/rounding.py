"""Shares into whole packets, without losing the fractions."""

from collections.abc import Sequence

from anabranch.agent.policy import PathView


class Rounder:
    """Rounds by largest remainders and carries what is left over to the next batch.

    Rounding each batch alone would give every one-packet batch to the path with the largest share.
    """

    def __init__(self) -> None:
        self._owed: dict[int, float] = {}  # packets, by `PathView.index`; about one at most

    def split(self, packets: int, paths: Sequence[PathView], weights: Sequence[float]) -> list[int]:
        """Share out `packets` among `paths` in proportion to `weights`, which add up to over 0."""
        scale, owed = packets / sum(weights), self._owed
        indexes = [path.index for path in paths]
        if list(owed) != indexes:  # debts cancel only within one set of paths
            owed = dict.fromkeys(indexes, 0.0)
        due = [weight * scale + debt for weight, debt in zip(weights, owed.values(), strict=True)]
        counts = [int(each) for each in due]
        rests = [each - count for each, count in zip(due, counts, strict=True)]
        missing = packets - sum(counts)
        for _ in range(missing):
            i = rests.index(max(rests))
            counts[i] += 1
            rests[i] -= 1
        for _ in range(-missing):  # a path that was overpaid cannot be given less than nothing
            i = min((i for i, count in enumerate(counts) if count), key=rests.__getitem__)
            counts[i] -= 1
            rests[i] += 1
        self._owed = dict(zip(indexes, rests, strict=True))
        return counts
