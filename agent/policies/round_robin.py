"""`round-robin`: packets are dealt to the paths in turn."""

from collections.abc import Sequence

from anabranch.agent.policies.rounding import Rounder
from anabranch.agent.policy import Batch, PathView, Policy


class RoundRobin(Policy):
    """Equal shares, whatever the paths are like. The turn carries over from batch to batch."""

    def __init__(self) -> None:
        self._rounder = Rounder()

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> list[int]:
        return self._rounder.split(batch.packets, paths, [1.0] * len(paths))
