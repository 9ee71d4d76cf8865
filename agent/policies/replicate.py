"""`replicate`: every path carries the whole batch, and the first to finish wins."""

from collections.abc import Sequence

from anabranch.agent.policy import Batch, PathView, Policy


class Replicate(Policy):
    """N times the bytes at most, for the latency of whichever path is best at the moment."""

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> list[int]:
        return [batch.total] * len(paths)
