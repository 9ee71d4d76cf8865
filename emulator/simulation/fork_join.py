"""The paper's fork-join queue: the engine with everything taken out that the paper lacks.

Each chunk is written whole and at once, however long its link's queue is. Nothing is rescued or
probed, and no path is ever suspected. Only a reset connection's packets are sent again.
"""

import math
from collections.abc import Callable, Iterable

from anabranch.agent.engine.controller import TICK, Controller
from anabranch.agent.engine.guard import GuardedPolicy
from anabranch.agent.engine.path import Path
from anabranch.agent.engine.quota import MAX_BURST
from anabranch.agent.policies.fastest_first import FastestFirst
from anabranch.agent.policies.min_rtt import MinRtt
from anabranch.agent.policy import ChunkTime, Policy
from anabranch.agent.settings import Settings
from anabranch.limits import WINDOW

PURE_WINDOW = 16 * WINDOW  # bytes: far beyond any stable queue, yet it bounds an unstable one
UNBOUNDED = 1 << 60  # bytes


def windowless(policies: Iterable[tuple[str, Policy]]) -> tuple[str, ...]:
    """A note that names those of these policies whose rule begins when a window is full."""
    names = [name for name, policy in policies if isinstance(policy, FastestFirst | MinRtt)]
    note = (
        "The paper's queue has no windows to fill, so every batch goes whole to the path with the "
        f"least round trip under {', '.join(names)}. Leave out pure and paper to compare them."
    )
    return (note,) if names else ()


class ForkJoinQueue(Controller):
    def __init__(
        self, policy: GuardedPolicy, on_chunk: Callable[[str, ChunkTime], None] | None = None
    ) -> None:
        super().__init__(policy, Settings(rescue=False), window=PURE_WINDOW, on_chunk=on_chunk)
        self._urgent.allocator.horizon = math.inf

    def connected(self, path: Path, hello_sent: float, welcome_clock: int, now: float) -> None:
        path.meter.floor_memory = math.inf  # its queue may never empty, to show the delay again
        super().connected(path, hello_sent, welcome_clock, now)

    def _decide(self, now: float) -> None:
        usable = self._usable = [path for path in self.paths if path.life.up]
        for path in usable:
            path.forecast(now)
            path.room, path.transport.frame = UNBOUNDED, MAX_BURST
        self._fill(usable, usable, now)
        self.wake = now + TICK if self._ledger.unplaced and usable else math.inf
