"""`jsq`: the whole batch joins the shortest queue."""

from collections.abc import Sequence
from typing import Literal

from anabranch.agent.policy import Batch, PathView, Policy


class ShortestQueue(Policy):
    """The paper's batch JSQ. Among equal queues, empty ones above all, the fastest path wins."""

    def __init__(self, queue: Literal["bytes", "time"] = "bytes") -> None:
        self._in_time = queue == "time"

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> list[int]:
        best = min(paths, key=self._rank)
        return [batch.packets if path is best else 0 for path in paths]

    def _rank(self, path: PathView) -> tuple[float, float]:
        return (path.delay if self._in_time else path.backlog), -path.rate
