"""`decay`: the rigid split whose waiting times have the fastest falling tail (section IV-A)."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from anabranch.agent.estimators.moments import SPREADS, Moments, delays_of
from anabranch.agent.policies.rounding import Rounder
from anabranch.agent.policy import Batch, ChunkTime, PathView, Policy
from anabranch.errors import ConfigError
from anabranch.limits import PACKET_SIZE
from anabranch.planner import Delay, Exponential, Gamma, best_stream

WINDOW = 512  # batches from which arrivals and sizes are learnt: a Poisson rate to 5%
FIRST_PLAN = 8  # batches before the gaps between them mean anything
LONGEST_WAIT = 128  # batches between plans, each of which takes a few milliseconds
SHORTEST_GAP = 1e-9  # seconds; batches that come faster than this are a file, not a stream


class _Shares(NamedTuple):
    weights: Sequence[float] | None  # None if no split has a decay rate
    until: int  # the count of batches at which to plan again


class Decay(Policy):
    """Splits every batch alike, whatever is queued.

    The split is the best for a batch of the mean size. While there is no decay rate to maximise,
    because the stream is unstable or still unknown, shares follow the paths' rates, which carries
    the most. `model` is a file of links, and `arrival_rate` is batches a second of a Poisson
    stream; both are learnt if not given.
    """

    def __init__(self, model: Path | None = None, arrival_rate: float | None = None) -> None:
        if arrival_rate is not None and not 1e-9 <= arrival_rate <= 1 / SHORTEST_GAP:
            raise ConfigError(f"arrival_rate is {arrival_rate:g}; give batches a second, like 30")
        self._given_gaps = Exponential(arrival_rate) if arrival_rate else None
        self._moments = Moments(model)
        self._rounder = Rounder()
        self._recent: deque[Batch] = deque(maxlen=WINDOW)
        self._batches = 0
        self._shares: dict[tuple[int, ...], _Shares] = {}  # by the indexes of the paths

    def observe(self, chunk: ChunkTime) -> None:
        self._moments.observe(chunk)

    def allocate(self, batch: Batch, paths: Sequence[PathView]) -> list[int]:
        if not self._recent or batch.number != self._recent[-1].number:
            self._recent.append(batch)
            self._batches += 1
        indexes = tuple([path.index for path in paths])
        shares = self._shares.get(indexes)
        if shares is None or self._batches >= shares.until:
            self._shares = {k: s for k, s in self._shares.items() if s.until > self._batches}
            # The wait doubles while there is little to learn from.
            until = self._batches + min(self._batches, LONGEST_WAIT)
            shares = self._shares[indexes] = _Shares(self._plan(paths), until)
        weights = shares.weights or [1 / self._moments.belief(path).mean for path in paths]
        return self._rounder.split(batch.packets, paths, weights)

    def _plan(self, paths: Sequence[PathView]) -> Sequence[int] | None:
        gaps = self._given_gaps or self._learnt_gaps()
        if gaps is None:
            return None
        size = sum(batch.total * batch.packet_size for batch in self._recent) / len(self._recent)
        packets = max(round(size / PACKET_SIZE), 1)
        beliefs = [self._moments.belief(path) for path in paths]
        plan = best_stream(delays_of(beliefs, packets, PACKET_SIZE, busy=True), packets, gaps)
        return plan.allocation if plan.decay_rate > 0 else None

    def _learnt_gaps(self) -> Delay | None:
        """A gamma fit, which spans everything from video to Poisson arrivals and bursts."""
        if len(self._recent) < FIRST_PLAN:
            return None
        gaps = [later.arrived - earlier.arrived for earlier, later in pairwise(self._recent)]
        mean = sum(gaps) / len(gaps)
        if mean < SHORTEST_GAP:
            return None
        variance = sum((gap / mean - 1) ** 2 for gap in gaps) / len(gaps)
        shape = 1 / min(max(variance, SPREADS[0] ** 2), SPREADS[1] ** 2)
        return Gamma(shape, shape / mean)
