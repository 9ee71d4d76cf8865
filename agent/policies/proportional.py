"""`proportional`: shares in proportion to the paths' long-run rates."""

from collections import defaultdict
from collections.abc import Sequence

from anabranch.agent.policies.rounding import Rounder
from anabranch.agent.policy import Batch, ChunkTime, Context, Oracle, PathView, Policy


class Proportional(Policy):
    """The paper's rigid baseline. A simulation tells it the true mean rates, unless `learn`."""

    def __init__(self, learn: bool = False) -> None:
        self._learn = learn
        self._oracle: Oracle | None = None
        self._bytes: defaultdict[int, int] = defaultdict(int)
        self._seconds: defaultdict[int, float] = defaultdict(float)
        self._rounder = Rounder()

    def start(self, context: Context) -> None:
        self._oracle = None if self._learn else context.oracle

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> list[int]:
        return self._rounder.split(batch.packets, paths, [self._rate(path) for path in paths])

    def observe(self, chunk: ChunkTime) -> None:
        self._bytes[chunk.path] += chunk.size
        self._seconds[chunk.path] += chunk.seconds

    def _rate(self, path: PathView) -> float:
        if self._oracle is not None:
            return self._oracle.mean_rate(path.index) or path.rate
        size = self._bytes[path.index]
        return size / self._seconds[path.index] if size else path.rate
